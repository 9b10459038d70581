"""The step time with the costs that the paper leaves out: passes, messages and stale work."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.options import DEFAULT_MICRO_BATCH
from bcgc_mpi.planning.plan import Plan, codes_of

# Even one coordinate costs a forward pass: 35–60% of a whole gradient in small models.
_FORWARD_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Costs:
    """What the paper's model leaves out. Times are in the stragglers' unit.

    `pass_overhead` is a pass's fixed cost, as a share of a subset's time. Any message occupies the
    master's link for `latency`, and that link carries `bandwidth` bytes per time unit. With a
    `batch_size`, micro-batches and stale work are modelled too.
    """

    #: The fixed cost of a forward and backward pass, as a share of a subset's time.
    pass_overhead: float = 0.0
    #: How long any message occupies the master's link, apart from its bytes.
    latency: float = 0.0
    #: Bytes per time unit over the master's single link.
    bandwidth: float = math.inf
    #: Samples in a step. Without it, micro-batches and stale work are not modelled.
    batch_size: int | None = None
    #: Bytes per coordinate where the code does not need float64.
    itemsize: int = 4
    #: Where workers share cores: the time that one subset takes out of all the cores together.
    core_time: float = 0.0
    #: False prices coordinates singly, as the paper does.
    backpropagation: bool = True


def block_costs(plan: Plan, costs: Costs) -> tuple[np.ndarray, np.ndarray]:
    """Return each block's cost and its number of passes, for each worker (blocks × workers)."""
    codes = codes_of(plan)
    shares = plan.shares[:, None]
    loads = np.array([code.loads for code in codes])
    parts = np.array([[code.width] for code in codes])
    data = shares * loads
    depth = np.ones_like(shares)
    if plan.split != "samples":
        data = np.diff(np.maximum.accumulate(loads), axis=0, prepend=0)
        parts = np.maximum(np.diff(parts, axis=0, prepend=0), 1)
        unsent = np.cumsum(shares[::-1])[::-1, None]
        depth = _FORWARD_SHARE + (1 - _FORWARD_SHARE) * unsent
    passes = parts * np.ones_like(data)
    if costs.batch_size:
        samples = np.maximum(np.ceil(data / parts * costs.batch_size / plan.workers - 0.25), 1)
        data = parts * samples * plan.workers / costs.batch_size
        passes = parts * np.ceil(samples / (plan.micro_batch or DEFAULT_MICRO_BATCH))
    if not costs.backpropagation:
        return shares * loads, passes
    return depth * (data + costs.pass_overhead * passes), passes


def _decoded(plan: Plan, costs: Costs, ready: np.ndarray) -> np.ndarray:
    """Return when the last needed result has crossed the link, from when each is ready."""
    arrivals = []
    lengths = []
    for code, block, times in zip(codes_of(plan), plan.blocks, ready, strict=True):
        size = block.size if plan.split != "samples" else plan.parameters
        each = costs.latency + size * (8 if code.amplifies else costs.itemsize) / costs.bandwidth
        arrivals.append(code.arrivals(times))
        lengths.append(np.full(arrivals[-1].shape[1], each))
    times = np.hstack(arrivals)
    length = np.concatenate(lengths)
    if length.sum() == 0:
        return times.max(axis=1)
    order = np.argsort(-times, axis=1)
    return (np.take_along_axis(times, order, 1) + np.cumsum(length[order], axis=1)).max(axis=1)


def _handing_out(plan: Plan, costs: Costs) -> float:
    """Return the time that the master's link takes to send every worker the parameters."""
    return plan.workers * (costs.latency + plan.parameters * costs.itemsize / costs.bandwidth)


def simulate(plan: Plan, costs: Costs, times: np.ndarray) -> np.ndarray:
    """Return a coded step's time for each row of `times`; each follows the row above."""
    cost, passes = block_costs(plan, costs)
    done = np.cumsum(cost, axis=0)
    ready = done[:, None, :] * times
    step = _decoded(plan, costs, ready)
    with np.errstate(invalid="ignore"):
        reached = np.minimum(np.nan_to_num(step[:, None] / times), done[-1])
    if costs.batch_size and plan.levels != [0]:
        # A worker that is cut off starts the next step once its micro-batch has ended.
        block = np.minimum((reached > done[:, None, :]).sum(axis=0), len(done) - 1)
        workers = np.arange(plan.workers)
        left = (done[block, workers] - reached) % (cost / passes)[block, workers]
        late = left * np.where(np.isfinite(times), times, 0)
        ready = ready + np.roll(late, 1, axis=0)
        step = _decoded(plan, costs, ready)
        reached = reached + left
    step = np.maximum(step, costs.core_time * reached.sum(axis=1))
    return step + _handing_out(plan, costs)
