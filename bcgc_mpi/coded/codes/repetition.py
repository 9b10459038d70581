"""The fractional repetition code of Tandon et al. (2017), for any number of workers."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from bcgc_mpi.coded.codes.code import Code, Decoder


class Repetition(Code):
    """Near-equal groups of at least s+1 workers. Each group sums one part of the data."""

    amplifies = False
    threshold = False
    width = 1

    def __init__(self, workers: int, groups: int, capacities: Sequence[float] = ()) -> None:
        self.workers = workers
        self.groups = np.arange(workers) * groups // workers
        self._firsts = np.searchsorted(self.groups, np.arange(groups))
        sizes = np.ones(groups)
        if len(capacities):
            sizes = np.bincount(self.groups, capacities) / np.bincount(self.groups)
        totals = np.cumsum(sizes)
        self.edges = np.append(0.0, totals / totals[-1])
        self.loads = workers * sizes[self.groups] / totals[-1]

    @classmethod
    def build(cls, workers: int, redundancy: int, capacities: Sequence[float] = ()) -> Code:
        return cls(workers, workers // (redundancy + 1), capacities)

    @staticmethod
    def levels(workers: int) -> list[int]:
        return sorted({workers // groups - 1 for groups in range(1, workers + 1)})

    def parts(self, worker: int) -> list[int]:
        return [int(self.groups[worker])]

    def row(self, worker: int) -> np.ndarray:
        return np.ones(1)

    def decoder(self) -> Decoder:
        return _GroupDecoder(self.groups.tolist())

    def arrivals(self, times: np.ndarray) -> np.ndarray:
        if len(self._firsts) == self.workers:
            return times
        return np.minimum.reduceat(times, self._firsts, axis=1)


class _GroupDecoder(Decoder):
    def __init__(self, group: list[int]) -> None:
        self._group = group
        self._open = set(group)

    def wants(self, worker: int, expected: Collection[int]) -> bool:
        group = self._group[worker]
        return group in self._open and all(self._group[other] != group for other in expected)

    def add(self, worker: int) -> dict[int, float]:
        self._open.remove(self._group[worker])
        self.done = not self._open
        return {worker: 1.0}
