"""The paper's Algorithm 1: stochastic projected subgradient."""

from __future__ import annotations

import numpy as np

from bcgc_mpi.coded import codes as coding
from bcgc_mpi.planning.partition import Shares, project_onto_simplex
from bcgc_mpi.planning.problem import Problem

_ITERATIONS = 3000
_DRAWS = 100


def subgradient(problem: Problem) -> Shares:
    """Starts from equal shares. The steps diminish as the paper requires, by i^−0.6."""
    problem = problem.with_finite_mean()
    count = len(problem.levels)
    shares = np.full(count, 1 / count)
    if count == 1:
        return problem.named(shares)
    rng = np.random.default_rng([problem.seed, 3])
    size = None
    for iteration in range(_ITERATIONS):
        times = problem.stragglers.sample(rng, _DRAWS, problem.workers)
        waits = coding.waits(problem.code, times, problem.levels)
        last = (waits * np.cumsum(shares * problem.loads)).argmax(axis=1)
        by_work = np.bincount(last, waits[np.arange(_DRAWS), last], count) / _DRAWS
        slope = problem.loads * np.cumsum(by_work[::-1])[::-1]
        size = size or 1 / (count * float(slope @ shares))
        shares = project_onto_simplex(shares - size * (1 + iteration) ** -0.6 * slope)
    return problem.named(shares)
