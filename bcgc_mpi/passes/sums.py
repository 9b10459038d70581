"""Adding up gradients: a worker's weighted `Sum` of its passes, and rank 0's `Total` of those."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.passes.layout import Layout, Slot, add_scaled
from bcgc_mpi.passes.objective import gradient_hooks
from bcgc_mpi.passes.outputs import Output
from bcgc_mpi.passes.rows import Rows, summed


class Outcome(NamedTuple):
    """What one pass gave, or several whose gradients are added up."""

    #: By the number of the trained tensor, on the device that computed them.
    gradients: dict[int, torch.Tensor]
    #: Turns those into what is to be added up.
    factor: float
    #: The end of a tally: the loss's sum, its count, and the slots.
    counted: np.ndarray
    outputs: list[Output]


class Sum:
    """A weighted sum of passes' gradients, in the shape of one `Slot`.

    It is added up in `raw`. Call `to_host` before sending that.
    """

    on_host = True

    def __init__(self, slot: Slot, raw: np.ndarray) -> None:
        self.slot = slot
        self.raw = raw
        self._tally, self._gradient = slot.views(raw)
        self.clear()

    def clear(self) -> None:
        self._tally.fill(0)
        #: Nothing has been added.
        self.empty = True
        #: By tensor, the stretches that count as zero. Writing those would take a sweep of its own.
        self._blank = {number: place for number, _, place in self.slot.pieces}

    def add(self, outcome: Outcome) -> None:
        add_to_each([self], [1.0], outcome)

    def _add(self, outcome: Outcome, weight: float, flats: dict[object, Any]) -> None:
        """`flats` keeps each gradient as a vector, for the pass's other sums."""
        self.empty = False
        for number, in_tensor, place in self.slot.pieces:
            if (grad := outcome.gradients.get(number)) is None:
                continue
            if (key := (number, self.on_host)) not in flats:
                flats.clear()  # One dense copy at a time.
                flats[key] = flattened(grad, self.on_host)
            self._tally[2 * number + grad.is_sparse] += weight
            self._add_vector(number, place, flats[key][in_tensor], weight * outcome.factor)
        if self.slot.counts_at is not None:
            self._tally[self.slot.counts_at :][: len(outcome.counted)] += weight * outcome.counted

    def _add_vector(self, number: int, place: slice, vector: Any, scale: float) -> None:
        if self._blank.pop(number, None):
            np.multiply(vector, scale, out=self._gradient[place], dtype=self.slot.dtype)
        else:
            add_scaled(self._gradient[place], vector, scale)

    def to_host(self) -> None:
        """Bring `raw` up to date."""
        while self._blank:
            self._gradient[self._blank.popitem()[1]] = 0


@np.errstate(all="ignore")
def add_to_each(sums: Iterable[Sum], weights: Iterable[float], outcome: Outcome) -> None:
    flats: dict[object, Any] = {}
    for target, weight in zip(sums, weights, strict=True):
        target._add(outcome, weight, flats)


def flattened(grad: torch.Tensor, on_host: bool) -> Any:
    """Return a gradient as a dense vector: a NumPy array if `on_host`, and else a tensor."""
    dense = grad.to_dense() if grad.is_sparse else grad
    if not on_host:
        return dense.reshape(-1)
    return (dense.float() if dense.itemsize < 4 else dense).numpy(force=True).ravel()


class Total:
    """One step's gradient on rank 0, summed from the workers' results until it is applied.

    A *tally* travels with the gradient: see `Layout`.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._tally = np.zeros(layout.tally)
        self._gradient = np.zeros(layout.flat_size, layout.dtype)
        if layout.device.type != "cpu":
            self._gradient = devices.pinned(self._gradient.nbytes).view(layout.dtype)
        self.clear()

    def clear(self) -> None:
        self._tally.fill(0)
        #: Their sum is the gradient of the loss's sum, over the batch's number of samples.
        self._terms: list[np.ndarray] = []
        self._on_device: torch.Tensor | None = None
        #: The same for each tensor that travels by rows.
        self._rows: dict[int, list[Rows]] = {}

    @property
    def _own(self) -> np.ndarray:
        if not (self._terms and self._terms[0] is self._gradient):
            self._gradient.fill(0)
            self._terms.insert(0, self._gradient)
        return self._gradient

    def refer_to(self, slot: Slot, raw: np.ndarray) -> None:
        """Add a whole result that stays as it is until the step has ended, with no copy."""
        tally, gradient = slot.views(raw)
        self._tally += tally
        self._terms.append(gradient)

    def add_from_device(self, tally: np.ndarray, raw: torch.Tensor) -> None:
        """Add the bytes that a `DeviceSum` lends. They have been read when this returns."""
        self._tally += tally.view(np.float64)
        self._add_on_device(raw.view(torch.from_numpy(self._gradient).dtype))

    def _add_on_device(self, vector: torch.Tensor) -> None:
        device = self._layout.device
        if self._on_device is None:
            self._on_device = vector.to(device, copy=True)
        else:
            self._on_device += vector.to(device)
        devices.synchronize(device)

    def add_rows(self, pickled: bytes) -> None:
        """Add one pass's gradients for the tensors that travel by rows."""
        for number, rows in pickle.loads(pickled).items():
            self._rows.setdefault(number, []).append(rows)

    def add_counted(self, counted: np.ndarray) -> None:
        """Add what passes with no gradient gave."""
        self._tally[self._layout.loss_at :][: len(counted)] += counted

    def add(self, slot: Slot, results: Sequence[tuple[np.ndarray, float]]) -> None:
        """Add the weighted results. They cancel in their own precision, in the first's buffer."""
        (first, factor), *rest = results
        with np.errstate(all="ignore"):
            for view in slot.views(first) if factor != 1 else ():
                view *= factor
            tally, gradient = slot.views(first)
            for raw, weight in rest:
                for view, other in zip((tally, gradient), slot.views(raw), strict=True):
                    add_scaled(view, other, weight)
            self._tally[: slot.tally] += tally
            self._own[slot.start : slot.stop] += gradient

    @np.errstate(all="ignore")
    def add_chunk(self, slot: Slot, offset: int, raw: np.ndarray) -> None:
        """Add the tally of a result, or the part of its gradient that starts at that byte."""
        if not offset:
            self._tally += raw.view(np.float64)
        else:
            values = raw.view(slot.dtype)
            self._own[(offset - 8 * slot.tally) // values.itemsize :][: len(values)] += values

    @property
    def samples(self) -> int:
        """How many have been added."""
        return round(self._tally[self._layout.loss_at + 2])

    @property
    def loss(self) -> tuple[float, float]:
        """The loss's sum and its count."""
        total, count = self._tally[self._layout.loss_at :][:2].tolist()
        return total, count

    @property
    def scale(self) -> float:
        """What turns the sums into gradients of the mean loss. With no count, that is its sum.

        An approximate code gives the samples weights that need not sum to a whole number.
        """
        return float(self._tally[self._layout.loss_at + 2]) / (self.loss[1] or 1.0)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def gradients(self, outputs: Sequence[Output]) -> dict[torch.Tensor, torch.Tensor]:
        """Return the gradient of each trained tensor that has one, as its `.grad` must be."""
        found: dict[torch.Tensor, torch.Tensor] = {}
        terms = self._terms_at_home()
        for number, parameter in enumerate(self._layout.trained):
            if (mean := self._mean(number, terms, outputs)) is None:
                continue
            if mean.dtype != parameter.dtype or mean.device != parameter.device:
                mean = mean.to(parameter.device, parameter.dtype)
            if not (mean.is_sparse or parameter.is_contiguous()):
                mean = torch.empty_like(parameter).copy_(mean)  # Fused optimizers need its strides.
            found[parameter] = mean
        return found

    def _terms_at_home(self) -> list[torch.Tensor]:
        """Take the terms to where the model is. On a device they are one, which crosses once."""
        if self._layout.device.type == "cpu":
            return list(map(torch.from_numpy, self._terms))
        while self._terms:
            self._add_on_device(torch.from_numpy(self._terms.pop()))
        terms = [] if self._on_device is None else [self._on_device]
        self._on_device = None  # The optimizer can use its memory.
        return terms

    def _mean(
        self, number: int, terms: Sequence[torch.Tensor], outputs: Sequence[Output]
    ) -> torch.Tensor | None:
        """Return one tensor's gradient, or None if no pass has given it one."""
        layout = self._layout
        shape = layout.trained[number].shape
        scale = self.scale
        if number in layout.tables:
            return summed(self._rows[number], shape) * scale if number in self._rows else None
        dense, sparse = (self._tally[2 * number : 2 * number + 2] > 0.5).tolist()
        if not (dense or sparse):
            return None
        first, *rest = (term[layout.places[number]] for term in terms)
        total = first + rest[0] if rest else first.clone()
        for term in rest[1:]:
            total += term
        if abs(scale - 1) > 1e-9:
            total.mul_(scale)
        if dense:
            return total.view(shape)
        # A row whose gradient is zero counts too: a sparse optimizer moves it by its momentum.
        rows = torch.cat(
            [output.rows[number] for output in outputs if number in output.rows]
        ).unique()
        return summed([Rows(rows, total.view(shape)[rows].cpu())], shape)


def add_to_grad(gradients: Mapping[torch.Tensor, torch.Tensor]) -> None:
    """Add to each tensor's `.grad` as autograd would, with no copy where none is needed."""
    through_autograd = {}
    for tensor, gradient in gradients.items():
        if gradient_hooks(tensor) or not tensor.is_leaf or tensor.grad is not None:
            through_autograd[tensor] = gradient
        else:
            tensor.grad = gradient
    if through_autograd:
        torch.autograd.backward(list(through_autograd), list(through_autograd.values()))
