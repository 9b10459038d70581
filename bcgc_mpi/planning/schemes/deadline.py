"""The partition that is likeliest to meet a deadline. Not convex, so it has several starts."""

from __future__ import annotations

import numpy as np
import scipy

from bcgc_mpi.planning.exact import completion_and_slope
from bcgc_mpi.planning.partition import Shares
from bcgc_mpi.planning.problem import Problem
from bcgc_mpi.planning.schemes.baselines import single_block
from bcgc_mpi.planning.schemes.closed_form import large_deadline, mean_times
from bcgc_mpi.planning.solve import solve_shares
from bcgc_mpi.planning.stragglers import Continuous

_MOST_EXACT_LEVELS = 120


def deadline(problem: Problem) -> Shares:
    assert problem.deadline is not None
    on_draws = solve_shares(*problem.sample, problem.loads, problem.deadline)
    starts = [
        problem.named(on_draws),
        single_block(problem),
        large_deadline(problem),
        mean_times(problem),
    ]
    model = problem.stragglers
    smooth = isinstance(model, Continuous) and problem.code.threshold
    if smooth and 1 < len(problem.levels) <= _MOST_EXACT_LEVELS:
        starts += [_climb(problem, start) for start in starts]
    return problem.best(starts)


def _climb(problem: Problem, start: Shares) -> Shares:
    """SLSQP on the log-odds of the exact probability, which keeps a slope near 0 and near 1."""
    model = problem.stragglers
    limit = problem.deadline
    assert isinstance(model, Continuous) and limit is not None

    def objective(shares: np.ndarray) -> tuple[float, np.ndarray]:
        work = np.cumsum(np.maximum(shares, 0) * problem.loads)
        met, by_work = completion_and_slope(model, problem.workers, problem.levels, work, limit)
        met, missed = met + 1e-100, max(1 - met, 0) + 1e-10
        slope = problem.loads * np.cumsum(by_work[::-1])[::-1]
        return np.log(missed / met) / problem.workers, -slope / (met * missed * problem.workers)

    count = len(problem.levels)
    result = scipy.optimize.minimize(
        objective,
        0.98 * np.array([start.get(level, 0.0) for level in problem.levels]) + 0.02 / count,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=scipy.optimize.LinearConstraint(np.ones(count), 1, 1),
        options={"maxiter": 150, "ftol": 1e-9},
    )
    shares = np.where(result.x > 1e-7, result.x, 0.0)
    return problem.named(shares / shares.sum()) if shares.any() else start
