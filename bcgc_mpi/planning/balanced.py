"""The step time of a balanced plan: its limit, its simulation, and DDP's for comparison."""

from __future__ import annotations

import math

import numpy as np

from bcgc_mpi.balancing.routes import direct_seconds, relay_is_faster, relayed_seconds
from bcgc_mpi.balancing.simulator import simulate_steps
from bcgc_mpi.balancing.zones import Span, zones_of
from bcgc_mpi.planning.costs import DEFAULT_MICRO_BATCH, Costs
from bcgc_mpi.planning.plan import Plan, spans_held
from bcgc_mpi.planning.stragglers import Stragglers

#: Samples per worker and step, where the costs name no batch.
ASSUMED_SHARE = 128
#: The master's own time for each pass. It is charged once a latency shows that times are seconds.
MASTER_SECONDS = 3e-4
# A simulation has about this many workers times steps, after the steps in which it learns.
_EFFORT, _WARM_UP = 2000, 3


def _rows_held(plan: Plan, rows: int) -> list[list[Span]]:
    spans = (spans_held(plan, worker) for worker in range(plan.workers))
    return [[(round(rows * start), round(rows * stop)) for start, stop in own] for own in spans]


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


def transfer_time(plan: Plan, costs: Costs, route: str) -> tuple[float, str]:
    """The time for the weights to go out and the sums to come back, and the route taken."""
    link = (plan.parameters * costs.itemsize, plan.workers, costs.latency, costs.bandwidth)
    if route == "relay" or (route == "auto" and relay_is_faster(*link)):
        return 2 * relayed_seconds(*link), "relay"
    return 2 * direct_seconds(*link), "direct"


def _covering_times(plan: Plan, stragglers: Stragglers, costs: Costs, pause: float) -> list[float]:
    steps = _WARM_UP + min(max(_EFFORT // plan.workers, _WARM_UP), 200)
    times = plan.scale * stragglers.sample(np.random.default_rng(2**40), steps, plan.workers)
    rows = costs.batch_size or ASSUMED_SHARE * plan.workers
    share = rows / plan.workers

    def duration(step: int, worker: int, samples: int, start: float) -> float:
        return max(float(times[step, worker]) * (samples / share + costs.pass_overhead), 1e-300)

    largest = plan.micro_batch or min(math.ceil(share), DEFAULT_MICRO_BATCH)
    held = _rows_held(plan, rows)
    link = (costs.latency, pause, MASTER_SECONDS / 2 if costs.latency else 0.0)
    return simulate_steps(duration, steps, held, rows, largest, *link)[_WARM_UP:]


def simulated_steps(plan: Plan, stragglers: Stragglers, costs: Costs, route: str) -> np.ndarray:
    """Step times under the real scheduler, on draws that it is not told of."""
    moving = transfer_time(plan, costs, route)[0]
    return np.array(_covering_times(plan, stragglers, costs, moving)) + moving


def ddp_time(plan: Plan, slowest: float, costs: Costs) -> float:
    """The slowest worker's one pass, and then an all-reduce that overlaps nothing."""
    length = plan.parameters * costs.itemsize * (1 - 1 / plan.workers)
    reduce = 2 * (length / costs.bandwidth + math.log2(plan.workers) * costs.latency)
    return slowest * (1 + costs.pass_overhead) + reduce
