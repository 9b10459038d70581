"""The partition of least expected step time."""

from __future__ import annotations

import itertools

import numpy as np

from bcgc_mpi.planning.partition import Shares, round_blocks
from bcgc_mpi.planning.problem import Problem
from bcgc_mpi.planning.solve import solve_shares

_FEW_COORDINATES = 100


def optimal(problem: Problem) -> Shares:
    problem = problem.with_finite_mean()
    waits, weights = problem.sample
    shares = problem.named(solve_shares(waits, weights, problem.loads))
    if problem.parameters <= _FEW_COORDINATES:
        return _best_whole_sizes(problem, shares)
    # Softening spreads the blocks a little, which shows where a single one is best.
    alone = weights @ waits * problem.loads
    together = _mean_time(problem, np.array(list(shares.values())))
    return {problem.levels[alone.argmin()]: 1.0} if alone.min() <= together * 1.0002 else shares


def _mean_time(problem: Problem, shares: np.ndarray) -> float:
    waits, weights = problem.sample
    used = shares > 0
    return float(weights @ (waits[:, used] * np.cumsum(shares * problem.loads)[used]).max(axis=1))


def _best_whole_sizes(problem: Problem, shares: Shares) -> Shares:
    """With few coordinates rounding matters: move single ones while that helps."""
    rounded = {block.redundancy: block.size for block in round_blocks(shares, problem.parameters)}
    unit = np.eye(1, len(problem.levels))[0]
    singles = (np.roll(unit, shift) * problem.parameters for shift in range(len(unit)))
    start = np.array([rounded.get(level, 0.0) for level in problem.levels])
    sizes = min([start, *singles], key=lambda candidate: _mean_time(problem, candidate))
    least = _mean_time(problem, sizes)
    improved = True
    while improved:
        improved = False
        for source, shift in itertools.product(np.flatnonzero(sizes), (-2, -1, 1, 2)):
            if sizes[source] and 0 <= source + shift < len(sizes):
                moved = sizes - np.roll(unit, source) + np.roll(unit, source + shift)
                if (time := _mean_time(problem, moved)) < least:
                    sizes = moved
                    least = time
                    improved = True
    return problem.named(sizes / problem.parameters)
