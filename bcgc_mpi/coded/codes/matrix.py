"""A code that is given by its encoding matrix, and decoded by least squares."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Iterator

import numpy as np

from bcgc_mpi.coded.codes.code import Code, Decoder
from bcgc_mpi.errors import InputError

#: A matrix as plain, frozen data.
Rows = tuple[tuple[float, ...], ...]
#: Decoding is exact if no subset's weight is further than this from 1.
_EXACT = 1e-6
# So many sets of stragglers are tried beforehand, or for a large matrix fewer.
_MOST_SETS = 1000
_LEAST_SETS = 20
_EFFORT = 3e7


def least_squares(matrix: np.ndarray, workers: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of these workers' results, and by how much each subset's misses 1."""
    rows = matrix[workers].T
    weights = np.linalg.lstsq(rows, np.ones(len(rows)), rcond=1e-11)[0]
    return weights, rows @ weights - 1


@functools.lru_cache(maxsize=512)
def undecodable(rows: Rows, redundancy: int) -> str:
    """Describe some stragglers without whom the matrix does not decode, if any are found."""
    matrix = np.array(rows)
    for stragglers in _likely_failures(matrix, redundancy):
        arrived = sorted(set(range(len(matrix))) - set(stragglers))
        if fault := _fault(len(matrix), arrived, least_squares(matrix, arrived)[1]):
            return fault
    return ""


def _likely_failures(matrix: np.ndarray, redundancy: int) -> Iterator[Collection[int]]:
    """All sets of stragglers if they are few, and else the rarest subset's holders and a sample."""
    workers = len(matrix)
    count = int(np.clip(_EFFORT / (workers * matrix.size), _LEAST_SETS, _MOST_SETS))
    if math.comb(workers, redundancy) <= count:
        yield from itertools.combinations(range(workers), redundancy)
        return
    rarest = np.count_nonzero(matrix, axis=0).argmin()
    yield np.argsort(matrix[:, rarest] == 0, kind="stable")[:redundancy].tolist()
    rng = np.random.default_rng(0)
    for _ in range(count // 4):
        yield rng.permutation(workers)[:redundancy].tolist()


def _fault(workers: int, arrived: list[int], misses: np.ndarray) -> str:
    if (worst := np.abs(misses).max()) < _EXACT:
        return ""
    absent = sorted(set(range(workers)) - set(arrived))
    which = f"without the rows {absent}" if absent else "even with all rows"
    return f"{which}, a subset's weight is off by {worst:.2g}"


def cannot_decode(name: str, redundancy: int, fault: str) -> InputError:
    return InputError(
        f"The code {name} cannot decode at redundancy {redundancy}: {fault}. Mend it, or allow an "
        "inexact gradient with --approximate (approximate=True)."
    )


class Matrix(Code):
    """Worker n sends the sum of the subsets' gradients, weighted by row n of a matrix."""

    threshold = True

    def __init__(self, name: str, rows: Rows, redundancy: int, approximate: bool) -> None:
        self.name = name
        self.matrix = np.array(rows, dtype=float)
        self.redundancy = redundancy
        self.approximate = approximate
        self.workers, subsets = self.matrix.shape
        counts = np.count_nonzero(self.matrix, axis=1)
        self.width = int(counts.max())
        self.edges = np.arange(subsets + 1) / subsets
        self.loads = counts * self.workers / subsets
        # Unless two different rows share a subset, nothing has to cancel.
        distinct = np.unique(self.matrix, axis=0)
        self.amplifies = bool(np.count_nonzero(distinct, axis=0).max() > 1)

    def parts(self, worker: int) -> list[int]:
        return np.flatnonzero(self.matrix[worker]).tolist()

    def row(self, worker: int) -> np.ndarray:
        return self.matrix[worker, self.parts(worker)]

    def decoder(self) -> Decoder:
        return _LeastSquaresDecoder(self)

    def arrivals(self, times: np.ndarray) -> np.ndarray:
        return np.sort(times, axis=1)[:, : self.workers - self.redundancy]


class _LeastSquaresDecoder(Decoder):
    """Decodes from the first N − s results. It raises if they were to be exact, and are not."""

    def __init__(self, code: Matrix) -> None:
        self._code = code
        self._needed = code.workers - code.redundancy
        self._arrived: list[int] = []

    def wants(self, worker: int, expected: Collection[int]) -> bool:
        return len(self._arrived) + len(expected) < self._needed

    def add(self, worker: int) -> dict[int, float]:
        code = self._code
        self._arrived.append(worker)
        if len(self._arrived) < self._needed:
            return {}
        weights, misses = least_squares(code.matrix, self._arrived)
        if not code.approximate and (fault := _fault(code.workers, self._arrived, misses)):
            raise cannot_decode(code.name, code.redundancy, fault)
        self.residual = float(np.mean(misses**2))
        self.done = True
        return dict(zip(self._arrived, weights.tolist(), strict=True))
