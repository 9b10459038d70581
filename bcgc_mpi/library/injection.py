"""Slowdowns drawn from the seed alone, so that all schemes meet the same stragglers."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bcgc_mpi.options import PAPER_STRAGGLERS, Options
from bcgc_mpi.planning.evaluate import step_time
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.planning.stragglers import Stragglers, parse_stragglers


class Injection:
    """Says by how much each worker is to be slowed down on purpose in each step."""

    def __init__(self, options: Options, stragglers: Stragglers | None, workers: int) -> None:
        self._options = options
        self._workers = workers
        self.stragglers = stragglers or parse_stragglers(PAPER_STRAGGLERS)
        self._factor = options.pass_seconds if options.inject == "paper" else options.slowdown
        #: Where most workers never answer, the unit is the time of those that do.
        self.unit = self.stragglers.median
        if self.unit == math.inf:
            self.unit = float(self.stragglers.isf(np.array(1.0)))

    def delays(self, step: int, seats: Sequence[int]) -> np.ndarray:
        """Return for each of these seats --pass-seconds or --slowdown, times r = T / median(T)."""
        times = self.stragglers.at_step(
            self._options.seed, step, max(self._workers, max(seats) + 1)
        )
        ratios = times[np.array(seats)] / self.unit
        if np.isinf(ratios).all():  # Such a step would never end.
            ratios[:] = 1
        return self._factor * ratios

    def predicted(self, plan: Plan, delays: np.ndarray, cpu_per_subset: float) -> float:
        """Return τ for a step's draws, or its mean over several. Nothing is decided by it."""
        seconds = float(step_time(plan, delays).mean()) / plan.scale
        return seconds if self._options.inject == "paper" else seconds * cpu_per_subset
