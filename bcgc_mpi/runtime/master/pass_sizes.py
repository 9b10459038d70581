"""How many samples a pass may have."""

from __future__ import annotations

import math

from bcgc_mpi.files import log
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.planning.costs import DEFAULT_MICRO_BATCH
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.master.peers import Peer

# With no graph to keep, so many times the samples fit. Before any training, so many are assumed to.
_WITHOUT_GRAPH, _ASSUMED_TO_FIT = 4, 16


class PassSizes:
    """The largest pass of each kind of step, which shrinks when a worker runs out of memory."""

    def __init__(self, chosen: int | None, workers: int) -> None:
        """`chosen` is the user's --micro-batch."""
        self._chosen = chosen
        self._workers = workers
        #: The most samples that fit: on each rank that has run out of memory, and on all ranks.
        self._fits_on: dict[int, int] = {}
        self._fits = math.inf
        self._trained = 0

    def coded(self, plan: Plan) -> int:
        """Workers that share data must cut it alike, so the smallest memory counts for all."""
        return int(min(self._chosen or plan.micro_batch or DEFAULT_MICRO_BATCH, self._fits))

    def balanced(self, plan: Plan, rows: int) -> int:
        """Return the usual size of a pass. By default it fits wherever one of DDP's does."""
        # A fixed share of the data has a few rows more or less than an even share of the batch.
        even = math.ceil(rows / self._workers) if plan.on_demand else rows
        return self._chosen or plan.micro_batch or min(even, DEFAULT_MICRO_BATCH)

    def of(self, plan: Plan, batch: Batch) -> int:
        """The largest pass of a balanced step or an evaluation, in samples."""
        size = batch.cuts.size
        if batch.cuts.whole:
            return size
        if batch.call.gradient:
            self._trained = max(self._trained, largest := self.balanced(plan, size))
            return largest
        fitting = self._chosen or _WITHOUT_GRAPH * (self._trained or _ASSUMED_TO_FIT)
        return min(math.ceil(size / self._workers), fitting)

    def are_even_shares(self, plan: Plan, batch: Batch) -> bool:
        """Return whether passes have the default size, which no setting or memory has limited."""
        limited = self._chosen or plan.micro_batch or self._fits < math.inf
        small = self.of(plan, batch) < DEFAULT_MICRO_BATCH
        return batch.call.gradient and plan.on_demand and small and not limited

    def out_of_memory(self, peer: Peer, samples: int) -> bool:
        """True if passes must now be smaller than they were."""
        if self._fits == math.inf:
            log.warning(
                "A pass of %d samples ran out of memory on %s. Passes are halved until they fit; "
                "--micro-batch sets their size from the start.",
                *(samples, peer),
            )
        half = samples // 2
        smaller = half < self._fits
        self._fits = min(self._fits, half)
        self._fits_on[peer.rank] = min(self._fits_on.get(peer.rank, half), half)
        return smaller

    def fitting(self, peer: Peer) -> int | None:
        """Return the most samples that fit on this worker, or None if all have so far."""
        return self._fits_on.get(peer.rank)
