"""The worker's half of block coordinate gradient coding. The other is `master/coded/step.py`.

It computes the blocks in the order of rising redundancy. A block's coded partial derivatives are
the sum of its passes, each weighted as the code says, and leave as soon as they are complete.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

from bcgc_mpi.gradients.batch import Piece
from bcgc_mpi.gradients.sums import Sum, add_to_each
from bcgc_mpi.gradients.task import schedule
from bcgc_mpi.runtime.protocol import Outputs
from bcgc_mpi.runtime.transport.buffers import Buffer, Pool
from bcgc_mpi.runtime.worker.connection import Connection, Dropped
from bcgc_mpi.runtime.worker.outbox import Outbox
from bcgc_mpi.runtime.worker.passes import Passes
from bcgc_mpi.samples.cuts import Cuts
from bcgc_mpi.samples.ring import Ring


class _Pass(NamedTuple):
    """A pass of a coded step, with the blocks that it is added to."""

    piece: Piece
    #: Its weight in each block that it feeds, and the tensors whose gradients those need.
    weights: dict[int, float]
    needed: set[int]


class CodedWorker:
    """Computes this worker's coded blocks in each step, under one setup."""

    def __init__(self, master: Connection, passes: Passes) -> None:
        self._master, self._passes, self._task = master, passes, passes.assignment.task
        self._slots = passes.replica.layout.slots(self._task)
        self._pool = Pool(passes.replica.host_bytes)
        self._open: dict[int, tuple[Buffer, Sum]] = {}

    def step(self, cuts: Cuts | None, carried: Piece | None, arrived: float) -> None:
        """Raises `Dropped` if the master has decoded the gradient before this worker is done."""
        blocks, passes = self._schedule(cuts, carried) if cuts else self._whole, self._passes
        for one in itertools.chain(*blocks) if passes.assignment.loaders else ():
            passes.load_ahead(one.piece)
        size = cuts.size if cuts else self._task.samples
        outbox = Outbox(self._master, passes, self._pool, arrived, size)
        try:
            for block, due in enumerate(blocks):
                outbox.await_room()
                outputs = []
                for piece, weights, needed in due:
                    if self._master.dropped:
                        raise Dropped
                    outcome = passes.compute([piece], needed=needed)
                    outputs += outcome.outputs
                    add_to_each(map(self._sum, weights), weights.values(), outcome)
                    del outcome  # The next pass can use its memory.
                    self._master.listen()
                if pickled := passes.packed(outputs):
                    self._master.send(Outputs(passes.step.round, pickled))
                self._sum(block).to_host()
                outbox.put(block, self._open.pop(block)[0])
            outbox.flush()
        finally:
            outbox.discard()
            while self._open:
                self._open.popitem()[1][0].held = False

    def _sum(self, block: int) -> Sum:
        if block not in self._open:
            buffer = self._pool.take(self._slots[block].nbytes)
            self._open[block] = (
                buffer,
                Sum(self._slots[block], buffer.raw, self._passes.replica.device),
            )
        return self._open[block][1]

    @functools.cached_property
    def _whole(self) -> list[list[_Pass]]:
        return self._schedule(Cuts.of_all(Ring(self._task.samples)), None)

    def _schedule(self, cuts: Cuts, carried: Piece | None) -> list[list[_Pass]]:
        """For each block, the passes to run before it is complete."""

        def prepared(slots: Any, weights: dict[int, float]) -> _Pass:
            samples = None
            if carried is not None and carried.samples is not None:
                samples = carried.samples.take(carried.slots.searchsorted(slots))
            needed = set().union(*(self._slots[fed].tensors for fed in weights))
            return _Pass(Piece.of(cuts, slots, samples), weights, needed)

        return [list(itertools.starmap(prepared, own)) for own in schedule(self._task, cuts)]
