"""The worker's half of block coordinate gradient coding. The other is `master.py`.

It computes the blocks in the order of rising redundancy. A block's coded partial derivatives are
the sum of its passes, each weighted as the code says, and leave as soon as they are complete.
"""

from __future__ import annotations

import collections
import functools
import itertools
from typing import Any, NamedTuple

from bcgc_mpi.cluster.channel import BARE_TAG, MOST_SMALL
from bcgc_mpi.cluster.protocol import MASTER, Grant, Message, Offer, Outputs, Result
from bcgc_mpi.cluster.transport.buffers import Buffer, Pool
from bcgc_mpi.cluster.worker.connection import Connection, Dropped
from bcgc_mpi.cluster.worker.runner import Runner
from bcgc_mpi.coded.blocks import Task, slots_of
from bcgc_mpi.coded.tasks import schedule
from bcgc_mpi.passes.batch import Cuts, Piece
from bcgc_mpi.passes.replica import Work
from bcgc_mpi.passes.samples.ring import Ring
from bcgc_mpi.passes.sums import Sum, add_to_each

# By samples each result is as large as the model, so only a few may be on their way.
_MOST_UNSENT = 3
# The share of the time until its first block is due that a slowed worker sleeps through.
_ASLEEP = 0.8


class _Due(NamedTuple):
    """A pass of a coded step, with the blocks that it is added to."""

    piece: Piece
    #: Its weight in each block that it feeds, and the tensors whose gradients those need.
    weights: dict[int, float]
    needed: set[int]


class CodedWorker:
    """Computes this worker's coded blocks in each step, under one setup."""

    def __init__(self, master: Connection, runner: Runner) -> None:
        self._master = master
        self._runner = runner
        self._task: Task = runner.assignment.task
        self._slots = slots_of(self._task, runner.replica.layout)
        self._pool = Pool(runner.replica.host_bytes)
        self._offers = master.transfers = Offers(master)
        #: By block, the sums that passes are still being added to.
        self._open: dict[int, tuple[Buffer, Sum]] = {}

    def step(self, cuts: Cuts | None, carried: Piece | None, arrived: float) -> None:
        """Raises `Dropped` if the master has decoded the gradient before this worker is done."""
        runner = self._runner
        runner.load_weights()
        blocks = self._schedule(cuts, carried) if cuts else self._for_all_data
        for due in itertools.chain(*blocks) if runner.assignment.loaders else ():
            runner.load_ahead(due.piece)
        size = cuts.size if cuts else self._task.samples
        outbox = Outbox(self._master, runner, self._offers, self._pool, arrived, size)
        try:
            for block, passes in enumerate(blocks):
                outbox.await_room()
                self._compute(passes)
                self._sum(block).to_host()
                outbox.put(block, self._open.pop(block)[0])
            outbox.flush()
        finally:
            outbox.discard()
            while self._open:
                self._open.popitem()[1][0].held = False

    def _compute(self, passes: list[_Due]) -> None:
        """Run these passes, and add each to the blocks that it feeds, with the code's weights."""
        outputs = []
        for piece, weights, needed in passes:
            if self._master.dropped:
                raise Dropped
            outcome = self._runner.compute(Work([piece], needed))
            outputs += outcome.outputs
            add_to_each(map(self._sum, weights), weights.values(), outcome)
            del outcome  # The next pass can use its memory.
            self._master.listen()
        if pickled := self._runner.packed(outputs):
            self._master.send(Outputs(self._runner.step.round, pickled))

    def _sum(self, block: int) -> Sum:
        if block not in self._open:
            buffer = self._pool.take(self._slots[block].nbytes)
            self._open[block] = buffer, self._runner.replica.new_sum(self._slots[block], buffer.raw)
        return self._open[block][1]

    @functools.cached_property
    def _for_all_data(self) -> list[list[_Due]]:
        return self._schedule(Cuts.of_all(Ring(self._task.samples)), None)

    def _schedule(self, cuts: Cuts, carried: Piece | None) -> list[list[_Due]]:
        """Return for each block, the passes to run before it is complete."""

        def prepared(slots: Any, weights: dict[int, float]) -> _Due:
            samples = None
            if carried is not None and carried.samples is not None:
                samples = carried.samples.take(carried.slots.searchsorted(slots))
            needed = set().union(*(self._slots[fed].tensors for fed in weights))
            return _Due(Piece.of(cuts, slots, samples), weights, needed)

        return [
            list(itertools.starmap(prepared, of_block)) for of_block in schedule(self._task, cuts)
        ]


class Outbox:
    """Holds a coded step's finished blocks until each is due, and limits how many are unsent.

    Without injection a block is due at once. Under `--inject paper` it is due when a worker of the
    drawn speed would have it. Passes in a row cost half as much as passes after a sleep. So such a
    worker sleeps first, and then computes all that a step of the usual length will need.
    """

    def __init__(
        self,
        master: Connection,
        runner: Runner,
        offers: Offers,
        pool: Pool,
        arrived: float,
        batch: int,
    ) -> None:
        self._master = master
        self._runner = runner
        self._offers = offers
        self._pool = pool
        self._arrived = arrived
        self._task: Task = runner.assignment.task
        self._subset = batch / runner.assignment.workers
        self._pace = runner.step.delay if runner.assignment.inject == "paper" else 0.0
        self._held = collections.deque[tuple[float, int, Buffer]]()
        if self._pace:
            master.idle_until(arrived + _ASLEEP * self._pace * self._task.blocks[0].work)

    def await_room(self) -> None:
        """Return when the next block is worth computing, and there is memory for it."""
        usual_end = self._arrived + self._runner.step.usual
        while self._held and (self._held[-1][0] > usual_end or not self._has_room()):
            self._send_next()
        if not (self._has_room() or self._master.wait(self._has_room)):
            raise Dropped

    def put(self, block: int, buffer: Buffer) -> None:
        self._held.append(
            (self._arrived + self._pace * self._task.blocks[block].work, block, buffer)
        )
        while self._held and self._held[0][0] <= self._master.clock.now():
            self._send_next()

    def flush(self) -> None:
        while self._held:
            self._send_next()

    def discard(self) -> None:
        while self._held:
            self._held.pop()[2].held = False

    def _has_room(self) -> bool:
        return self._task.split != "samples" or self._pool.in_use() < _MOST_UNSENT

    def _send_next(self) -> None:
        due = self._held[0][0]
        runner = self._runner
        if self._pace:  # The timing becomes what a machine of that pace would report.
            self._master.idle_until(due)
            seconds = self._master.clock.now() - self._arrived
            subsets = min(seconds, due - self._arrived) / self._pace
            runner.timing = runner.timing._replace(samples=subsets * self._subset, seconds=seconds)
        if self._master.dropped:
            raise Dropped
        self._offers.submit(*self._held.popleft()[1:])


class Offers:
    """Sends results.

    A large one is only offered, so that the master takes in no more than it needs.
    """

    relaying = False

    def __init__(self, master: Connection) -> None:
        self._master = master
        #: By block, the results that wait for a `Grant`.
        self._offered: dict[int, Buffer] = {}

    @property
    def sending(self) -> bool:
        return bool(self._offered)

    def submit(self, block: int, buffer: Buffer) -> None:
        master = self._master
        if len(buffer.raw) <= MOST_SMALL:
            buffer.transfers = master.send(Result(master.round, block, buffer.raw))
            buffer.held = False
        else:
            self._offered[block] = buffer
            master.send(Offer(master.round, block))

    def take(self, message: Message) -> None:
        if isinstance(message, Grant):
            buffer = self._offered.pop(message.block)
            buffer.held = False
            if message.needed:
                buffer.transfers = [self._master.channel.send_bytes(buffer.raw, MASTER, BARE_TAG)]

    def advance(self) -> None:
        """A result leaves when it is granted, so there is nothing to do in between."""

    def end(self) -> None:
        while self._offered:
            self._offered.popitem()[1].held = False
