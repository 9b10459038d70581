"""The user's model and loss, and what the loss may return."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from bcgc_mpi.backend import devices
from bcgc_mpi.errors import InputError
from bcgc_mpi.passes.samples.datasets import Collate, Part, WholeData
from bcgc_mpi.passes.samples.uncut import Uncut
from bcgc_mpi.state.graph import Reach
from bcgc_mpi.state.tape import Tape
from bcgc_mpi.state.values import objects_in

_FORMS = 'the mean loss as a tensor of one element, (sum, count), or {"loss": ..., "accuracy": ...}'


class PerSample(torch.Tensor):
    """A tensor like any other, but for its type. What is computed from it is plain again."""

    __torch_function__: Any = torch._C._disabled_torch_function_impl


def per_sample(tensor: torch.Tensor) -> torch.Tensor:
    """Mark an entry of `loss_fn`'s dict as having one row for each sample.

    `master.outputs[name]` then holds it, detached, for the whole batch and in its order. Returns
    the marked tensor. Raises `InputError` for anything but a tensor or an array.
    """
    if not isinstance(tensor, torch.Tensor | np.ndarray):
        raise InputError(f"per_sample() takes a tensor, not {type(tensor).__name__}.")
    plain = torch.from_numpy(tensor.copy()) if isinstance(tensor, np.ndarray) else tensor
    return plain.detach().as_subclass(PerSample)


class PerPass(NamedTuple):
    """An entry of the loss's dict that rank 0 gets as it is, once for each pass that counted."""

    value: Any


@dataclass(frozen=True)
class Loss:
    """What one call of the user's loss function has returned, in one form."""

    tensor: torch.Tensor
    #: Turns `tensor` into a sum over the pass.
    factor: float
    count: float
    #: The user gave it as (sum, count).
    paired: bool
    #: A sum and a count for each.
    metrics: dict[str, tuple[float, float]]
    outputs: dict[str, torch.Tensor | PerPass]


@dataclass(frozen=True)
class Call:
    """How one call of `backward` or `evaluate` wants the loss to be called."""

    values: dict[str, Any] = field(default_factory=dict)
    #: By the kind of device. The entry under "" is that of rank 0's own.
    autocast: dict[str, torch.dtype] = field(default_factory=dict)
    gradient: bool = True
    #: For `accumulate`: the number of batches. Then each batch's mean has the same weight.
    batches: int = 0
    #: For other whole batches: their samples in all. Then each one's mean weighs as its own do.
    samples: int = 0
    #: It is an evaluation whose loss takes a derivative.
    derives: bool = False

    @property
    def weight(self) -> int:
        """What the weights of the passes' means add up to, or 0 if that is the step's slots."""
        return self.batches or self.samples

    @property
    def builds_graph(self) -> bool:
        return self.gradient or self.derives

    @classmethod
    def here(cls, values: dict[str, Any], device: torch.device, gradient: bool = True) -> Call:
        for name, value in values.items():
            if torch.is_tensor(value) and value.requires_grad:
                raise InputError(
                    f"backward({name}=...) requires a gradient, and values get none. Detach it, "
                    "or pass the parameter in connect(sync=[...])."
                )
        on = devices.autocasts()
        return cls(values, on | ({"": on[device.type]} if device.type in on else {}), gradient)


class Objective:
    """The user's model, loss function and `sync` list: all that a pass needs besides samples."""

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[..., Any],
        collate_fn: Collate | None,
        sync: Sequence[Any] = (),
        frozen: Sequence[Any] = (),
    ) -> None:
        if not isinstance(model, nn.Module):
            raise InputError(f"The model must be a torch.nn.Module, not {type(model).__name__}.")
        if not callable(loss_fn):
            raise InputError("connect() takes the model, the loss function, then the data set.")
        for name, given in {"sync": sync, "frozen": frozen}.items():
            if not isinstance(given, list | tuple):
                raise InputError(f"{name} takes a list, not {type(given).__name__}: {name}=[part].")
        self.model = model
        self.loss_fn = loss_fn
        self.collate_fn = collate_fn
        self.sync = tuple(sync)
        self.frozen = tuple(frozen)
        #: By a name that all ranks share, objects that each has for itself and no walk enters.
        self.own: dict[str, Any] = {}
        #: The model, with the modules and tensors of `sync`, whose parameters get gradients too.
        self.network = nn.ModuleDict({"model": model}) if sync else model
        for number, part in enumerate(sync):
            if isinstance(part, nn.Module):
                self.network.add_module(f"sync[{number}]", part)
            elif isinstance(part, torch.Tensor) and part.is_leaf:
                self.network._parameters[f"sync[{number}]"] = part  # type: ignore[assignment]
            elif isinstance(part, torch.Tensor) or not any(
                inner is part for inner in objects_in(part)
            ):
                raise InputError(
                    f"sync[{number}] is a {type(part).__name__} that cannot change in place. "
                    "Pass it in each step instead: master.backward(batch, name=value)."
                )

    @property
    def device(self) -> torch.device:
        return devices.device_of(self.network)

    def reach(self, data: Mapping[str, WholeData]) -> Reach:
        """Return where the walk starts. `data` has this rank's data sets by name."""
        names = ("model", "sync", "network", "loss_fn", "collate_fn")
        return Reach(
            roots={name: (vars(self), name) for name in names},
            data={name: (vars(dataset), "dataset") for name, dataset in data.items()},
            carried=[
                parameter for parameter in self.network.parameters() if parameter.requires_grad
            ],
            frozen=self.frozen,
            own=dict(self.own),
            followed=self.sync,
            functions=(self.loss_fn, self.collate_fn),
        )

    def watched_by(self, tape: Tape) -> None:
        """Learn which tape the passes' notes go on. The user's own loss has no use for it."""

    def forward(self, samples: Part, device: torch.device, call: Call) -> Loss:
        batch = samples.collated(self.collate_fn)
        values = call.values
        if device.type != "cpu":
            batch = devices.moved(batch, device)
        values = values and devices.moved(values, device)
        kind = call.autocast.get(device.type, call.autocast.get(""))
        with torch.autocast(device.type, kind) if kind else contextlib.nullcontext():
            returned = self.loss_fn(self.model, batch, **values)
        if isinstance(samples, Uncut):
            return _loss(returned, 1 if call.batches else samples.batches[0].samples, None)
        return _loss(returned, 1 if call.batches else samples.size, samples.size)


def _loss(returned: Any, size: int, rows: int | None) -> Loss:
    """A mean counts `size` times. A `per_sample` entry has so many `rows`, if that is known."""
    entries = dict(returned) if isinstance(returned, Mapping) else {"loss": returned}
    if "loss" not in entries:
        raise InputError(f'loss_fn returned a dict of {list(entries)}. Name the loss "loss".')
    if isinstance(entries["loss"], PerSample):
        raise InputError('per_sample() is for other entries than "loss", which is their mean.')
    loss, count = _pair("loss", entries.pop("loss"))
    # With nothing to count, a sum is a plain 0, and a mean times its count is NaN.
    if (not torch.is_tensor(loss) and loss == 0) or (count == 0 and math.isnan(_number(loss))):
        loss = torch.zeros((), device="cpu")
    if not isinstance(loss, torch.Tensor):
        raise InputError(f"loss_fn must return {_FORMS}. The loss was {type(loss).__name__}.")
    metrics = {}
    outputs = {}
    for name, entry in entries.items():
        if isinstance(entry, PerSample | PerPass):
            outputs[str(name)] = entry if isinstance(entry, PerPass) else _rows(name, entry, rows)
        elif (pair := _pair(name, entry))[1] is None:
            metrics[str(name)] = _number(pair[0]) * size, float(size)
        else:
            metrics[str(name)] = _number(pair[0]) if pair[1] else 0.0, pair[1]
    if count is None:
        return Loss(loss, float(size), float(size), False, metrics, outputs)
    return Loss(loss, 1.0, count, True, metrics, outputs)


def _number(value: Any) -> float:
    return float(value.item() if hasattr(value, "item") else value)


def _rows(name: str, marked: PerSample, size: int | None) -> torch.Tensor:
    if not marked.ndim or size not in (None, len(marked)):
        raise InputError(
            f"per_sample({name!r}) has shape {list(marked.shape)} in a pass of {size or 'its'} "
            "samples. Put the samples in its first dimension, with transpose(0, 1) for a hidden "
            "state."
        )
    return marked.detach().clone()


def _pair(name: str, entry: Any) -> tuple[Any, float | None]:
    """Return a mean and None, or a sum and its count."""
    paired = isinstance(entry, tuple | list) and len(entry) == 2
    for part in entry if paired else [entry]:
        shaped = isinstance(part, torch.Tensor | np.ndarray | np.generic)
        if not (math.prod(part.shape) == 1 if shaped else isinstance(part, int | float)):
            found = f"shape {list(part.shape)}" if shaped else f"type {type(part).__name__}"
            raise InputError(
                f"loss_fn must return {_FORMS}. For {name!r} it returned "
                f"{'a pair with a part of ' * paired}{found}."
                + " For a row of each sample, use bcgc_mpi.per_sample."
                * (shaped and name != "loss")
            )
    if not paired:
        return entry, None
    if getattr(entry[1], "requires_grad", False) or float(entry[1]) < 0:
        raise no_count(name, "is negative or has a gradient")
    return entry[0], float(entry[1])


def no_count(name: str, fault: str) -> InputError:
    return InputError(
        f"loss_fn returned a pair for {name!r}, which is read as (sum, count), but its second "
        f'part {fault}. To report a metric, return {{"loss": loss, "accuracy": accuracy}}.'
    )


def gradient_hooks(parameter: torch.Tensor) -> list[dict[Any, Any]]:
    hooks = (parameter._backward_hooks, parameter._post_accumulate_grad_hooks)
    return [table for table in hooks if table]


@contextlib.contextmanager
def without_gradient_hooks(model: nn.Module) -> Iterator[None]:
    """They are for the whole gradient, which no single pass has."""
    saved = [
        (hooks, hooks.copy())
        for parameter in model.parameters()
        for hooks in gradient_hooks(parameter)
    ]
    for hooks, _ in saved:
        hooks.clear()  # In place: autograd holds this very dict.
    try:
        yield
    finally:
        for hooks, before in saved:
            hooks.update(before)
