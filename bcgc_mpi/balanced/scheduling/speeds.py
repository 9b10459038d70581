"""What is known of the workers' speeds, and how far that can be trusted.

A pass over n samples takes pace × (n + overhead) + fixed seconds. The overhead slows down with the
worker, and the fixed seconds do not. A surprise is a pass's real time over its predicted time.
"""

from __future__ import annotations

import collections
import math
import statistics

import numpy as np

from bcgc_mpi.balanced.scheduling.seats import reseat

#: A pass's fixed cost as a share of an even share's, until it has been measured.
ASSUMED_OVERHEAD = 1 / 16
_LEAST_OVERHEAD = 0.5
# So many pairs of passes are needed to tell the overhead from the fixed seconds.
_LEAST_PAIRS = 8
# What handing out several whole batches costs beyond their own passes, in batches.
_OVERHEAD_OF_WHOLE = 0.02
# Passes are sized so that about this many of a step's workers are late, and at most this share.
_LATE_WORKERS = 0.7
_MOST_LATE = 0.12
# A pass that is later than any before is expected to take this many times as long again.
_DOUBT = 2.0
# The weight of the newest step in a running mean.
_RECENCY = 0.2
# Within a step: the weight of a sample of the pass before, beside one of the latest pass.
_INERTIA = 0.25
# How many of the latest passes are remembered, for each worker and at the least.
_MEMORY = 12
_LEAST_MEMORY = 192
# How many of the latest messages' times are remembered.
_LAGS = 48


class Surprises:
    """The latest surprises of one kind of prediction, over all workers."""

    def __init__(self, workers: int) -> None:
        self._recent = collections.deque[tuple[float, float]]()
        self.expect(workers)
        # The surprises, rising, and the share of the weight that lies below each.
        self._factors = np.ones(1)
        self._below = np.array([0.0, 1.0])
        #: How many times as long as predicted a pass may well take.
        self.risk = 1.0
        #: How small a part of the predicted time it may well take.
        self.soonest = 0.0

    def expect(self, workers: int) -> None:
        """From now on the surprises come from so many workers."""
        self._recent = collections.deque(self._recent, max(_MEMORY * workers, _LEAST_MEMORY))
        self._late = min(_LATE_WORKERS / max(workers, 1), _MOST_LATE)

    def add(self, predicted: float, real: float) -> None:
        self._recent.append((real / predicted, predicted))

    def digest(self) -> None:
        """A long pass counts for more: a hiccup in a short one says little about it."""
        if self._recent:
            self._factors, weights = np.array(sorted(self._recent)).T
            self._below = np.append(0, np.cumsum(weights)) / weights.sum()
            low, high = self._quantile(np.array([self._late, 1 - self._late])).tolist()
            self.soonest = low
            self.risk = max(high, 1.0)

    def _quantile(self, shares: np.ndarray) -> np.ndarray:
        return self._factors[self._below[1:-1].searchsorted(shares)]

    def expected(self, so_far: np.ndarray) -> np.ndarray:
        """The median surprise of the passes that have lasted `so_far` times their prediction."""
        passed = self._below[self._factors.searchsorted(so_far)]
        unheard_of = so_far + _DOUBT * np.maximum(so_far - self.risk, 0)
        return np.where(so_far > self._factors[-1], unheard_of, self._quantile((1 + passed) / 2))


class Speeds:
    """Each worker's pace, and how much the real times have differed from the predicted ones.

    Within a step a worker's pace is measured. Until its first pass has ended it is a guess from
    earlier steps.
    """

    def __init__(self, workers: int) -> None:
        #: Seconds per sample: measured in this step or else guessed. NaN before any pass has ended.
        self.pace = np.full(workers, np.nan)
        #: Whose pace has been measured in this step.
        self.measured = np.zeros(workers, bool)
        #: A pass's fixed cost in samples, and the seconds that its messages take.
        self.overhead = 1.0
        self.lag = 0.0
        #: The seconds of a pass that are the same on fast and slow workers.
        self.fixed = 0.0
        self.of_guesses = Surprises(workers)
        self.within_step = Surprises(workers)
        # Three guesses at the logarithm of a worker's next pace: its last one, its running mean,
        # and that of all workers. The one that has been least wrong is used.
        self._guesses = np.full((3, workers), np.nan)
        self._errors = np.zeros(3)
        # Each worker's first and latest pace since the step began, its seconds, and its work.
        self._seen: dict[int, tuple[float, float, float, float]] = {}
        self._whole = False
        self._share = 0.0
        self._warm = np.zeros(workers, bool)
        self._previous: dict[int, tuple[int, float]] = {}
        # From pairs of passes: their pace, and the seconds of a pass with no sample at that pace.
        self._pairs = collections.deque[tuple[float, float]](maxlen=_LEAST_MEMORY)
        self._lags: collections.deque[float] = collections.deque(maxlen=_LAGS)

    def seat(self, worker: int) -> None:
        """Give this number to a worker that is unknown. It is guessed to be like the others."""
        workers = max(len(self.pace), worker + 1)
        pace = np.median(self.pace) if len(self.pace) else np.nan
        common = self._guesses[2, 0] if len(self.pace) else np.nan
        reseat(self, Speeds(workers), ("pace", "measured", "_guesses", "_warm"), worker)
        self.pace[np.isnan(self.pace)] = pace
        self._guesses[2] = common
        self._seen.pop(worker, None)
        self.of_guesses.expect(workers)
        self.within_step.expect(workers)

    @property
    def lasting(self) -> bool:
        """Whether a worker's latest pace has been the best guess at its next."""
        return not self._errors.argmin()

    def begin(
        self, share: float, unused: np.ndarray, growth: float = 1.0, whole: bool = False
    ) -> None:
        """A new step with `share` samples per worker, each `growth` times as costly as before.

        The `unused` got no work in the last one. If `whole`, each sample is a whole batch.
        """
        last, mean, common = self._guesses
        if self._seen:
            who = list(self._seen)
            (first, latest, seconds, work) = np.log(list(self._seen.values())).T
            judged = max(np.count_nonzero(~np.isnan(first)), 1)
            wrong = np.nansum(np.abs(self._guesses[:, who] - first), axis=1) / judged
            self._errors += _RECENCY * (wrong - self._errors)
            last[who] = latest
            before = np.where(np.isnan(mean[who]), seconds - work, mean[who])
            mean[who] = before + _RECENCY * (seconds - work - before)
            common[:] = mean[~np.isnan(mean)].mean()
        # A worker that is too slow to get work would never show that it has recovered.
        self._guesses[:2, unused] -= _RECENCY
        self._guesses += np.log(growth)
        self.pace *= growth
        if not np.isnan(common[0]):
            guess = self._guesses[self._errors.argmin()]
            self.pace = np.exp(np.where(np.isnan(guess), common, guess))
        self._whole = whole
        self._share = share
        if whole:
            self.overhead = _OVERHEAD_OF_WHOLE
            self.fixed = 0.0
        elif self._pairs:
            self.overhead, self.fixed = _fixed_costs(np.array(self._pairs))
        else:
            self.overhead = max(ASSUMED_OVERHEAD * share, _LEAST_OVERHEAD)
        self.lag = statistics.median(self._lags or [0.0])
        self.of_guesses.digest()
        self.within_step.digest()
        self.measured[:] = False
        self._seen = {}
        self._previous = {}

    def add(self, worker: int, samples: int, seconds: float, current: bool, warm: bool) -> bool:
        """Note that a pass of the `current` step, or of an earlier one, took so many seconds.

        Returns False if it was a warm-up, whose time says nothing about the worker.
        """
        scaling = max(seconds - self.fixed, seconds / 2, 1e-9)
        pace = scaling / (samples + self.overhead)
        if np.isnan(self.pace[worker]):
            self.pace[:] = pace
        warm = warm and bool(self._warm[worker])
        self._warm[worker] = True
        if warm and current:  # A short pass is a noisy clock.
            before = self._evidence(worker, is_faster=pace < self.pace[worker])
            trust = 1 / (1 + _INERTIA * before / (samples + self.overhead))
            pace = self.pace[worker] * (pace / self.pace[worker]) ** trust
        if warm:
            first, _, so_far, work = self._seen.get(worker, (math.nan, 0, 1e-9, 0))
            # A pass of the step before would only confirm the guess that was made from that step.
            first = pace if current and math.isnan(first) else first
            self._seen[worker] = first, pace, so_far + scaling, work + samples + self.overhead
        if warm and not current and self.lasting:
            self.pace[worker] = pace
        if warm and current:
            self.pace[worker] = pace
            self.measured[worker] = True
            if worker in self._previous and not self._whole:
                self._compare(*sorted([self._previous[worker], (samples, seconds)]))
            self._previous[worker] = samples, seconds
        return warm

    def _evidence(self, worker: int, is_faster: bool) -> float:
        """Return how many samples stand behind the worker's pace, against a new pass.

        A guess has none, unless speeds clearly last between steps and the pass `is_faster`. A
        worker that shares its core can fit one short pass into a time slice.
        """
        if self.measured[worker]:
            return self._previous[worker][0] + self.overhead
        of_last, _, of_common = self._errors
        return self._share if is_faster and 2 * of_last < of_common else 0.0

    def judge(self, guessed: bool, predicted: float, waited: float, seconds: float) -> None:
        """Record how far a prediction was off, and how long the pass's messages took.

        The pass itself took `seconds`, and the master `waited` for it for longer.
        """
        self._lags.append(max(waited - seconds, 0.0))
        if predicted > 0 and waited > 0:
            kind = self.of_guesses if guessed else self.within_step
            kind.add(predicted, waited)

    def _compare(self, small: tuple[int, float], large: tuple[int, float]) -> None:
        """Two passes at one speed and of different sizes show the fixed cost."""
        if large[0] >= 2 * small[0] and large[1] > 0:
            ratio = min(small[1] / large[1], 0.9)
            pace = large[1] * (1 - ratio) / (large[0] - small[0])
            self._pairs.append((pace, large[1] - pace * large[0]))

    def surprises(self, so_far: np.ndarray, busy: np.ndarray, guessed: np.ndarray) -> np.ndarray:
        """Return how many times its prediction each `busy` worker's pass is now expected to take.

        It has lasted `so_far` times that, and the prediction may have been `guessed`.
        """
        factors = np.ones(len(busy))
        for kind, mask in ((self.of_guesses, guessed & busy), (self.within_step, ~guessed & busy)):
            if mask.any():
                factors[mask] = kind.expected(so_far[mask])
        return factors


def _fixed_costs(pairs: np.ndarray) -> tuple[float, float]:
    """Return a pass's overhead in samples and its fixed seconds, from rows of `Speeds._pairs`.

    An empty pass takes pace × overhead + fixed. That line is drawn through the medians of the
    faster and the slower half, if they are far enough apart to tell. Otherwise all is overhead.
    """
    ordered = pairs[np.argsort(pairs[:, 0])]
    fixed = 0.0
    if len(pairs) >= _LEAST_PAIRS:
        (fast, short), (slow, long) = (
            np.median(half, axis=0) for half in np.array_split(ordered, 2)
        )
        if slow > 2 * fast:
            fixed = max(short - fast * max(long - short, 0) / (slow - fast), 0)
    overhead = np.median((pairs[:, 1] - fixed) / pairs[:, 0])
    return max(float(overhead), _LEAST_OVERHEAD), float(fixed)
