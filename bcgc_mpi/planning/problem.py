"""The problem that a scheme solves."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.coded.codes import waits
from bcgc_mpi.planning.codes import NamedCode
from bcgc_mpi.planning.draws import draw
from bcgc_mpi.planning.evaluate import completion_probability, expected_runtime, has_finite_mean
from bcgc_mpi.planning.partition import Shares, round_blocks, shares_from_work
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.planning.stragglers import Stragglers


@dataclass(frozen=True)
class Problem:
    stragglers: Stragglers
    workers: int
    parameters: int
    code: NamedCode
    #: The redundancies that the code offers and the bounds allow, rising.
    levels: tuple[int, ...]
    #: At scale 1.
    deadline: float | None = None
    seed: int = 0

    def restricted(self, levels: Sequence[int]) -> Problem:
        return dataclasses.replace(self, levels=tuple(levels))

    def with_finite_mean(self) -> Problem:
        """Without the levels that make E[τ] infinite. If all do, the safest alone is left."""
        waits_ends = np.isfinite(self.sample[0]).all(axis=0)
        levels = [
            level
            for level, ends in zip(self.levels, waits_ends, strict=True)
            if ends and has_finite_mean(self.stragglers, self.workers, level)
        ]
        return (
            self if len(levels) == len(self.levels) else self.restricted(levels or self.levels[-1:])
        )

    @functools.cached_property
    def loads(self) -> np.ndarray:
        return np.array([self.code.build(self.workers, s).loads.max() for s in self.levels])

    @functools.cached_property
    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The slowness that decides each level in fixed draws (draws × levels), and weights."""
        rounds = min(30_000, 8_000_000 // self.workers)
        draws = draw(self.stragglers, self.workers, rounds, self.seed)
        return waits(self.code, draws.times, self.levels), draws.weights

    def named(self, shares: np.ndarray) -> Shares:
        return dict(zip(self.levels, shares.tolist(), strict=True))

    def from_work(self, work: np.ndarray) -> Shares:
        return self.named(shares_from_work(work, self.loads))

    def plan(self, shares: Shares) -> Plan:
        blocks = round_blocks(shares, self.parameters)
        return self.code.plan(self.workers, blocks, parameters=self.parameters)

    def best(self, candidates: Sequence[Shares]) -> Shares:
        """The likeliest to meet the deadline, if there is one; then the fastest on average."""
        plans = [self.plan(shares) for shares in candidates]
        chosen = list(range(len(plans)))
        if self.deadline is not None:
            chances = [completion_probability(p, self.stragglers, self.deadline) for p in plans]
            chosen = [index for index in chosen if chances[index] >= max(chances) - 1e-12]
        if len(chosen) > 1:
            # Among infinite means, the plan with the most redundancy finishes most often.
            chosen.sort(
                key=lambda i: (expected_runtime(plans[i], self.stragglers), -plans[i].levels[0])
            )
        return candidates[chosen[0]]
