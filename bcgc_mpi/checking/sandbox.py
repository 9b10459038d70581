"""Passes on rank 0 that leave its model and its random state as they were."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch

from bcgc_mpi.gradients.dry_run import DryRun, aside, calm, dry_run
from bcgc_mpi.gradients.layout import buffer_places
from bcgc_mpi.gradients.objective import Call, lone_samples_allowed
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.samples.datasets import Samples


def same(one: torch.Tensor | None, other: torch.Tensor | None) -> bool:
    """NaN is the same as NaN."""
    if one is None or other is None or (one.shape, one.dtype) != (other.shape, other.dtype):
        return one is other
    if one.is_sparse or one.is_quantized:  # A worker tells a write to these by their version.
        return True
    one = one.to(other.device)
    return torch.equal(one, other) or torch.allclose(one, other, 0, 0, equal_nan=True)


class Sandbox:
    def __init__(self, model: SharedModel, weights: list[torch.Tensor], call: Call) -> None:
        """`weights` are a copy of the layout's state."""
        self._model, self._call, layout = model, call, model.layout
        self._places = buffer_places(layout.model)
        self._saved = list(zip(layout.state(), weights, strict=True))
        self._saved += [(one, one.detach().clone()) for one in model.mirror.tensors()]
        copies = {id(tensor): copy for tensor, copy in self._saved}
        self._parameters = {n: p for n, p in layout.model.named_parameters() if id(p) in copies}
        #: Each buffer's and each trained parameter's value before any pass, by name.
        self.before = {name: copies.get(id(now), now) for name, now in self._now().items()}

    def _now(self) -> dict[str, torch.Tensor | None]:
        return self._parameters | {name: own.get(key) for name, (own, key) in self._places.items()}

    def run(self, samples: Samples, seed: int = 0) -> DryRun:
        model = self._model
        with calm(model.layout.model):
            return dry_run(model.objective, model.layout, samples, self._call, seed)

    def forward(self, samples: Samples) -> None:
        """The forward pass as it is in training, with no gradient."""
        with torch.no_grad():
            self._model.objective.forward(
                samples, samples.size, self._model.objective.device, self._call
            )

    def written(self) -> dict[str, torch.Tensor | None]:
        """Copies of the buffers and parameters that differ from before."""
        changed = {n: now for n, now in self._now().items() if not same(now, self.before[n])}
        return {
            name: None if now is None else now.detach().clone() for name, now in changed.items()
        }

    def undo(self) -> None:
        self._model.mirror.undo()
        for tensor, copy in self._saved:
            if tensor.shape != copy.shape:
                tensor.data = copy.to(tensor.device, copy=True)
            elif not same(tensor, copy):
                tensor.data.copy_(copy)

    def keep_all_but(self, names: list[str]) -> None:
        """What the passes have written is to stay, except in these buffers."""
        for name in names:
            (own, key), before = self._places[name], self.before[name]
            if before is not None and own[key].shape == before.shape:
                own[key].data.copy_(before)
        self._saved = []
        self._model.follow()


@contextlib.contextmanager
def sandboxed(
    model: SharedModel, call: Call, weights: list[torch.Tensor] | None = None
) -> Iterator[Sandbox]:
    """Give the `weights` if they are packed already."""
    with contextlib.ExitStack() as stack:
        if weights is None:
            buffer, weights = model.pack_weights()
            stack.callback(setattr, buffer, "held", False)
        stack.enter_context(aside(model.layout))
        stack.enter_context(lone_samples_allowed(model.layout.model))
        sandbox = Sandbox(model, weights, call)
        stack.callback(model.mirror.overlook)
        stack.callback(sandbox.undo)
        yield sandbox
