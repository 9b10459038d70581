"""From the workers' timings to a model of the cluster that the planner can draw from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.planning.draws import Draws
from bcgc_mpi.timing import Timing

_RECENT = 6
_UNEVEN = 0.08


def overhead_in_samples(timing: Timing) -> float | None:
    """A pass's fixed cost, from two passes of different sizes in one step and so at one speed."""
    if not timing.small or timing.large < 2 * timing.small:
        return None
    ratio = min(timing.small_seconds / timing.large_seconds, 0.95)
    return (ratio * timing.large - timing.small) / (1 - ratio)


def seconds_per_sample(
    rounds: Sequence[Mapping[int, Timing]], ranks: Sequence[int], overhead: float
) -> np.ndarray:
    """Rounds × workers, with NaN where a worker computed nothing. Those cut off count too."""
    table = np.full((len(rounds), len(ranks)), np.nan)
    for row, timings in zip(table, rounds, strict=True):
        for column, rank in enumerate(ranks):
            if timing := timings.get(rank):
                row[column] = timing.pace(overhead)
    return table


@dataclass(frozen=True)
class Speeds:
    """log T = a worker's lasting level + a residual, which all workers draw from one pool."""

    levels: np.ndarray
    residuals: np.ndarray
    #: How many of the latest rounds this rests on.
    rounds: int

    @classmethod
    def fit(cls, table: np.ndarray) -> Speeds:
        logs = np.ma.masked_invalid(np.log(table))
        if len(logs) >= 2 * _RECENT and _changed(logs[:-_RECENT], logs[-_RECENT:]):
            logs = logs[-_RECENT:]
        counts = logs.count(axis=0)
        # A worker that never got to a step's first pass is at least as slow as the slowest.
        means = logs.mean(axis=0).filled(logs.max())
        centre = float(np.median(means))
        noise = ((logs - means) ** 2).sum() / max(np.maximum(counts - 1, 0).sum(), 1)
        errors = noise / np.maximum(counts, 1)
        # Keep a worker's own level as far as chance cannot explain it: one may stand out alone.
        gaps = (means - centre) ** 2
        shared = max(float(np.mean(gaps - 1.5 * errors)), 0.0)
        trust = np.maximum(shared / (shared + errors + 1e-12), 1 - 9 * errors / (gaps + 1e-12))
        levels = centre + trust * (means - centre)
        return cls(levels, (logs - levels).compressed(), len(logs))

    def draws(self, rounds: int, samples: float) -> Draws:
        """The seconds that `samples` samples take."""
        picks = np.random.default_rng(6).choice(self.residuals, (rounds, len(self.levels)))
        return Draws(samples * np.exp(self.levels + picks), np.full(rounds, 1 / rounds))

    def capacities(self) -> tuple[float, ...]:
        if self.levels.std() < _UNEVEN:
            return ()
        return tuple(np.exp(self.levels.min() - self.levels).clip(1e-3).round(3).tolist())


def _changed(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a worker's level, or the spread of all, is no longer what it was."""
    old, new = before.mean(axis=0), after.mean(axis=0)
    low, high = sorted(((before - old).std(), (after - new).std()))
    chance = 4.5 * high * np.sqrt(1 / len(before) + 1 / len(after))
    return bool(np.abs(new - old).max() > max(chance, 0.4) or high > max(3 * low, 0.2))
