"""A coded plan as each worker's task: which parts of the data it computes, with which weights."""

from __future__ import annotations

from bcgc_mpi.gradients.task import BlockTask
from bcgc_mpi.planning.evaluate import work_done
from bcgc_mpi.planning.plan import Plan, codes_of


def blocks_of(plan: Plan, worker: int | None) -> tuple[BlockTask, ...]:
    """For None, the task of computing everything once."""
    blocks = []
    for block, code, work in zip(plan.blocks, codes_of(plan), work_done(plan), strict=True):
        if worker is None:
            weights = dict.fromkeys(range(len(code.edges) - 1), 1.0)
        else:
            weights = dict(zip(code.parts(worker), code.row(worker).tolist(), strict=True))
        own = float(work[worker or 0])
        blocks.append(BlockTask(block.size, code.edges, weights, code.amplifies, own))
    return tuple(blocks)
