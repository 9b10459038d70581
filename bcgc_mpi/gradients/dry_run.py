"""Small passes that change nothing, whose results two ranks or two ways of cutting can compare."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from bcgc_mpi.backend.devices import uses_tf32
from bcgc_mpi.backend.randomness import borrowed, reseed
from bcgc_mpi.gradients.compiling import stance
from bcgc_mpi.gradients.layout import Layout
from bcgc_mpi.gradients.objective import Call, Loss, Objective, without_gradient_hooks
from bcgc_mpi.samples.datasets import Part

# So many numbers stand for each tensor's gradient.
_SKETCH = 61


@dataclass(frozen=True)
class DryRun:
    """What a pass that changes nothing has given."""

    loss: Loss
    #: The loss's sum over the samples, its count, and then a sketch of each tensor's gradient.
    figures: np.ndarray
    #: The tensors outside the layout that the loss has a gradient for.
    foreign: list[torch.Tensor]
    #: Part of it was computed in 16 bits, or rounded as if it were.
    coarse: bool


def sketches(figures: np.ndarray) -> np.ndarray:
    """Return a row for each trained tensor, from a dry run's figures. An evaluation has none."""
    return figures[2:].reshape(-1, _SKETCH)


@functools.lru_cache(maxsize=64)
def _signs(count: int) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(0).choice(np.array([-1, 1], np.float32), count))


def _sketch(grad: torch.Tensor | None) -> np.ndarray:
    """Fold a gradient into a few sums with random signs, as a count sketch does.

    Every coordinate enters it, the sketch of a sum is the sum of the sketches, and distances stay
    about the same. So sketches can be compared in place of whole gradients.
    """
    sketch = np.zeros(_SKETCH)
    if grad is None:
        return sketch
    if grad.is_sparse:
        return _sparse_sketch(grad.coalesce())
    flat = grad.reshape(-1)
    flat = flat.float() if flat.itemsize < 4 else flat
    rows = len(flat) // _SKETCH
    rest = flat[rows * _SKETCH :].cpu().numpy()
    sketch[: len(rest)] = rest
    if rows:
        signs = _signs(rows).to(flat.device, flat.dtype)
        sketch += (flat[: rows * _SKETCH].view(rows, _SKETCH) * signs[:, None]).sum(0).cpu().numpy()
    return sketch


def _sparse_sketch(grad: torch.Tensor) -> np.ndarray:
    """Return the sketch of the dense gradient, from the entries that a coalesced one has."""
    values = grad.values().cpu().double().numpy()
    outer = grad.shape[: grad.sparse_dim()]
    width = grad.numel() // outer.numel()
    starts = width * np.ravel_multi_index(tuple(grad.indices().cpu().numpy()), outer)
    rows, columns = np.divmod((starts[:, None] + np.arange(width)).ravel(), _SKETCH)
    signs = np.append(_signs(grad.numel() // _SKETCH).numpy(), 1)
    return np.bincount(columns, values.ravel() * signs[rows], _SKETCH)


@contextlib.contextmanager
def without_dropout(model: nn.Module) -> Iterator[None]:
    """No dropout, whose masks differ between devices, and no statistics of a few samples."""
    saved = []
    for module in model.modules():
        settings = vars(module)
        rates = [
            name for name, value in settings.items() if "drop" in name and type(value) is float
        ]
        for name in [*rates, *["p"] * isinstance(module, _DropoutNd)]:
            saved.append((settings, name, settings[name]))
            settings[name] = 0.0
        if isinstance(module, _BatchNorm):
            saved.append((settings, "training", module.training))
            module.training = False
    try:
        yield
    finally:
        for settings, name, value in saved:
            settings[name] = value


@contextlib.contextmanager
def aside(layout: Layout) -> Iterator[None]:
    """For passes that are no part of training: gradients, hooks and random state are kept out."""
    kept, kind = [parameter.grad for parameter in layout.trained], layout.trained[0].device.type
    with contextlib.ExitStack() as stack:
        for manager in (borrowed(), without_gradient_hooks(layout.model), stance("force_eager")):
            stack.enter_context(manager)
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
        try:
            with torch.enable_grad():
                yield
        finally:
            for parameter, grad in zip(layout.trained, kept, strict=True):
                parameter.grad = grad


def dry_run(objective: Objective, layout: Layout, samples: Part, call: Call, seed: int) -> DryRun:
    """Run one seeded pass without dropout, inside `aside`.

    The loss gets a copy of the samples, which it may change.
    """
    reseed(seed)
    for parameter in layout.trained:
        parameter.grad = None
    device = layout.trained[0].device
    with contextlib.ExitStack() as stack:
        stack.enter_context(without_dropout(layout.model))
        with torch.set_grad_enabled(call.gradient), _types_noted(layout, call) as sizes:
            loss = objective.forward(samples.copy(), device, call)
        foreign, coarse = _read_graph(loss.tensor, layout)
        coarse |= uses_tf32(device) or min(sizes, default=4) < 4
        for leaf in foreign:
            stack.callback(setattr, leaf, "grad", leaf.grad)
            leaf.grad = None
        if call.gradient and loss.tensor.requires_grad:
            loss.tensor.backward()
    parts = [np.array([loss.tensor.item(), 0])]
    for parameter in layout.trained if call.gradient else ():
        parts.append(_sketch(parameter.grad))
        parameter.grad = None
    with np.errstate(all="ignore"):
        figures = loss.factor * np.concatenate(parts)
    figures[1] = loss.count
    return DryRun(dataclasses.replace(loss, tensor=loss.tensor.detach()), figures, foreign, coarse)


@contextlib.contextmanager
def _types_noted(layout: Layout, call: Call) -> Iterator[set[int]]:
    """The widths of the layers' results, where there is no graph to read them from."""
    sizes: set[int] = set()

    def note(module: nn.Module, inputs: Any, result: Any) -> None:
        if torch.is_tensor(result) and result.is_floating_point():
            sizes.add(result.itemsize)

    with contextlib.ExitStack() as hooks:
        for module in () if call.gradient else layout.modules:
            if not isinstance(module, torch.jit.ScriptModule):
                hooks.enter_context(module.register_forward_hook(note))
        yield sizes


def _read_graph(loss: torch.Tensor, layout: Layout) -> tuple[list[torch.Tensor], bool]:
    trained, foreign, coarse = set(map(id, layout.trained)), [], False
    nodes: list[Any] = [loss.grad_fn] if loss.grad_fn else []
    seen = set(nodes)
    while nodes:
        node = nodes.pop()
        if hasattr(node, "variable") and id(node.variable) not in trained:
            foreign.append(node.variable)
        coarse = coarse or any(one.dtype.itemsize < 4 for one in node._input_metadata)
        new = {following for following, _ in node.next_functions if following} - seen
        seen |= new
        nodes += new
    return foreign, coarse
