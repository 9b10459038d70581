"""A worker's loop: it does each duty in turn, and answers it."""

from __future__ import annotations

import collections
import itertools
import json
import math
import pickle
import time
import traceback
from typing import NamedTuple

import numpy as np

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.overlap import Finished
from bcgc_mpi.gradients.replica import Unforeseen
from bcgc_mpi.gradients.sums import Sum, add_to_each
from bcgc_mpi.gradients.task import Pass, schedule
from bcgc_mpi.runtime.transport.buffers import Buffer, Pool
from bcgc_mpi.runtime.transport.messages import Batch, Setup, Step, Timing
from bcgc_mpi.runtime.transport.notes import Kind, Note
from bcgc_mpi.runtime.worker.connection import Connection, Dropped
from bcgc_mpi.runtime.worker.passes import Passes, TooLarge

# By samples each result is as large as the model, so only a few may be on their way.
_MOST_UNSENT = 3
# The share of the time until its first block is due that a slowed worker sleeps through.
_ASLEEP = 0.8


class _Due(NamedTuple):
    """A `Pass`, and the tensors whose gradients its blocks need."""

    rows: np.ndarray
    weights: dict[int, float]
    needed: set[int]


class Worker:
    def __init__(self, master: Connection, passes: Passes) -> None:
        self._master, self._passes, self._pool = master, passes, Pool()
        #: The model has the latest step's state.
        self._loaded = False
        self._open: dict[int, tuple[Buffer, Sum]] = {}
        self._scheduled: tuple[object, list[list[_Due]]] = (None, [])

    def serve(self) -> None:
        master, passes = self._master, self._passes
        for note, payloads in master.duties():
            arrived, passes.timing = time.monotonic(), Timing()
            try:
                if note.kind == Kind.SETUP:
                    self._set_up(pickle.loads(payloads[0].data), b"".join(map(bytes, payloads[1:])))
                elif note.kind == Kind.STEP:
                    self._step(Step.of(note), pickle.loads(payloads[-1].data), arrived)
                elif note.kind == Kind.TRIAL:
                    figures = passes.trial(payloads[0].view(np.int64), int(note.values[0]))
                    master.tell(Kind.TRIED, note.item, payload=figures)
                elif note.kind == Kind.PASS and self._balanced_pass(note, payloads):
                    continue
            except Dropped:
                pass
            except Exception as error:
                self._report(error)
            payloads.clear()
            while self._open:
                self._open.popitem()[1][0].held = False
            if note.kind == Kind.PASS:
                master.tell(Kind.SKIPPED)
            elif note.kind != Kind.STEP or not passes.setup.task.balanced:
                master.ready(passes.timing._replace(elapsed=time.monotonic() - arrived))
            elif passes.setup.streamed:
                master.tell(Kind.JOINED, self._loaded)

    def _step(self, step: Step, batch: Batch, arrived: float) -> None:
        master, passes, self._loaded = self._master, self._passes, False
        coded = master.owing = not passes.setup.task.balanced
        passes.begin(step, batch)
        if step.delay == math.inf:
            master.play_dead()
        elif passes.can_start or master.wait(lambda: passes.can_start):
            passes.replica.load(batch.modes)
            self._loaded = True
            if coded:
                self._coded_step(batch.positions, arrived)

    def _balanced_pass(self, note: Note, payloads: list[np.ndarray]) -> bool:
        """Compute a stretch of the batch, and report it. False if its step is over."""
        master, relay, passes = self._master, self._master.relay, self._passes
        if master.dropped or not self._loaded:
            return False
        # One pass may wait for the master's word while the next is computed, and no more.
        if len(relay.unjudged) > 1 and not master.wait(lambda: len(relay.unjudged) < 2):
            return False
        # The rows and their positions: of this pass, and perhaps of the next step's first.
        stretches = [
            (int(first) + np.arange(len(payload) // 8), payload.view(np.int64))
            for first, payload in zip(note.values[1:], payloads, strict=False)
        ]
        for steps, stretch in enumerate(stretches):
            passes.load_ahead(*stretch, steps)
        relay.latest = Finished(note.item) if passes.overlaps else None
        outcome = passes.compute(*stretches[0], usual_size=bool(note.values[0]))
        if passes.setup.streamed:
            if not master.dropped:
                relay.unjudged[note.item] = outcome
            master.tell(Kind.DONE, note.item, passes.timing)
        else:
            self._sum(0).add(outcome)
            buffer = self._finished(0)
            buffer.transfers = master.tell(Kind.DONE, note.item, passes.timing, buffer.raw)
            buffer.held = False
        return True

    def _coded_step(self, positions: np.ndarray | None, arrived: float) -> None:
        """Compute each block, and send it at once."""
        master, passes, task = self._master, self._passes, self._passes.setup.task
        positions = np.arange(task.samples) if positions is None else positions
        blocks = self._schedule(positions)
        for one in itertools.chain(*blocks) if passes.setup.loaders else ():
            passes.load_ahead(one.rows, positions[one.rows])
        pace = passes.step.delay if passes.setup.inject == "paper" else 0.0
        # Passes in a row cost half of those after a sleep. So where blocks are held back, a
        # worker sleeps first, and then computes all that a step of the usual length will need.
        ahead, held = arrived + passes.step.usual, collections.deque[tuple[float, int]]()
        if pace:
            master.idle_until(arrived + _ASLEEP * pace * task.blocks[0].work)
        for block, due in enumerate(blocks):
            while held and (held[-1][0] > ahead or not self._has_room()):
                self._release(*held.popleft(), arrived, len(positions))
            if not (self._has_room() or master.wait(self._has_room)):
                return
            for rows, weights, needed in due:
                if master.dropped:
                    return
                outcome = passes.compute(rows, positions[rows], needed=needed)
                add_to_each(map(self._sum, weights), weights.values(), outcome)
                del outcome  # The next pass can use its memory.
                master.listen()
            held.append((arrived + pace * task.blocks[block].work, block))
            while held and held[0][0] <= time.monotonic():
                self._release(*held.popleft(), arrived, len(positions))
        while held:
            self._release(*held.popleft(), arrived, len(positions))
        passes.timing = passes.timing._replace(finished=not master.dropped)

    def _release(self, due: float, block: int, arrived: float, batch: int) -> None:
        """Send a block once it is due. Only the paper's cost model holds one back."""
        master, passes = self._master, self._passes
        if passes.setup.inject == "paper":  # The timing is what a machine of that pace would have.
            master.idle_until(due)
            seconds = time.monotonic() - arrived
            work = min(seconds, due - arrived) / passes.step.delay
            samples = work * batch / passes.setup.workers
            passes.timing = passes.timing._replace(samples=samples, seconds=seconds)
        if master.dropped:
            raise Dropped
        master.submit(block, self._finished(block))

    def _set_up(self, setup: Setup, changes: bytes) -> None:
        self._passes.set_up(setup, changes)
        replica = self._passes.replica
        self._slots, self._pool = replica.layout.slots(setup.task), Pool(replica.host_bytes)
        self._scheduled = (None, [])
        if setup.streamed:
            raw = replica.host_bytes(self._slots[0].nbytes)
            self._master.relay.sum = Sum(self._slots[0], raw, replica.device)

    def _report(self, error: Exception) -> None:
        if isinstance(error, Unforeseen):
            self._master.tell(Kind.REVISE, payload=json.dumps(error.news).encode())
        elif isinstance(error, TooLarge):
            self._master.tell(Kind.NO_MEMORY, error.args[0])
        else:
            ours = isinstance(error, InputError)
            text = str(error) if ours else traceback.format_exc().rstrip()
            self._master.tell(Kind.FAILED, ours, payload=text.encode(errors="replace"))

    def _sum(self, block: int) -> Sum:
        if block not in self._open:
            slot, device = self._slots[block], self._passes.replica.device
            buffer = self._pool.take(slot.nbytes)
            self._open[block] = buffer, Sum(slot, buffer.raw, device)
        return self._open[block][1]

    def _finished(self, block: int) -> Buffer:
        self._sum(block).to_host()
        return self._open.pop(block)[0]

    def _has_room(self) -> bool:
        return self._passes.setup.task.split != "samples" or self._pool.in_use() < _MOST_UNSENT

    def _schedule(self, positions: np.ndarray) -> list[list[_Due]]:
        task = self._passes.setup.task
        key = positions.tobytes() if task.anchored else len(positions)
        if self._scheduled[0] != key:
            blocks = schedule(task, positions)
            self._scheduled = (
                key,
                [[_Due(*one, self._needed(one)) for one in own] for own in blocks],
            )
        return self._scheduled[1]

    def _needed(self, one: Pass) -> set[int]:
        return set().union(*(self._slots[fed].tensors for fed in one.weights))
