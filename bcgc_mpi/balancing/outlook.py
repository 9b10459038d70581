"""How much the workers can still compute by when, at their expected speeds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.balancing.routes import HIDING

# The horizon is exact to this share of the samples, or as found after so many tries.
_TOLERANCE, _MOST_TRIES = 1e-4, 20


@dataclass
class Outlook:
    """Each array has an entry per worker."""

    #: When it can start another pass. Infinite if it cannot be counted on.
    free: np.ndarray
    pace: np.ndarray
    #: A pass's fixed cost, and the largest pass, both in samples.
    overhead: np.ndarray
    largest: np.ndarray
    #: The most seconds that its last pass can go on while its sum is already leaving.
    hidden: np.ndarray | float = 0.0

    def of(self, workers: np.ndarray) -> Outlook:
        if len(workers) == len(self.free):
            return self
        columns = (np.broadcast_to(column, self.free.shape) for column in vars(self).values())
        return Outlook(*(column[workers] for column in columns))

    def samples(self, until: np.ndarray | float) -> np.ndarray:
        """Return what each could compute in as few passes as it may, if sums must leave by then."""
        slack = np.maximum(until - self.free, 0)
        work = (slack + np.minimum(slack * HIDING / (1 - HIDING), self.hidden)) / self.pace
        passes = np.floor(work / (self.largest + self.overhead))
        return np.maximum(work - (passes + 1) * self.overhead, passes * self.largest)

    def horizon(self, samples: int) -> float:
        """When they could have computed so many samples between them."""
        alone = self.free + self.pace * (samples + self.overhead * np.ceil(samples / self.largest))
        high = float(alone.min(initial=math.inf))
        if high == math.inf:
            return high
        # Newton's method within a bracket. It starts where the work would end if passes were free.
        low, rates = float(self.free.min()), np.where(self.free <= high, 1 / self.pace, 0)
        guess = (
            samples + rates @ (np.minimum(self.free, high) + self.overhead * self.pace)
        ) / rates.sum()
        for _ in range(_MOST_TRIES):
            guess = guess if low < guess < high else (low + high) / 2
            each = self.samples(guess)
            if abs(excess := each.sum() - samples) <= _TOLERANCE * samples:
                return float(guess)
            low, high = (low, guess) if excess > 0 else (guess, high)
            rising = rates @ (each % self.largest > 0)
            guess -= excess / rising if rising else 0
        return float(high)
