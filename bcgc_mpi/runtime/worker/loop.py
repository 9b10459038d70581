"""A worker's loop: it does each duty in turn, and answers it."""

from __future__ import annotations

import functools
import math
import pickle
import time
import traceback
from collections.abc import Collection

import numpy as np
import torch

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients import devices
from bcgc_mpi.gradients.data import HeldData, WholeData
from bcgc_mpi.gradients.passes import Objective, Replica
from bcgc_mpi.gradients.randomness import reseed
from bcgc_mpi.gradients.sums import Outcome, Sum
from bcgc_mpi.gradients.task import Pass, schedule
from bcgc_mpi.runtime.transport import environment
from bcgc_mpi.runtime.transport.buffers import Buffer, Pool, aligned
from bcgc_mpi.runtime.transport.messages import Setup, Step, Timing
from bcgc_mpi.runtime.transport.notes import Kind, Note
from bcgc_mpi.runtime.worker.connection import Connection

# By samples each result is as large as the model, so only a few may be on their way.
_MOST_UNSENT = 3


class Worker:
    _setup: Setup
    _step: Step
    _replica: Replica

    def __init__(
        self, master: Connection, objective: Objective, data: HeldData | WholeData
    ) -> None:
        self._master, self._objective, self._data = master, objective, data
        self._timing, self._pool = Timing(), Pool()
        #: The size of the pass that is under way, and the error that keeps this step from running.
        self._computing, self._broken = 0, False
        self._open: dict[int, tuple[Buffer, Sum]] = {}
        self._scheduled: tuple[object, list[list[Pass]]] = (None, [])

    def serve(self) -> None:
        master = self._master
        for note, payloads in master.duties():
            arrived, self._timing, self._computing = time.monotonic(), Timing(), 0
            try:
                if note.kind == Kind.SETUP:
                    self._set_up(pickle.loads(payloads.pop().data))
                elif note.kind == Kind.PASS:
                    if self._balanced_pass(note, payloads[0].view(np.int64)):
                        continue
                elif note.kind == Kind.STEP and self._setup.task.balanced:
                    self._balanced_step(Step.of(note), payloads[-1])
                elif note.kind == Kind.STEP:
                    self._coded_step(Step.of(note), payloads[-1], arrived)
            except Exception as error:
                self._report(error)
            while self._open:
                self._open.popitem()[1][0].held = False
            if note.kind == Kind.PASS:
                master.tell(Kind.SKIPPED)
            elif note.kind != Kind.STEP or not self._setup.task.balanced:
                master.ready(self._timing._replace(elapsed=time.monotonic() - arrived))
            elif self._setup.streamed:
                master.tell(Kind.JOINED, not self._broken)

    def _balanced_step(self, step: Step, message: np.ndarray) -> None:
        master, self._step, self._broken = self._master, step, True
        if step.delay == math.inf:
            master.play_dead()
        elif not step.chunk or master.wait(lambda: master.relay.has_weights):
            self._replica.load(message.tolist())
            self._broken = False

    def _balanced_pass(self, note: Note, positions: np.ndarray) -> bool:
        """Compute a stretch of the batch, and report it. False if its step is over."""
        master, relay = self._master, self._master.relay
        if master.dropped or self._broken:
            return False
        # One pass may wait for the master's word while the next is computed, and no more.
        if len(relay.unjudged) > 1 and not master.wait(lambda: len(relay.unjudged) < 2):
            return False
        outcome = self._compute(int(note.values[0]), positions)
        if self._step.chunk:
            if not master.dropped:
                relay.unjudged[note.item] = outcome
            master.tell(Kind.DONE, note.item, self._timing)
        else:
            self._sum(0).add(outcome)
            buffer, result = self._open.pop(0)
            result.to_host()
            buffer.transfers = master.tell(Kind.DONE, note.item, self._timing, buffer.raw)
            buffer.held = False
        return True

    def _coded_step(self, step: Step, message: np.ndarray, arrived: float) -> None:
        """Compute each block, and send it at once."""
        master, task, self._step = self._master, self._setup.task, step
        master.owing = True
        if step.delay == math.inf:
            master.play_dead()
            return
        positions = self._unpack(message)
        for block, passes in enumerate(self._schedule(positions)):
            if not (self._has_room() or master.wait(self._has_room)):
                return
            for rows, weights in passes:
                if master.dropped:
                    return
                needed = set().union(*(self._slots[fed].tensors for fed in weights))
                outcome = self._compute(int(rows[0]), positions[rows], needed)
                for fed, weight in weights.items():
                    self._sum(fed).add(outcome, weight)
                del outcome  # The next pass can use its memory.
                master.listen()
            self._sum(block).to_host()
            if self._setup.inject == "paper":
                self._hold_back(arrived, task.blocks[block].work, len(positions))
            if master.dropped:
                return
            master.submit(block, self._open.pop(block)[0])
        self._timing = self._timing._replace(finished=not master.dropped)

    def _compute(
        self, row: int, positions: np.ndarray, needed: Collection[int] | None = None
    ) -> Outcome:
        """One pass. Its first `row` in the batch seeds it."""
        setup, step, size = self._setup, self._step, len(positions)
        started, cpu, self._computing = time.monotonic(), time.thread_time(), size
        with self._master.computing():
            reseed(setup.seed, int(step.number), row)
            outcome = self._replica.run(self._data.take(positions), size, needed)
        cpu = time.thread_time() - cpu
        if setup.inject == "measured":
            self._master.sleep_through(started + step.delay * cpu)
        elif setup.inject == "paper" and setup.task.balanced:
            self._master.sleep_through(started + step.delay * size)
        self._timing = self._timing.with_pass(size, time.monotonic() - started, cpu)
        return outcome

    def _report(self, error: Exception) -> None:
        if self._computing > 1 and devices.is_out_of_memory(error):
            self._master.tell(Kind.NO_MEMORY, self._computing)
        else:
            ours = isinstance(error, InputError)
            text = str(error) if ours else traceback.format_exc().rstrip()
            self._master.tell(Kind.FAILED, ours, payload=text.encode(errors="replace"))

    def _hold_back(self, arrived: float, work: float, batch: int) -> None:
        """The paper's cost model. The timing is what a machine of that pace would measure."""
        self._master.idle_until(arrived + self._step.delay * work)
        seconds = time.monotonic() - arrived
        samples = min(seconds / self._step.delay, work) * batch / self._setup.workers
        self._timing = self._timing._replace(samples=samples, seconds=seconds)

    def _sum(self, block: int) -> Sum:
        if block not in self._open:
            buffer = self._pool.take(self._slots[block].nbytes)
            self._open[block] = buffer, Sum(self._slots[block], buffer.raw, self._replica.device)
        return self._open[block][1]

    def _has_room(self) -> bool:
        return self._setup.task.split != "samples" or self._pool.in_use() < _MOST_UNSENT

    def _unpack(self, message: np.ndarray) -> np.ndarray:
        """The batch's positions (none: all) come first, then a byte for each module's mode."""
        modes = len(message) - len(self._replica.layout.modules)
        self._replica.load(message[modes:].tolist())
        return message[:modes].view(np.int64) if modes else self._everything

    @functools.cached_property
    def _everything(self) -> np.ndarray:
        return np.arange(self._setup.task.samples)

    def _schedule(self, positions: np.ndarray) -> list[list[Pass]]:
        task = self._setup.task
        key = positions.tobytes() if task.anchored else len(positions)
        if self._scheduled[0] != key:
            self._scheduled = key, schedule(task, positions)
        return self._scheduled[1]

    def _set_up(self, setup: Setup) -> None:
        torch.set_num_threads(setup.threads)
        if setup.core is not None:
            environment.keep_to([setup.core])
        if setup.give_way_to is not None:
            environment.give_way(setup.give_way_to)
        if setup.constants is not None:
            self._replica = Replica(self._objective, setup.device, setup.trainable, aligned)
            self._replica.load_constants(setup.constants)
            self._master.weights = self._replica.raw
        if setup.task.anchored:
            if not isinstance(self._data, HeldData):
                self._data = HeldData()
            self._data.update(setup.spans, setup.fresh)
        self._setup, self._scheduled = setup.without_cargo(), (None, [])
        self._slots = self._replica.layout.slots(setup.task)
        self._pool = Pool(self._replica.host_bytes)
        if setup.streamed:
            raw = self._replica.host_bytes(self._slots[0].nbytes)
            self._master.relay.sum = Sum(self._slots[0], raw, self._replica.device)
