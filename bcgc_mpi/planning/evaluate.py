"""The paper's step-time model: τ = scale · max over the blocks of T_(N−s) · W_s."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bcgc_mpi.coded.codes import CODES, waits
from bcgc_mpi.errors import InputError
from bcgc_mpi.planning import exact
from bcgc_mpi.planning.balanced import sharing_limit
from bcgc_mpi.planning.draws import Draws, draw
from bcgc_mpi.planning.partition import to_partition
from bcgc_mpi.planning.plan import Plan, codes_of, has_even_loads, spares_of
from bcgc_mpi.planning.stragglers import ShiftedExponential, Stragglers, stragglers_of


def work_done(plan: Plan) -> np.ndarray:
    """W: the work done when each block is sent (blocks × workers), in passes over a subset."""
    return np.cumsum(plan.shares[:, None] * [code.loads for code in codes_of(plan)], axis=0)


def step_time(plan: Plan, times: ArrayLike) -> np.ndarray:
    """τ for the workers' slowness `times`: one value each, or a row of them per step.

    For a balanced plan it is the limit of perfect sharing among the workers that hold the data.
    """
    slowness = np.asarray(times, dtype=float)
    if slowness.shape[-1:] != (plan.workers,):
        raise InputError(f"The plan needs a time for each of its {plan.workers} workers.")
    rows = slowness.reshape(-1, plan.workers)
    work = work_done(plan)
    if plan.on_demand:
        decoded = sharing_limit(plan, rows)[:, None]
    elif plan.capacities or plan.matrices:
        pairs = zip(codes_of(plan), np.maximum(work[:, None, :], 1e-300) * rows, strict=True)
        decoded = np.stack(
            [code.arrivals(finishes).max(axis=1) for code, finishes in pairs], axis=1
        )
    else:
        decoded = waits(CODES[plan.code], rows, plan.levels) * work[:, 0]
    return plan.scale * decoded.max(axis=1).reshape(slowness.shape[:-1])


def coordinate_step_time(redundancies: ArrayLike, times: ArrayLike, scale: float = 1.0) -> float:
    """τ for any vector s of per-coordinate redundancies, computed in the order given."""
    levels = np.asarray(redundancies)
    slowness = np.sort(np.asarray(times, dtype=float))
    to_partition(levels, len(slowness))  # Checks their range.
    return scale * float(np.max(slowness[::-1][levels] * np.cumsum(levels + 1) / len(levels)))


def scoring_draws(stragglers: Stragglers, workers: int) -> Draws:
    """Draws that no solver has seen, the same for every plan."""
    return draw(stragglers, workers, min(200_000, 4_000_000 // workers), seed=2**40)


def is_exact(plan: Plan, stragglers: Stragglers) -> bool:
    threshold = plan.code != "repetition" or plan.levels == [0]
    return threshold and has_even_loads(plan) and stragglers.independent(plan.workers)


def has_finite_mean(stragglers: Stragglers, workers: int, redundancy: int) -> bool:
    """A block waits on the fastest of s+1 workers, whose tail index is s+1 times a worker's."""
    return (redundancy + 1) * stragglers.tail_index > 1.001 or not stragglers.independent(workers)


def expected_runtime(plan: Plan, stragglers: Any) -> float:
    """E[τ]: exact for the cyclic code with independent workers, else over fixed draws."""
    model = stragglers_of(stragglers, plan.workers)
    if not has_finite_mean(model, plan.workers, spares_of(plan)):
        return math.inf
    if is_exact(plan, model):
        work = work_done(plan)[:, 0]
        return plan.scale * exact.mean_step_time(model, plan.workers, plan.levels, work)
    draws = scoring_draws(model, plan.workers)
    return float(draws.weights @ step_time(plan, draws.times))


def completion_probability(plan: Plan, stragglers: Any, deadline: float) -> float:
    """P(τ ≤ deadline), exact in the same cases as `expected_runtime`."""
    model = stragglers_of(stragglers, plan.workers)
    if is_exact(plan, model):
        work = work_done(plan)[:, 0]
        times = np.array([deadline / plan.scale])
        return float(1 - exact.late_chance(model, plan.workers, plan.levels, work, times)[0])
    draws = scoring_draws(model, plan.workers)
    return min(float(draws.weights @ (step_time(plan, draws.times) <= deadline)), 1.0)


def runtime_limit(workers: int, stragglers: Any) -> float:
    """E[N / Σ 1/T_n] at scale 1: perfect load sharing with the speeds known in advance."""
    model = stragglers_of(stragglers, workers)
    if not has_finite_mean(model, workers, workers - 1):
        return math.inf
    draws = scoring_draws(model, workers)
    with np.errstate(divide="ignore"):
        return float(draws.weights @ (workers / (1 / draws.times).sum(axis=1)))


def failure_asymptote(plan: Plan, stragglers: Any, deadline: float) -> float:
    """Return what 1 − P(τ ≤ deadline) tends to for large deadlines.

    It is Σ C(N, s+1)·exp(−μ(s+1)(deadline/(scale·W_s) − t0)) over the blocks that decay slowest.
    """
    model = stragglers_of(stragglers, plan.workers)
    if not isinstance(model, ShiftedExponential) or not is_exact(plan, model):
        raise InputError("The asymptote holds for shifted-exp stragglers and the cyclic code only.")
    late = np.array(plan.levels) + 1
    rates = late / (plan.scale * work_done(plan)[:, 0])
    slowest = np.isclose(rates, rates.min(), rtol=1e-9, atol=0)
    logs = [math.log(math.comb(plan.workers, count)) for count in late[slowest]]
    return float(np.exp(logs + model.mu * (model.t0 * late - rates * deadline)[slowest]).sum())
