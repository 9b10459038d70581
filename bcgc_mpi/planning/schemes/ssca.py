"""The paper's Algorithm 2: stochastic successive convex approximation, and its sampler."""

from __future__ import annotations

import numpy as np
import scipy

from bcgc_mpi.errors import InputError
from bcgc_mpi.planning.partition import Shares, project_onto_simplex
from bcgc_mpi.planning.problem import Problem
from bcgc_mpi.planning.stragglers import Continuous, Discrete, Drawn, fit_shifted_exponential

_ITERATIONS = 400
_SAMPLES = 2000


def _log_completions(slack: np.ndarray, left: int) -> np.ndarray:
    """log K(m, n) = log((m+2)/(n+m+1) · C(2n+m−1, n−1)): ways to fill the last n entries."""
    top = 2 * left + slack - 1
    ways = (
        scipy.special.gammaln(top + 1)
        - scipy.special.gammaln(left)
        - scipy.special.gammaln(top - left + 2)
    )
    return np.log((slack + 2) / (left + slack + 1)) + ways


def sample_counts(rng: np.random.Generator, workers: int, samples: int) -> np.ndarray:
    """Uniform draws from K̂(N): vectors k that sum to N, whose first n entries sum to at most n."""
    counts = np.zeros((samples, workers), int)
    slack = np.zeros(samples, int)
    for entry in range(workers - 1):
        # An entry k leaves the slack m+1−k, with a chance in proportion to its completions.
        logs = _log_completions(np.arange(slack.max() + 2), workers - entry - 1)
        running = np.logaddexp.accumulate(logs)
        after = np.searchsorted(running, running[slack + 1] + np.log1p(-rng.random(samples)))
        counts[:, entry] = slack + 1 - after
        slack = after
    counts[:, -1] = slack + 1
    return counts


def _slope(
    model: Continuous, shares: np.ndarray, deadline: float, counts: np.ndarray
) -> np.ndarray:
    """Return the direction of the mean of ∇g over `counts`, in units of the mean of g.

    g(x, k) is the chance that k_s workers lie between the thresholds of blocks s+1 and s.
    """
    loads = np.arange(1, len(shares) + 1)
    work = np.maximum(np.cumsum(shares * loads), 1e-12)
    between = np.maximum(np.diff(model.sf(deadline / work), append=1.0), 1e-30)
    factorials = scipy.special.gammaln(np.arange(len(shares) + 1) + 1)
    terms = scipy.special.softmax(counts @ np.log(between) - factorials[counts].sum(axis=1))
    pull = np.diff(terms @ counts / between, prepend=0.0)
    by_work = -pull * model.distribution.pdf(deadline / work) * deadline / work**2
    return loads * np.cumsum(by_work[::-1])[::-1]


def ssca(problem: Problem) -> Shares:
    """Starts from equal shares. It needs a density, so measured times are fitted first."""
    model = problem.stragglers
    workers = problem.workers
    if isinstance(model, Drawn):
        raise InputError(
            "ssca assumes workers that are independent and alike, and a function's times need not "
            "be. Use --scheme deadline."
        )
    if isinstance(model, Discrete):
        model = fit_shifted_exponential(model)
    assert isinstance(model, Continuous) and problem.deadline is not None
    rng = np.random.default_rng([problem.seed, 4])
    allowed = slice(problem.levels[0], problem.levels[-1] + 1)
    shares = np.zeros(workers)
    estimate = np.zeros(workers)
    shares[allowed] = 1 / len(shares[allowed])
    for iteration in range(1, _ITERATIONS + 1):
        slope = _slope(model, shares, problem.deadline, sample_counts(rng, workers, _SAMPLES))
        slope = slope[allowed] - slope[allowed].mean()
        # One rare k can outweigh a thousand iterations, so each slope is capped in length.
        slope /= max(float(np.linalg.norm(slope)), 1.0)
        sigma = iteration**-0.55
        gamma = (iteration + 3) ** -0.6
        estimate[allowed] = (1 - sigma) * estimate[allowed] + sigma * slope
        best = project_onto_simplex((shares + estimate * 2 / workers)[allowed])
        shares[allowed] = gamma * best + (1 - gamma) * shares[allowed]
    return dict(enumerate(shares.tolist()))
