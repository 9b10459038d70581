"""A worker's weighted sum of passes: a block's coded partial derivatives, or a step's share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from bcgc_mpi.gradients.layout import Slot, add_scaled
from bcgc_mpi.gradients.outputs import Output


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

    It is added up on the worker's device. Call `to_host` before sending `raw`.
    """

    def __init__(self, slot: Slot, raw: np.ndarray, device: torch.device) -> None:
        self.slot, self.raw = slot, raw
        self._tally, self._gradient = slot.views(raw)
        self._on_device: torch.Tensor | None = None
        # Apple's GPUs have no float64.
        if device.type != "cpu" and (device.type, slot.dtype) != ("mps", np.float64):
            self._on_device = torch.empty_like(torch.from_numpy(self._gradient), device=device)
        self.clear()

    def clear(self) -> None:
        self._tally.fill(0)
        #: Nothing has been added. And `raw` has all that has been.
        self.empty = True
        self._on_host = False
        #: By tensor, the stretches that count as zero. Writing those would take a sweep of its own.
        self._blank = {number: place for number, _, place in self.slot.pieces}
        if self._on_device is not None:
            self._blank = {}
            self._on_device.zero_()

    def add(self, outcome: Outcome) -> None:
        add_to_each([self], [1.0], outcome)

    def _add(self, outcome: Outcome, weight: float, flats: dict[object, Any]) -> None:
        """`flats` keeps each gradient as a vector, for the pass's other sums."""
        self.empty = self._on_host = False
        scale, device = weight * outcome.factor, self._on_device
        for number, own, place in self.slot.pieces:
            if (grad := outcome.gradients.get(number)) is None:
                continue
            if (key := (number, device is None)) not in flats:
                flats.clear()  # One dense copy at a time.
                flats[key] = grad.is_sparse, flattened(grad, on_host=device is None)
            sparse, flat = flats[key]
            self._tally[2 * number + sparse] += weight
            if self._blank.pop(number, None):
                np.multiply(flat[own], scale, out=self._gradient[place], dtype=self.slot.dtype)
            elif device is None:
                add_scaled(self._gradient[place], flat[own], scale)
            else:
                device[place].add_(flat[own].to(device.device), alpha=scale)
        if self.slot.counts_at is not None:
            self._tally[self.slot.counts_at :][: len(outcome.counted)] += weight * outcome.counted

    def to_host(self) -> None:
        """Bring `raw` up to date, unless it is."""
        if self._on_host:
            return
        self._on_host = True
        while self._blank:
            self._gradient[self._blank.popitem()[1]] = 0
        if self._on_device is not None:
            torch.from_numpy(self._gradient).copy_(self._on_device)


@np.errstate(all="ignore")
def add_to_each(sums: Iterable[Sum], weights: Iterable[float], outcome: Outcome) -> None:
    flats: dict[object, Any] = {}
    for own, weight in zip(sums, weights, strict=True):
        own._add(outcome, weight, flats)


def flattened(grad: torch.Tensor, on_host: bool) -> Any:
    """Return a gradient as a dense vector: a NumPy array if `on_host`, and else a tensor."""
    dense = grad.to_dense() if grad.is_sparse else grad
    if not on_host:
        return dense.reshape(-1)
    return (dense.float() if dense.itemsize < 4 else dense).numpy(force=True).ravel()
