"""The worker's half of block coordinate gradient coding. The other is `master/coded/step.py`.

It computes the blocks in the order of rising redundancy. A block's coded partial derivatives are
the sum of its passes, each weighted as the code says, and leave as soon as they are complete.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from bcgc_mpi.gradients.sums import Sum, add_to_each
from bcgc_mpi.gradients.task import schedule
from bcgc_mpi.runtime.transport.buffers import Buffer, Pool
from bcgc_mpi.runtime.worker.connection import Connection, Dropped
from bcgc_mpi.runtime.worker.outbox import Outbox
from bcgc_mpi.runtime.worker.passes import Passes


class _Pass(NamedTuple):
    rows: np.ndarray
    #: Its weight in each block that it feeds, and the tensors whose gradients those need.
    weights: dict[int, float]
    needed: set[int]


class CodedWorker:
    def __init__(self, master: Connection, passes: Passes) -> None:
        self._master, self._passes, self._task = master, passes, passes.assignment.task
        self._slots = passes.replica.layout.slots(self._task)
        self._pool = Pool(passes.replica.host_bytes)
        self._open: dict[int, tuple[Buffer, Sum]] = {}
        self._scheduled: tuple[object, list[list[_Pass]]] = (None, [])

    def step(self, positions: np.ndarray | None, arrived: float) -> None:
        """Raises `Dropped` if the master has decoded the gradient before this worker is done."""
        positions = np.arange(self._task.samples) if positions is None else positions
        blocks, passes = self._schedule(positions), self._passes
        for one in itertools.chain(*blocks) if passes.assignment.loaders else ():
            passes.load_ahead(one.rows, positions[one.rows])
        outbox = Outbox(self._master, passes, self._pool, arrived, len(positions))
        try:
            for block, due in enumerate(blocks):
                outbox.await_room()
                for rows, weights, needed in due:
                    if self._master.dropped:
                        raise Dropped
                    outcome = passes.compute(rows, positions[rows], needed=needed)
                    add_to_each(map(self._sum, weights), weights.values(), outcome)
                    del outcome  # The next pass can use its memory.
                    self._master.listen()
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

    def _schedule(self, positions: np.ndarray) -> list[list[_Pass]]:
        """For each block, the passes to run before it is complete."""
        key = positions.tobytes() if self._task.shipped else len(positions)
        if self._scheduled[0] != key:
            blocks = schedule(self._task, positions)
            self._scheduled = key, [[self._with_needs(*one) for one in own] for own in blocks]
        return self._scheduled[1]

    def _with_needs(self, rows: np.ndarray, weights: dict[int, float]) -> _Pass:
        return _Pass(rows, weights, set().union(*(self._slots[fed].tensors for fed in weights)))
