"""Fixed draws of the workers' slowness, for what no formula covers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bcgc_mpi.planning.stragglers import Stragglers


@dataclass(frozen=True)
class Draws:
    #: Rounds × workers.
    times: np.ndarray
    #: Each round's weight in a mean. They sum to 1.
    weights: np.ndarray


def draw(stragglers: Stragglers, workers: int, rounds: int, seed: int) -> Draws:
    rng = np.random.default_rng([seed, 2])
    if not stragglers.independent(workers):
        return Draws(stragglers.sample(rng, rounds, workers), np.full(rounds, 1 / rounds))
    # The slowest worker decides much of the mean, and most of it under a heavy tail. So its
    # quantile is stratified and its tail oversampled; the others are drawn below it.
    power = 2 if stragglers.tail_index > 2 else 6
    grid = rng.permutation(np.arange(rounds) + 0.5) / rounds
    slowest = -np.expm1(np.log1p(-(grid**power)) / workers)[:, None]
    chances = slowest + (1 - slowest) * (1 - rng.random((rounds, workers)))
    chances[np.arange(rounds), rng.integers(workers, size=rounds)] = slowest[:, 0]
    weights = grid ** (power - 1)
    return Draws(stragglers.isf(chances), weights / weights.sum())
