"""Turns the arguments of `backward` and `evaluate` into batches."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

from bcgc_mpi.backend.randomness import borrowed
from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.mirroring.mirror import DATA, VALIDATION
from bcgc_mpi.options import LoopOptions
from bcgc_mpi.samples.collated import BatchReader
from bcgc_mpi.samples.cuts import Cuts
from bcgc_mpi.samples.datasets import Part, Samples, WholeData
from bcgc_mpi.samples.lengths import Lengths

# An evaluation takes so many samples in one go, and a step that is given no indices so many.
_MOST_EVALUATED, _MOST_READ_HERE, _MOST_WHOLE = 1 << 16, 1 << 12, 1 << 31


class Batches:
    def __init__(
        self, data: dict[str, WholeData], loop: LoopOptions, collates: bool, workers: int
    ) -> None:
        """`collates`: there is a `collate_fn`."""
        self._data, self._loop, self._collates, self._workers = data, loop, collates, workers
        self._reader = BatchReader()
        self._all: Cuts | None = None
        self._lengths = None if loop.lengths is None else Lengths(loop.lengths, data.get(DATA))

    def for_backward(self, given: Any, call: Call, step: int, upcoming: Any) -> Batch:
        """`upcoming` are the next step's indices, if they are known."""
        if DATA not in self._data:
            if given is None:
                raise InputError("There is no data set, so backward() needs a batch.")
            return self._of_samples(given, call, step)
        ring = self._data[DATA].ring
        if given is None and ring.size > _MOST_WHOLE:
            raise InputError(f"All {ring.size} samples are too many for one step. Pass indices.")
        if given is None and self._loop.placed:
            self._all = self._all or Cuts.of_all(ring)
            return Batch(step, self._all, call, DATA, whole=True)
        following = None if upcoming is None else self._cuts(DATA, upcoming)
        cuts = self._cuts(DATA, np.arange(ring.size) if given is None else given)
        return Batch(step, cuts, call, DATA, upcoming=following)

    def for_evaluation(self, given: Any, call: Call, number: int) -> Iterator[Batch]:
        """Their numbers fall from `number`."""
        for count, batch in enumerate(self._evaluated(given, call)):
            yield dataclasses.replace(batch, number=number - count)

    def _evaluated(self, given: Any, call: Call) -> Iterator[Batch]:
        source = next((name for name, own in self._data.items() if given is own.dataset), None)
        if given is None or source:
            if (
                source := source or (VALIDATION if VALIDATION in self._data else DATA)
            ) not in self._data:
                raise InputError(
                    "evaluate() needs a batch, or validation= in start() or connect()."
                )
            for indices in self._stretches(self._data[source].ring.size, _MOST_EVALUATED):
                yield Batch(0, self._cuts(source, indices), call, source)
        elif isinstance(given, DataLoader | IterableDataset | Iterator):
            yield from (self._of_samples(batch, call, 0) for batch in given)
        elif isinstance(given, Dataset):
            data = WholeData(given)
            for indices in self._stretches(data.ring.size, _MOST_READ_HERE):
                with borrowed():
                    samples = data.take(data.ring.positions(indices))
                yield self.carrying(samples, call, 0)
        elif DATA in self._data and _are_indices(given):
            yield Batch(0, self._cuts(DATA, given), call, DATA)
        else:
            yield self._of_samples(given, call, 0)

    def _stretches(self, size: int, most: int) -> Iterator[np.ndarray]:
        most = max(most - most % self._loop.multiple_of, self._loop.multiple_of)
        return (np.arange(start, min(start + most, size)) for start in range(0, size, most))

    def _cuts(self, source: str, indices: Any) -> Cuts:
        data = self._data[source]
        positions = data.ring.positions(indices)
        if self._loop.placed:
            return Cuts.by_position(positions)
        cuts = Cuts.in_groups(positions, self._loop.multiple_of)
        lengths = self._lengths.in_data(data, positions) if self._lengths else None
        return cuts if lengths is None else cuts.by_length(lengths, self._workers)

    def _of_samples(self, given: Any, call: Call, step: int) -> Batch:
        listed = self._collates and type(given) is list and bool(given)
        if listed and not isinstance(given[0], torch.Tensor | np.ndarray):
            return self.carrying(Samples(None, given), call, step)
        samples, may_cut = self._reader.read(given)
        if listed and samples.cut == {()}:
            return self.carrying(Samples(None, given), call, step)
        return self.carrying(samples, call, step, may_cut)

    def carrying(self, samples: Part, call: Call, step: int, may_cut: bool = True) -> Batch:
        cuts = Cuts.in_groups(
            np.arange(samples.size), self._loop.multiple_of if may_cut else samples.size
        )
        if self._lengths and may_cut:
            cuts = cuts.by_length(self._lengths.of(samples), self._workers)
        return Batch(step, cuts, call, DATA, samples)


def _are_indices(given: Any) -> bool:
    if isinstance(given, torch.Tensor | np.ndarray):
        return given.ndim == 1
    if isinstance(given, list | tuple):
        return all(hasattr(one, "__index__") and not getattr(one, "ndim", 0) for one in given[:2])
    return isinstance(given, range | slice | set)
