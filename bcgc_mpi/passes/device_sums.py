"""A worker's sum on an accelerator, and the two ways in which it leaves: copied, or lent."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from bcgc_mpi.backend.lending import Lendable
from bcgc_mpi.backend.streams import Mark, Streams, mark
from bcgc_mpi.passes.layout import Slot
from bcgc_mpi.passes.sums import Outcome, Sum


class Term(NamedTuple):
    """Some numbers of a gradient that is in no sum yet."""

    #: Where they belong, among the coordinates that are asked for.
    place: slice
    vector: torch.Tensor
    factor: float
    #: From where in the device's work they are final.
    final: Mark


class DeviceSum(Sum):
    """A sum that is added up on a device. Only its tally is always in `raw`, which is pinned.

    Either thread may call it, and only `to_host` and `lend` wait for the device.
    """

    on_host = False

    def __init__(self, slot: Slot, raw: np.ndarray, device: torch.device) -> None:
        self._device = device
        self._streams = Streams(device)
        self._host = torch.from_numpy(slot.views(raw)[1])
        self._memory = Lendable(self._host.nbytes, device)
        self._vector = self._memory.raw.view(self._host.dtype)
        super().__init__(slot, raw)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        with self._streams.with_passes():
            yield
            self._changed = mark(self._device)

    def clear(self) -> None:
        super().clear()
        with self._changing():
            self._vector.zero_()

    def _add(self, outcome: Outcome, weight: float, flats: dict[object, Any]) -> None:
        with self._changing():
            super()._add(outcome, weight, flats)

    def _add_vector(self, number: int, place: slice, vector: Any, scale: float) -> None:
        self._vector[place].add_(vector.to(self._device), alpha=scale)

    def start_copy(self, place: slice, terms: Sequence[Term] = ()) -> Mark:
        """Start to copy these coordinates to `raw`, with the terms added. Return the copy's end.

        The sum itself stays as it is.
        """
        with self._streams.beside_passes([self._changed, *(term.final for term in terms)]):
            part = self._vector[place].clone() if terms else self._vector[place]
            for term in terms:
                part[term.place].add_(term.vector.to(self._device), alpha=term.factor)
            self._host[place].copy_(part, non_blocking=True)
            return mark(self._device)

    def to_host(self) -> None:
        self.start_copy(slice(None)).synchronize()

    def lend(self) -> tuple[str, np.ndarray]:
        """Return the address at which rank 0 finds the gradient, and the tally's bytes."""
        self._changed.synchronize()
        return self._memory.address("rank 0"), self._tally.view(np.uint8).copy()
