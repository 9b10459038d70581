"""The cyclic code of Tandon et al. (2017): the paper's Algorithms 3 and 4."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence

import numpy as np

from bcgc_mpi.coded.codes.code import Code, Decoder
from bcgc_mpi.coded.codes.repetition import Repetition

# Past this factor on rounding errors, one more result is worth waiting for. At N = 20 that is
# about three decodings in a thousand.
_AMPLIFICATION_LIMIT = 1e4
# Where workers round differently, a gradient may lose one digit to the code.
_CAREFUL_LIMIT = 10
_RESIDUAL_LIMIT = 1e-7


class Cyclic(Code):
    """Worker n combines subsets n to n+s, so that any N−s results span their sum."""

    amplifies = True
    threshold = True

    def __init__(self, workers: int, redundancy: int) -> None:
        self.workers = workers
        self.width = redundancy + 1
        self.needed = workers - redundancy
        self.edges = np.arange(workers + 1) / workers
        self.loads = np.full(workers, float(self.width))

    @classmethod
    def build(cls, workers: int, redundancy: int, capacities: Sequence[float] = ()) -> Code:
        if redundancy == 0:  # A plain sum, which needs neither float64 nor a solve.
            return Repetition.build(workers, 0, capacities)
        return cls(workers, redundancy)

    @staticmethod
    def levels(workers: int) -> list[int]:
        return list(range(workers))

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """Unit rows in the null space of a random matrix whose own rows sum to zero."""
        shape = (self.width - 1, self.workers)
        checks = np.random.default_rng(shape).standard_normal(shape)
        checks[:, -1] = -checks[:, :-1].sum(axis=1)
        matrix = np.zeros((self.workers, self.workers))
        for worker in range(self.workers):
            first, *rest = self.parts(worker)
            matrix[worker, first] = 1.0
            matrix[worker, rest] = -np.linalg.solve(checks[:, rest], checks[:, first])
        return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)

    def parts(self, worker: int) -> list[int]:
        return [(worker + offset) % self.workers for offset in range(self.width)]

    def row(self, worker: int) -> np.ndarray:
        return self.matrix[worker, self.parts(worker)]

    def decoder(self) -> Decoder:
        return _SolvingDecoder(self)

    def arrivals(self, times: np.ndarray) -> np.ndarray:
        return np.sort(times, axis=1)[:, : self.needed]


class _SolvingDecoder(Decoder):
    """Solves for the set that arrived: a table of all C(N, s) sets would not fit in memory."""

    def __init__(self, code: Cyclic) -> None:
        self._code = code
        self._arrived: list[int] = []
        self._doubtful: dict[int, float] = {}

    def wants(self, worker: int, expected: Collection[int]) -> bool:
        missing = max(self._code.needed - len(self._arrived), 1)
        return not self.done and len(expected) < missing

    def add(self, worker: int) -> dict[int, float]:
        self._arrived.append(worker)
        spare = len(self._arrived) - self._code.needed
        if spare < 0:
            return {}
        rows = self._code.matrix[self._arrived].T
        weights = np.linalg.lstsq(rows, np.ones(len(rows)), rcond=1e-11)[0]
        everyone = len(self._arrived) == self._code.workers
        self.residual = float(np.mean((rows @ weights - 1) ** 2))
        amplification = np.linalg.norm(weights) / np.sqrt(len(rows))
        usable = not self.careful or amplification < _CAREFUL_LIMIT
        if (usable and np.abs(rows @ weights - 1).max() < _RESIDUAL_LIMIT) or everyone:
            self._doubtful = dict(zip(self._arrived, weights.tolist(), strict=True))
        return self.settle() if spare or amplification < _AMPLIFICATION_LIMIT else {}

    def settle(self) -> dict[int, float]:
        weights = self._doubtful
        self._doubtful = {}
        self.done = self.done or bool(weights)
        return weights
