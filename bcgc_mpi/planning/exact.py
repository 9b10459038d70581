"""The exact law of the step time, for independent workers and a code that needs N−s results.

τ ≤ t exactly when, for each block, at most s workers have T above t / W_s. The thresholds fall
from block to block, so the number of workers above them only grows, and its distribution can be
carried along. The workers are counted as a Poisson process conditioned on N points: a step is
then a convolution with a short kernel, and every term is positive.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from bcgc_mpi.planning.stragglers import Continuous, Discrete, Stragglers

_MOST_JUMP_WORK = 2e8


def _poisson(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.exp(scipy.special.xlogy(counts, means) - means - scipy.special.gammaln(counts + 1))


def _kernel_length(mean: float, most: int) -> int:
    return min(int(mean + 9 * np.sqrt(mean) + 14), most)


def _all_within(workers: int, levels: Sequence[int], above: np.ndarray) -> np.ndarray:
    """P(no block is late), from each block's chance that a worker is late (cases × blocks)."""
    gains = workers * np.maximum(np.diff(above, prepend=0.0, axis=1), 0)
    state = np.ones((len(above), 1))
    for block, level in enumerate(levels):
        length = _kernel_length(gains[:, block].max(), level + 1)
        kernel = _poisson(np.arange(length)[::-1], gains[:, block, None])
        padded = np.zeros((len(above), level + length))
        padded[:, length - 1 : length - 1 + state.shape[1]] = state
        state = np.einsum("cjk,ck->cj", sliding_window_view(padded, length, axis=1), kernel)
    rest = _poisson(workers - np.arange(state.shape[1]), workers * (1 - above[:, -1:]))
    return (state * rest).sum(axis=1) / _poisson(np.array(workers), np.array(workers))


def late_chance(
    stragglers: Stragglers, workers: int, levels: Sequence[int], work: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """P(τ > t) for each t of `times`, when block `levels[i]` is sent after `work[i]`."""
    above = stragglers.sf(times[:, None] / work)
    alone = scipy.special.bdtrc(np.asarray(levels), workers, above)
    # In the far tail 1 − P has no digits left, and the sum over the blocks is the better value.
    chance = np.minimum(alone.sum(axis=1), 1.0)
    unsettled = np.flatnonzero((chance > 1e-10) & (alone.max(axis=1) < 1))
    for cases in np.array_split(unsettled, len(unsettled) * workers // 20_000 + 1):
        if len(cases) and len(levels) > 1:
            chance[cases] = 1 - _all_within(workers, levels, above[cases])
    return np.clip(chance, 0, 1)


def completion_and_slope(
    stragglers: Continuous, workers: int, levels: Sequence[int], work: np.ndarray, deadline: float
) -> tuple[float, np.ndarray]:
    """P(τ ≤ deadline) and its derivative by each block's work, in one pass each way."""
    work = np.maximum(work, 1e-12)
    above = stragglers.sf(deadline / work)
    gains = workers * np.maximum(np.diff(above, prepend=0.0), 0)
    counts = np.arange(workers + 1)
    kernels = _poisson(counts, gains[:, None])
    state = np.ones(1)
    at_limit = np.zeros(len(levels))
    for block, level in enumerate(levels):
        state = np.convolve(state, kernels[block])[: level + 1]
        at_limit[block] = state[level]
    ahead = _poisson(workers - counts, workers * (1 - above[-1]))
    ahead /= _poisson(np.array(workers), np.array(workers))
    for block, level in reversed(list(enumerate(levels))):
        # A lower threshold matters only where exactly s workers were already above it.
        at_limit[block] *= ahead[level + 1]
        ahead[level + 1 :] = 0
        ahead = np.convolve(ahead[::-1], kernels[block])[: workers + 1][::-1]
    density = stragglers.distribution.pdf(deadline / work)
    return float(ahead[0]), -workers * at_limit * density * deadline / work**2


def mean_step_time(
    stragglers: Stragglers, workers: int, levels: Sequence[int], work: np.ndarray
) -> float:
    """E[τ] = ∫ P(τ > t) dt, where it is finite."""
    if isinstance(stragglers, Discrete):
        jumps = np.unique(np.append(np.outer(stragglers.values, work), 0.0))
        most = max(int(_MOST_JUMP_WORK / (workers * len(levels) * 20)), 400)
        if len(jumps) > most:  # Thin the jumps, but keep the sparse tail's wide gaps resolved.
            by_rank = jumps[np.linspace(0, len(jumps) - 1, most // 2).astype(int)]
            jumps = np.union1d(by_rank, np.geomspace(jumps[1], jumps[-1], most // 2))
        middles = (jumps[1:] + jumps[:-1]) / 2
        return float(np.diff(jumps) @ late_chance(stragglers, workers, levels, work, middles))
    # τ is at least each block's own time, so their quantiles show where the law changes.
    tails = 10.0 ** -np.array([1.5, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45, 70, 100, 150, 200])
    chances = np.concatenate([[1 - 1e-9, 0.9999, 0.99, 0.9, 0.7, 0.5, 0.3, 0.1], tails])
    late = np.asarray(levels) + 1
    with np.errstate(all="ignore"):
        quantiles = stragglers.isf(
            scipy.special.betaincinv(late, workers + 1 - late, chances[:, None])
        )
        knots = np.log(np.fmax.reduce(quantiles * work, axis=1))
    knots = np.unique(knots[np.abs(knots) < 600])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(knots)[:, None] / 2
    times = np.exp(knots[:-1, None] + half * (nodes + 1)).ravel()
    heights = late_chance(stragglers, workers, levels, work, times)
    return float(np.exp(knots[0]) + (half * weights).ravel() @ (times * heights))


def order_means(stragglers: Continuous, workers: int, power: int) -> np.ndarray:
    """E[T_(N−s)^power] for each s and a power of ±1, integrated over the quantile's logit.

    The paper's exponential integrals for E[1/T_(k)] cancel in float64 from N = 30 on.
    """
    grid = np.linspace(-6.2, 6.2, 300 + 60 * int(np.sqrt(workers)))
    logit = np.sinh(grid)
    law = stragglers.distribution
    late = np.arange(workers) + 1.0
    with np.errstate(all="ignore"):
        times = np.where(
            logit < 0, law.isf(scipy.special.expit(logit)), law.ppf(scipy.special.expit(-logit))
        )
        values = np.nan_to_num(times**power, nan=0.0, posinf=0.0) * np.cosh(grid)
        # With a density near t^(b−1) at 0, E[1/T_(k)] is finite only for k·b > 1.
        low_index = np.log(1e4) / np.diff(np.log(law.ppf([1e-12, 1e-8])))[0]
    logs = scipy.special.log_expit(logit), scipy.special.log_expit(-logit)
    means = np.empty(workers)
    for level, count in enumerate(late):
        rest = workers + 1 - count
        density = np.exp(count * logs[0] + rest * logs[1] - scipy.special.betaln(count, rest))
        means[level] = density @ values * (grid[1] - grid[0])
    if power > 0:
        means[late * stragglers.tail_index <= 1.001] = np.inf
    elif law.support()[0] == 0:
        means[late[::-1] * low_index <= 1.001] = np.inf
    return means
