"""How many rows each worker gets in its next pass, from what all can still compute by when."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.balanced.scheduling.routes import HIDING
from bcgc_mpi.balanced.scheduling.speeds import Speeds

# Caution is worth one more pass only if it holds back this many times a pass's fixed cost.
_WORTH_A_PASS = 2.0
# Once a second pass will follow a guess anyway, more caution is free: the risk's power.
_CAUTION = 1.5

# The horizon is exact to this share of the samples, or as found after so many tries.
_TOLERANCE = 1e-4
_MOST_TRIES = 20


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
        """Return when they could have computed so many samples between them."""
        alone = self.free + self.pace * (samples + self.overhead * np.ceil(samples / self.largest))
        high = float(alone.min(initial=math.inf))
        if high == math.inf:
            return high
        # Newton's method within a bracket. It starts where the work would end if passes were free.
        low = float(self.free.min())
        rates = np.where(self.free <= high, 1 / self.pace, 0)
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


def next_passes(
    outlook: Outlook,
    horizon: float,
    speeds: Speeds,
    measured: np.ndarray,
    ready: np.ndarray,
    grain: int,
) -> np.ndarray:
    """Return what each `ready` worker can do by the `horizon`, or less if its pace is in doubt.

    `measured` says for each worker of the outlook whether its pace has been measured in this step.
    Each size is a multiple of the `grain`, or else the largest.
    """
    room = outlook.samples(min(horizon, 1e100))
    overhead = outlook.overhead
    risk = np.where(measured, speeds.within_step.risk, speeds.of_guesses.risk)

    def shortened(factor: np.ndarray) -> np.ndarray:
        return np.maximum((room + overhead) / factor - overhead, overhead)

    # Two short passes also hide less of the transfers than one long one: about half as much.
    hidden = outlook.hidden / outlook.pace
    worthwhile = room - shortened(risk) > _WORTH_A_PASS * overhead + hidden / 2
    # What a slow worker holds back costs little: a fast one adds it to a pass of its own.
    fastest = outlook.pace[room > 0].min(initial=math.inf)
    slow = outlook.pace > 2 * fastest
    cautious = shortened(np.where(measured, risk, risk**_CAUTION))
    sizes = np.where(worthwhile | slow, np.minimum(cautious, room), room)
    takers = np.where(ready & ~worthwhile & ~slow, sizes, 0)
    sizes += takers * (room - sizes)[ready & ~worthwhile].sum() / (takers.sum() or 1)

    # If one more pass is to follow, it is left enough rows to hide the sum.
    last = hidden / HIDING - overhead
    followed = measured & (worthwhile | (room > outlook.largest)) & (room > last + overhead)
    sizes = np.where(followed, np.minimum(sizes, room - last), sizes)

    sizes = np.where(ready, np.minimum(sizes, outlook.largest), 0)
    rounded = grain * _rounded(sizes / grain, outlook.pace / fastest)
    return np.where(sizes < outlook.largest, rounded, sizes)


def fitted(wanted: float, least: int, largest: int, available: int) -> int:
    """Return a size near the `wanted` one that leaves no crumb of the `available` rows."""
    count = min(max(math.ceil(wanted), least), largest)
    if not 0 < available - count < least:
        return count
    return available if available <= largest else max(available - least, available // 2)


def _rounded(sizes: np.ndarray, slowness: np.ndarray) -> np.ndarray:
    """Round up as many as keep the sum, those first whom it delays least.

    None is rounded up by more than one row of the fastest worker would take.
    """
    floors = np.floor(sizes)
    delays = np.where(sizes > floors, (floors + 1 - sizes) * np.maximum(slowness, 1), np.inf)
    raised = np.argsort(delays, kind="stable")[: math.ceil((sizes - floors).sum() - 1e-9)]
    floors[raised] += delays[raised] < 1
    return floors
