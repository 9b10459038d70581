"""The step time of a balanced plan: its limit, its simulation, and DDP's for comparison."""

from __future__ import annotations

import math

import numpy as np

from bcgc_mpi.balanced.scheduling.routes import FORWARD, LAYERS, Route, relay_is_faster, route_of
from bcgc_mpi.balanced.scheduling.simulator import simulate_steps
from bcgc_mpi.balanced.scheduling.sizes import HEADROOM
from bcgc_mpi.balanced.scheduling.zones import Span, zones_of
from bcgc_mpi.options import DEFAULT_MICRO_BATCH
from bcgc_mpi.planning.costs import Costs
from bcgc_mpi.planning.plan import Plan, spans_held
from bcgc_mpi.planning.stragglers import Stragglers

#: Samples per worker and step, where the costs name no batch.
ASSUMED_SHARE = 128
#: The master's own time for each pass. It is charged once a latency shows that times are seconds.
MASTER_SECONDS = 3e-4
# A simulation has about this many workers times steps, after the steps in which it learns.
_EFFORT = 2000
_WARM_UP = 3


def _rows_held(plan: Plan, rows: int) -> list[list[Span]]:
    spans = (spans_held(plan, worker) for worker in range(plan.workers))
    return [[(round(rows * start), round(rows * stop)) for start, stop in held] for held in spans]


def sharing_limit(plan: Plan, times: np.ndarray) -> np.ndarray:
    """For each row of `times`: the step with the speeds known, and passes and messages free."""
    rows = 2**40
    with np.errstate(divide="ignore"):
        speeds = 1 / times
        limit = plan.workers / speeds.sum(axis=1)
        for zone in zones_of(rows, _rows_held(plan, rows)):
            subsets = plan.workers * zone.backlog / rows
            limit = np.maximum(limit, subsets / speeds[:, zone.holders].sum(axis=1))
    return limit


def route_taken(plan: Plan, costs: Costs, route: str) -> tuple[Route, str]:
    """Return the times of the route that weights and sums take, and its name."""
    link = (plan.parameters * costs.itemsize, plan.workers, costs.latency, costs.bandwidth)
    relayed = route == "relay" or (route == "auto" and relay_is_faster(*link))
    return route_of(*link, relayed), "relay" if relayed else "direct"


def simulated_steps(plan: Plan, stragglers: Stragglers, costs: Costs, route: str) -> np.ndarray:
    """Return step times under the real scheduler, on draws that it is not told of."""
    steps = _WARM_UP + min(max(_EFFORT // plan.workers, _WARM_UP), 200)
    times = plan.scale * stragglers.sample(np.random.default_rng(2**40), steps, plan.workers)
    rows = costs.batch_size or ASSUMED_SHARE * plan.workers
    share = rows / plan.workers

    def duration(step: int, worker: int, samples: int, start: float) -> float:
        return max(float(times[step, worker]) * (samples / share + costs.pass_overhead), 1e-300)

    seconds = simulate_steps(
        duration,
        steps,
        _rows_held(plan, rows),
        rows,
        largest=plan.micro_batch or min(int(HEADROOM * math.ceil(share)), DEFAULT_MICRO_BATCH),
        latency=costs.latency,
        handling=MASTER_SECONDS / 2 if costs.latency else 0.0,
        route=route_taken(plan, costs, route)[0],
    )
    return np.array(seconds[_WARM_UP:])


def ddp_time(plan: Plan, slowest: float, costs: Costs) -> float:
    """Return the slowest worker's one pass, and what its backward pass cannot hide of DDP's sums.

    Each layer's all-reduce begins once its gradient is there, and the one before has ended.
    """
    computing = slowest * (1 + costs.pass_overhead)
    length = plan.parameters * costs.itemsize * (1 - 1 / plan.workers) / LAYERS
    each = 2 * (length / costs.bandwidth + math.log2(plan.workers) * costs.latency)
    first_layer = computing * (FORWARD + (1 - FORWARD) / LAYERS)
    return max(computing + each, first_layer + LAYERS * each)
