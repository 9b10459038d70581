"""Optimises the work W_b at which each block is sent, over fixed draws.

A step takes max_b waits_b · W_b, and the shares sum to Σ W_b · (1/load_b − 1/load_(b+1)). Both
are homogeneous in W, so their ratio is minimised over log W with no constraint. The maximum is
softened to a p-norm, which is sharpened in stages.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from bcgc_mpi.planning.partition import shares_from_work

_FINE = (16.0, 64.0, 400.0)
ROUGH = (40.0,)


def solve_shares(
    waits: np.ndarray,
    weights: np.ndarray,
    loads: np.ndarray,
    deadline: float | None = None,
    sharpness: Sequence[float] = _FINE,
) -> np.ndarray:
    """The shares that minimise the mean step time or, given a deadline, the chance to miss it."""
    if len(loads) == 1:
        return np.ones(1)
    logs = np.ascontiguousarray(np.log(np.clip(waits, 1e-200, 1e200)).T)
    centre = float(np.median(logs[-1]))
    logs = (logs - centre).astype(np.float32)
    prices = -np.diff(1 / loads, append=0.0)
    target = None if deadline is None else float(np.log(deadline)) - centre
    # The curvature along a level grows with its part of the budget; this evens that out.
    start = -np.median(logs, axis=1).astype(float)
    start = np.maximum(start, start.max() - np.log(loads[-1] / loads[0]) - 5)
    stretch = 1 / np.sqrt(scipy.special.softmax(start + np.log(prices)) + 0.05 / len(loads))

    def objective(point: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        log_work = point * stretch
        budget = log_work + np.log(prices)
        total = np.logaddexp.reduce(budget)
        terms = logs + (log_work - total).astype(np.float32)[:, None]
        peak = terms.max(axis=0)
        terms -= peak
        terms *= power
        np.exp(np.maximum(terms, -30, out=terms), out=terms)
        sums = terms.sum(axis=0)
        log_time = peak.astype(float) + np.log(sums) / power
        if target is None:
            pull = weights * np.exp(log_time - log_time.max())
            value = np.log(pull.sum()) + log_time.max()
            pull = pull / pull.sum()
        else:
            met = scipy.special.expit((target - log_time) * power / 2)
            chance = weights @ met + 1e-300
            value = -np.log(chance)
            pull = weights * met * (1 - met) * (power / 2) / chance
        slope = terms @ (pull / sums).astype(np.float32) - pull.sum() * np.exp(budget - total)
        return float(value), slope * stretch

    point = start / stretch
    limits = {"maxfun": 80, "maxiter": 60, "ftol": 1e-5 if sharpness is ROUGH else 1e-8}
    for power in sharpness:
        point = scipy.optimize.minimize(
            objective, point, (power,), "L-BFGS-B", jac=True, options=limits
        ).x
    log_work = point * stretch
    shares = shares_from_work(np.exp(log_work - log_work.max()), loads)
    return _without_crumbs(shares)


def _without_crumbs(shares: np.ndarray) -> np.ndarray:
    """Softening leaves tiny blocks, each of which would cost a message."""
    shares = np.where(shares < 0.002 / len(shares), 0.0, shares)
    return shares / shares.sum()


def spread(count: int, most: int) -> list[int]:
    """At most `most` indices below `count`: dense near both ends, where the waits change fast."""
    if count <= most:
        return list(range(count))
    ends = np.geomspace(1, count / 2, most // 2).round().astype(int) - 1
    return sorted({*ends.tolist(), *(count - 1 - ends).tolist()})


def choose_support(
    candidates: Sequence[int], most: int, cost: Callable[[tuple[int, ...]], float], gain: float
) -> tuple[int, ...]:
    """Up to `most` candidates of low cost: add or swap one while that saves the share `gain`."""
    seen: dict[tuple[int, ...], float] = {}

    def best_of(supports: list[set[int]]) -> tuple[int, ...]:
        keys = [tuple(sorted(support)) for support in supports]
        seen.update({key: cost(key) for key in keys if key not in seen})
        return min(keys, key=seen.__getitem__)

    chosen = best_of([{candidate} for candidate in candidates])
    while True:
        taken = set(chosen)
        free = [candidate for candidate in candidates if candidate not in taken]
        added = [taken | {new} for new in free] if len(taken) < most else []
        better = best_of([taken, *added])
        if seen[better] >= seen[chosen] * (1 - gain):
            nearby = {old: sorted(free, key=functools.partial(_distance, old))[:4] for old in taken}
            swapped = [taken - {old} | {new} for old in taken for new in nearby[old]]
            better = best_of([taken, *swapped])
        if seen[better] >= seen[chosen] * (1 - gain):
            return chosen
        chosen = better


def _distance(ours: int, other: int) -> int:
    return abs(ours - other)
