"""The data as a ring of positions, whose stretches are the subsets, and batches spread over it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from bcgc_mpi.errors import InputError

#: Shares of the ring are floats, which hold no larger whole number.
MOST_SAMPLES = 2**53
# Up to this size an epoch is shuffled as a whole. Beyond it, each batch is computed when it is due.
_MOST_SHUFFLED = 2**22


def _times(values: np.ndarray, factor: Any, modulus: Any) -> np.ndarray:
    """values × factor mod modulus, also where the product is beyond 64 bits."""
    if np.max(modulus) <= 2**31:
        return values * factor % modulus
    return (values.astype(object) * factor % modulus).astype(np.int64)


class Ring:
    """A golden-ratio stride scatters neighbours, so sorted data gives mixed subsets."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._stride = max(round(size * (math.sqrt(5) - 1) / 2), 1)
        while math.gcd(self._stride, size) != 1:
            self._stride += 1
        self._inverse = pow(self._stride, -1, size)

    def positions(self, indices: Any) -> np.ndarray:
        """Return the positions of a user's batch, in its order."""
        if isinstance(indices, torch.Tensor):
            indices = indices.cpu()
        elif isinstance(indices, slice):
            indices = range(self.size)[indices]
        elif isinstance(indices, Iterator | set):
            indices = list(indices)
        given = np.asarray(indices)
        if given.size == 0:
            raise InputError("backward() got an empty batch. Pass indices, or nothing for all.")
        if given.ndim != 1 or given.dtype.kind not in "iu":
            raise InputError(
                "backward() takes a flat list of whole indices into the data set, not "
                f"{given.dtype} values of shape {given.shape}."
            )
        for index in (int(given.min()), int(given.max())):
            if not -self.size <= index < self.size:
                raise InputError(f"Index {index} is outside the data set of {self.size} samples.")
        return _times(given.astype(np.int64), self._stride, self.size)

    def indices(self, positions: np.ndarray) -> np.ndarray:
        return _times(positions, self._inverse, self.size)


def marks(fractions: Any, size: int) -> np.ndarray:
    """Return where parts of [0, 1] fall among `size` things."""
    return np.round(np.asarray(fractions) * size).astype(np.int64)


class Epochs:
    """Shuffled batches that depend on the seed alone, and not on the number of workers."""

    def __init__(self, ring: Ring, seed: int) -> None:
        self._ring = ring
        self._seed = seed
        #: The epoch that the next batch belongs to, and how many of its samples are used up.
        self.epoch = 0
        self.used = 0
        self._restored = False
        #: An epoch that an earlier release began, which shuffled every data set as a whole.
        self._shuffled_whole: int | None = None
        #: The batch that was handed out last, and the one that will follow it in this epoch.
        self.latest: list[int] = []
        self.upcoming: np.ndarray | None = None

    def state(self) -> dict[str, int]:
        strided = self._ring.size > _MOST_SHUFFLED and self.epoch != self._shuffled_whole
        return {"epoch": self.epoch, "used": self.used} | ({"strided": 1} if strided else {})

    def restore(self, epoch: int, used: int, strided: bool = True) -> None:
        self.epoch = epoch
        self.used = used
        self._restored = True
        self._shuffled_whole = epoch if used and not strided else None

    def next_epoch(self, size: int, drop_last: bool) -> Iterator[list[int]]:
        """Cut the ring into `size` strata. Each batch takes one sample from each."""
        if self.used and not self._restored:  # The loop left the last epoch early.
            self.epoch = self.epoch + 1
            self.used = 0
        self._restored = False
        epoch = self.epoch
        total = self._ring.size
        count = total // size if drop_last else -(-total // size)
        size = min(size, total)
        rng = np.random.default_rng([self._seed, epoch, 5])
        steps = np.arange(size + 1)
        bounds = steps * (total // size) + steps * (total % size) // size
        lengths = np.diff(bounds)
        if total <= _MOST_SHUFFLED or epoch == self._shuffled_whole:
            shuffled = np.argsort(np.repeat(np.arange(size), lengths) + rng.random(total) / 2)
        else:  # Each stratum is walked from a random start, by a random stride that misses nothing.
            shuffled = None
            starts = rng.integers(lengths)
            strides = rng.integers(lengths)
            while (common := np.gcd(strides, lengths) > 1).any():
                strides += common
        turn = rng.integers(total)

        def batch(number: int) -> np.ndarray:
            left = lengths > number
            if shuffled is not None:
                places = shuffled[bounds[:-1][left] + number]
            else:
                inner = (_times(strides, number, lengths) + starts) % lengths
                places = (bounds[:-1] + inner)[left]
            return self._ring.indices((places + turn) % total)

        for number in range(min(self.used // size, count), count):
            last = number + 1 == count
            self.epoch, self.used = (epoch + 1, 0) if last else (epoch, (number + 1) * size)
            self.latest = batch(number).tolist()
            self.upcoming = None if last else batch(number + 1)
            yield self.latest
