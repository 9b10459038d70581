"""How much the workers can still compute by when, at their expected speeds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

_GRID = np.linspace(0, 1, 33)


@dataclass
class Outlook:
    """Each array has an entry per worker."""

    #: When it can start another pass. Infinite if it cannot be counted on.
    free: np.ndarray
    pace: np.ndarray
    #: A pass's fixed cost, and the largest pass, both in samples.
    overhead: np.ndarray
    largest: np.ndarray

    def of(self, workers: np.ndarray) -> Outlook:
        if len(workers) == len(self.free):
            return self
        return Outlook(*(column[workers] for column in vars(self).values()))

    def samples(self, until: np.ndarray | float) -> np.ndarray:
        """What each could compute until then, in as few passes as it may."""
        work = np.maximum(until - self.free, 0) / self.pace
        passes = np.floor(work / (self.largest + self.overhead))
        return np.maximum(work - (passes + 1) * self.overhead, passes * self.largest)

    def horizon(self, samples: int) -> float:
        """When they could have computed so many samples between them."""
        alone = self.free + self.pace * (samples + self.overhead * np.ceil(samples / self.largest))
        high = float(alone.min(initial=math.inf))
        if high == math.inf:
            return high
        low = float(self.free.min())
        for _ in range(2 + (len(self.free) > len(_GRID))):
            times = low + (high - low) * _GRID
            totals = self.samples(times[:, None]).sum(axis=1)
            reached = min(max(int(totals.searchsorted(samples - 1e-6)), 1), len(times) - 1)
            low, high = times[reached - 1 : reached + 1].tolist()
        below, above = totals[reached - 1 : reached + 1].tolist()
        return high - (high - low) * max(above - samples, 0) / max(above - below, 1e-9)
