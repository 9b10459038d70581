"""What the planner and the runtime need of a gradient code."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np


class Decoder(ABC):
    """Decodes one block of one step from results in their order of arrival."""

    done = False
    #: The workers' results differ by rounding, so it must wait rather than amplify that.
    careful = False
    #: Once done: the mean square by which the subsets' weights in the result differ from 1.
    residual = 0.0

    @abstractmethod
    def wants(self, worker: int, expected: Collection[int]) -> bool:
        """Whether this worker's result adds anything to those received and those `expected`."""

    @abstractmethod
    def add(self, worker: int) -> dict[int, float]:
        """Note a wanted result. Return the weights of the results that can be summed now."""

    def settle(self) -> dict[int, float]:
        """Like `add`, but make do with the results at hand, if they decode at all."""
        return {}


class Code(ABC):
    """One block's code. The data is the interval [0, 1], cut into parts at `edges`.

    A worker sends the sum of its parts' gradients, weighted by its `row`.
    """

    #: Decoding multiplies rounding errors, so results need float64 and equal bits everywhere.
    amplifies: bool
    #: The block decodes with N−s results and no sooner, which the exact formulas assume.
    threshold: bool

    workers: int
    edges: np.ndarray
    #: Each worker's work, in subsets (Nths of the data).
    loads: np.ndarray
    #: How many parts a worker computes.
    width: int

    @abstractmethod
    def parts(self, worker: int) -> list[int]: ...

    @abstractmethod
    def row(self, worker: int) -> np.ndarray:
        """Return the weights of the worker's `parts`."""

    @abstractmethod
    def decoder(self) -> Decoder: ...

    @abstractmethod
    def arrivals(self, times: np.ndarray) -> np.ndarray:
        """From finishing times (draws × workers), those of the results that are used."""


class Family(Protocol):
    """A kind of code, with a `Code` for each redundancy that it offers."""

    threshold: bool

    def build(self, workers: int, redundancy: int, capacities: Sequence[float] = ()) -> Code:
        """Return the code that survives `redundancy` stragglers.

        It may size parts by `capacities`.
        """

    def levels(self, workers: int) -> list[int]:
        """Return the redundancies that it offers, rising."""


def waits(family: Family, times: np.ndarray, levels: Sequence[int]) -> np.ndarray:
    """Return the slowness that decides when each level's block decodes (draws × levels)."""
    workers = times.shape[1]
    if family.threshold:
        return np.sort(times, axis=1)[:, workers - 1 - np.asarray(levels)]
    codes = (family.build(workers, level) for level in levels)
    return np.stack([code.arrivals(times).max(axis=1) for code in codes], axis=1)
