"""A worker's loop: it does each duty in turn, and answers it."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
import math
import pickle
import time
import traceback
from collections.abc import Collection

import numpy as np
import torch

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients import devices
from bcgc_mpi.gradients.compiling import Compiles
from bcgc_mpi.gradients.data import HeldData, Samples, WholeData
from bcgc_mpi.gradients.loading import Loader
from bcgc_mpi.gradients.mirroring import DATA, Copy
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.gradients.overlap import Arriving, Finished
from bcgc_mpi.gradients.passes import Replica, Unforeseen
from bcgc_mpi.gradients.randomness import reseed
from bcgc_mpi.gradients.sums import Outcome, Sum
from bcgc_mpi.gradients.task import Pass, schedule
from bcgc_mpi.gradients.trials import aside, calm, try_pass
from bcgc_mpi.runtime.transport import environment
from bcgc_mpi.runtime.transport.buffers import Buffer, Pool, aligned
from bcgc_mpi.runtime.transport.messages import Batch, Setup, Step, Timing
from bcgc_mpi.runtime.transport.notes import Kind, Note
from bcgc_mpi.runtime.worker.connection import Connection, Dropped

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
        self._mirror = Copy(objective, data.dataset if isinstance(data, WholeData) else None)
        self._compiles, self._call = Compiles(master.compiling), Call()
        self._loader: Loader | None = None
        self._timing, self._pool = Timing(), Pool()
        #: The size of the pass that is under way, and whether this step's state is lacking.
        self._computing, self._broken = 0, False
        #: How long the latest pass has waited for weights.
        self._waited = 0.0
        self._open: dict[int, tuple[Buffer, Sum]] = {}
        self._scheduled: tuple[object, list[list[Pass]]] = (None, [])

    def serve(self) -> None:
        master = self._master
        for note, payloads in master.duties():
            arrived, self._timing, self._computing = time.monotonic(), Timing(), 0
            try:
                if note.kind == Kind.SETUP:
                    self._set_up(*payloads)
                elif note.kind == Kind.STEP:
                    self._take_step(Step.of(note), pickle.loads(payloads[-1].data), arrived)
                elif note.kind == Kind.TRIAL:
                    self._try(note, payloads[0].view(np.int64))
                elif note.kind == Kind.PASS and self._balanced_pass(note, *payloads):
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
            elif note.kind != Kind.STEP or not self._setup.task.balanced:
                master.ready(self._timing._replace(elapsed=time.monotonic() - arrived))
            elif self._setup.streamed:
                master.tell(Kind.JOINED, not self._broken)

    def close(self) -> None:
        self._compiles.close()
        if self._loader:
            self._loader.close()

    def _take_step(self, step: Step, batch: Batch, arrived: float) -> None:
        master, self._step, self._call, self._broken = self._master, step, batch.call, True
        master.owing = not self._setup.task.balanced
        if "model" in self._follow(batch.changes):
            self._replica.watch()
        layout = self._replica.layout
        needed = layout.statistics_end + 1 if self._overlaps else layout.state_bytes
        if step.delay == math.inf:
            master.play_dead()
        elif not step.chunk or master.wait(lambda: master.relay.has(needed)):
            self._replica.load(batch.modes)
            self._broken = False
            if not self._setup.task.balanced:
                positions = self._everything if batch.positions is None else batch.positions
                self._coded_step(positions, arrived)

    def _balanced_pass(
        self, note: Note, positions: np.ndarray, ahead: np.ndarray | None = None
    ) -> bool:
        """Compute a stretch of the batch, and report it. False if its step is over."""
        master, relay = self._master, self._master.relay
        if master.dropped or self._broken:
            return False
        # One pass may wait for the master's word while the next is computed, and no more.
        if len(relay.unjudged) > 1 and not master.wait(lambda: len(relay.unjudged) < 2):
            return False
        first, usual_size, first_ahead = map(int, note.values[:3])
        self._load_ahead(0, first, positions := positions.view(np.int64))
        if ahead is not None:
            self._load_ahead(1, first_ahead, ahead.view(np.int64))
        relay.latest = Finished(note.item) if self._overlaps else None
        outcome = self._compute(first + np.arange(len(positions)), positions, bool(usual_size))
        if self._step.chunk:
            if not master.dropped:
                relay.unjudged[note.item] = outcome
            master.tell(Kind.DONE, note.item, self._timing._replace(elapsed=self._waited))
        else:
            self._sum(0).add(outcome)
            buffer, result = self._open.pop(0)
            result.to_host()
            buffer.transfers = master.tell(Kind.DONE, note.item, self._timing, buffer.raw)
            buffer.held = False
        return True

    def _coded_step(self, positions: np.ndarray, arrived: float) -> None:
        """Compute each block, and send it at once."""
        master, task, blocks = self._master, self._setup.task, self._schedule(positions)
        if self._loader:
            for rows, _ in itertools.chain(*blocks):
                self._loader.order(self._key, rows, positions[rows])
        for block, passes in enumerate(blocks):
            if not (self._has_room() or master.wait(self._has_room)):
                return
            for rows, weights in passes:
                if master.dropped:
                    return
                needed = set().union(*(self._slots[fed].tensors for fed in weights))
                outcome = self._compute(rows, positions[rows], True, needed)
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
        self,
        rows: np.ndarray,
        positions: np.ndarray,
        usual_size: bool,
        needed: Collection[int] | None = None,
    ) -> Outcome:
        """One pass over these rows of the batch. The first of them seeds it."""
        setup, step, size = self._setup, self._step, len(positions)
        started, cpu, self._computing = time.monotonic(), time.thread_time(), size
        self._waited = 0.0
        with self._master.computing(), self._compiles.during_pass(usual_size):
            reseed(*self._key, int(rows[0]))
            if self._loader:
                samples = self._loader.take(self._key, rows, positions)
            else:
                samples = self._data.take(positions)
            outcome = self._run(samples, int(rows[0]), needed)
        compiled = self._compiles.happened
        started, cpu = started + self._waited, time.thread_time() - cpu
        if setup.inject == "measured":
            self._master.sleep_through(started + step.delay * cpu)
        elif setup.inject == "paper" and setup.task.balanced:
            self._master.sleep_through(started + step.delay * size)
        self._timing = self._timing.with_pass(size, time.monotonic() - started, cpu, compiled)
        return outcome

    def _run(self, samples: Samples, row: int, needed: Collection[int] | None) -> Outcome:
        """A pass that fails while weights are arriving is repeated with them all."""
        relay, layout, arriving = self._master.relay, self._replica.layout, None
        if self._step.chunk and not relay.has(layout.state_bytes):
            arriving = Arriving(layout, self._await_weights)
        try:
            return self._replica.run(samples, self._call, not row, needed, arriving, relay.latest)
        except Exception:
            if not arriving:
                raise
            relay.overlaps = False
            if relay.latest:
                relay.latest.spoiled = True
            reseed(*self._key, row)
            return self._replica.run(samples, self._call, not row, needed)
        finally:
            relay.overlaps &= not (relay.latest and relay.latest.spoiled)

    def _await_weights(self, length: int) -> None:
        self._waited += self._master.await_weights(length)

    @property
    def _overlaps(self) -> bool:
        return bool(self._step.overlap) and self._master.relay.overlaps and not self._compiles.ever

    @property
    def _key(self) -> tuple[int, int]:
        return self._setup.seed, int(self._step.number)

    def _load_ahead(self, steps: int, first: int, positions: np.ndarray) -> None:
        if self._loader:
            (seed, step), rows = self._key, first + np.arange(len(positions))
            self._loader.order((seed, step + steps), rows, positions)

    def _try(self, note: Note, positions: np.ndarray) -> None:
        """A pass for the self-check. Should it fail, rank 0's own does too, and says why."""
        layout, seed, figures = self._replica.layout, int(note.values[0]), np.zeros(0)
        with contextlib.suppress(Exception), aside(layout), calm(layout.model):
            self._replica.reset()
            reseed(seed, 1)
            samples = self._data.take(positions)
            figures = try_pass(self._objective, layout, samples, self._call, seed).figures
        self._master.tell(Kind.TRIED, note.item, payload=figures.tobytes())

    def _follow(self, changes: bytes) -> set[str]:
        changed = self._mirror.apply(changes) if changes else set()
        if DATA in changed and isinstance(self._data, WholeData):
            self._data.refresh()
            if self._loader:
                self._loader.close()
        return changed

    def _report(self, error: Exception) -> None:
        if isinstance(error, Unforeseen):
            self._master.tell(Kind.REVISE, payload=json.dumps(error.news).encode())
        elif self._computing > 1 and devices.is_out_of_memory(error):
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

    @functools.cached_property
    def _everything(self) -> np.ndarray:
        return np.arange(self._setup.task.samples)

    def _schedule(self, positions: np.ndarray) -> list[list[Pass]]:
        task = self._setup.task
        key = positions.tobytes() if task.anchored else len(positions)
        if self._scheduled[0] != key:
            self._scheduled = key, schedule(task, positions)
        return self._scheduled[1]

    def _set_up(self, message: np.ndarray, changes: np.ndarray | None = None) -> None:
        setup: Setup = pickle.loads(message.data)
        torch.set_num_threads(setup.threads)
        if setup.core is not None:
            environment.keep_to([setup.core])
        if setup.give_way_to is not None:
            environment.give_way(setup.give_way_to)
        if setup.layout and setup.device:
            devices.make_current(torch.device(setup.device))
            self._objective.whole.to(setup.device)
        self._follow(b"" if changes is None else changes.tobytes())
        if setup.layout:
            self._replica = Replica(self._objective, setup.layout, aligned)
            self._master.weights = self._replica.raw
        self._replica.watch()
        if setup.task.anchored:
            if setup.outdated or not isinstance(self._data, HeldData):
                self._data, self._loader = HeldData(), None
            self._data.update(setup.spans, setup.fresh)
        elif setup.loaders and not self._loader:
            assert isinstance(self._data, WholeData)
            self._loader = None if self._data.plain else Loader(self._data, setup.loaders)
        self._setup, self._scheduled = setup.without_cargo(), (None, [])
        self._slots = self._replica.layout.slots(setup.task)
        self._pool = Pool(self._replica.host_bytes)
        if setup.streamed:
            raw = self._replica.host_bytes(self._slots[0].nbytes)
            self._master.relay.sum = Sum(self._slots[0], raw, self._replica.device)
