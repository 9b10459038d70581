"""A worker's connection: duties and news coming in, reports and results going out."""

from __future__ import annotations

import collections
import contextlib
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np

from bcgc_mpi.runtime.transport import pacing
from bcgc_mpi.runtime.transport.buffers import Buffer, Transfer, aligned
from bcgc_mpi.runtime.transport.channel import GRANTED_TAG
from bcgc_mpi.runtime.transport.job import Job
from bcgc_mpi.runtime.transport.messages import Step
from bcgc_mpi.runtime.transport.notes import MASTER, MOST_PUSHED, Kind, Note
from bcgc_mpi.runtime.worker.relay import Relay

_DUTIES = (Kind.SETUP, Kind.STEP, Kind.PASS, Kind.TRIAL, Kind.RESET)


class Dropped(BaseException):
    """The step is over in the middle of a pass. No `except Exception` of the user's stops this."""


class Connection:
    def __init__(self, job: Job) -> None:
        self._job, self._channel = job, job.channel
        self.relay = Relay(job.channel)
        #: Where the weights are received.
        self.weights = np.empty(0, np.uint8)
        #: The master has left the session, or is ending the job.
        self.stopped = self.closing = False
        #: The master waits for an answer, so the worker shows life now and then.
        self.owing = self._compiling = False
        self._step = Step(0, 0, pacing.LONGEST_NAP, 0.25, 0, 0)
        self._duties: collections.deque[tuple[Note, list[Transfer]]] = collections.deque()
        self._round = self._version = self._dropped = 0
        self._offers: dict[int, Buffer] = {}
        self._told = self._quiet_until = 0.0
        self._computing, self._turn = threading.Event(), threading.Lock()
        if self._channel.world.threads_allowed:
            threading.Thread(target=self._listen_meanwhile, daemon=True).start()

    @property
    def dropped(self) -> bool:
        """The step of the present duty is over."""
        return self.stopped or self._dropped >= self._round

    @property
    def _sending(self) -> bool:
        return bool(self._offers or self._channel.pending or self.relay.moving)

    def duties(self) -> Iterator[tuple[Note, list[np.ndarray]]]:
        """Each duty in turn, once it has wholly arrived."""
        while self.wait(self._has_duty, droppable=False):
            note, transfers = self._duties.popleft()
            self._round, self._version = note.round, note.version
            yield note, [transfer.buffer for transfer in transfers]

    def _has_duty(self) -> bool:
        return bool(self._duties) and all(transfer.done for transfer in self._duties[0][1])

    def wait(self, ready: Callable[[], bool], droppable: bool = True) -> bool:
        """Sleep until `ready()`. False if the master has stopped or dropped the step first."""
        started = time.monotonic()
        while self.listen() or not (droppable or self.stopped):
            if ready():
                return True
            waited = 0 if self.relay.engaged else time.monotonic() - started
            self._rest(pacing.idle_nap(self._step.poll, waited), self._step.pulse / 2)
        return False

    def idle_until(self, until: float) -> None:
        """Sleep until then, or until the step is dropped."""
        while True:
            if (left := until - (now := time.monotonic())) > 0:
                poll = self._step.poll
                nap = poll if self._sending else pacing.injected_nap(poll, self._quiet_until - now)
                self._rest(nap, min(left, self._step.pulse))
            if not self.listen() or time.monotonic() >= until:
                return

    def _rest(self, poll: float, longest: float) -> None:
        self._channel.rest(poll, min(poll, longest) if self.relay.moving else longest)

    def sleep_through(self, until: float) -> None:
        """Wait as if computing: a drop does not cut it short, and messages keep moving."""
        while (left := until - time.monotonic()) > 0 and not self.stopped:
            relaying = pacing.background_nap(self._step.poll, moving=False)
            if self._sending:
                self._channel.nap(min(left, self._step.poll))
            else:
                time.sleep(min(left, relaying if self.relay.engaged else self._step.pulse))
            self.listen()

    def listen(self) -> bool:
        """Take in the news, and show life. False once the step is stale."""
        if (self.owing or self._duties) and time.monotonic() - self._told > self._step.pulse:
            self.tell(Kind.PULSE)
        self._read()
        return not self.dropped

    def play_dead(self) -> None:
        self.owing = False
        self.relay.end()
        self.wait(lambda: False)

    def _read(self) -> None:
        for note in () if self.stopped else self._channel.notes():
            if note.kind in (Kind.DROP, Kind.RESET):
                self._drop(note.round)
            if note.kind in _DUTIES:
                self._duties.append((note, self._receive(note)))
            elif note.kind in (Kind.GRANT, Kind.DECLINE):
                buffer = self._offers.pop(note.item)
                buffer.held = False
                if note.kind == Kind.GRANT:
                    buffer.transfers = [self._channel.send(buffer.raw, MASTER, GRANTED_TAG)]
            elif note.kind in (Kind.STOP, Kind.CLOSING):
                self.stopped, self.closing = True, note.kind == Kind.CLOSING
                self.relay.end()
                break  # What follows is for the next session.
            else:
                self.relay.heard(note)
        self.relay.advance()
        if (
            self.relay.round or self._compiling
        ) and time.monotonic() - self._told > self._step.pulse:
            self.tell(Kind.PULSE if self._compiling else Kind.ALIVE)
        self._job.check_master()

    def _receive(self, note: Note) -> list[Transfer]:
        if not self._duties:  # The master counts the silence from here.
            self._told = max(self._told, time.monotonic() - self._step.pulse / 2)
        if note.kind != Kind.STEP:
            return self._channel.payloads(note)
        self._step, self._told = Step.of(note), time.monotonic()
        self._quiet_until = self._told + self._step.quiet
        self._dropped = note.round - 1  # After a RESET the same round may come again.
        if self._step.chunk:
            self.relay.begin(
                note.round, self.weights, int(self._step.chunk), bool(self._step.overlap)
            )
            return self._channel.payloads(note)
        buffers = (self.weights, aligned(note.lengths[1]))
        return [self._channel.receive(buffer, MASTER) for buffer in buffers]

    def _drop(self, round: int) -> None:
        self._dropped = round
        self.relay.end()
        while self._offers:
            self._offers.popitem()[1].held = False

    def tell(
        self, kind: Kind, item: int = 0, values: tuple[float, ...] = (), payload: object = b""
    ) -> list[Transfer]:
        self._told = time.monotonic()
        return self._channel.tell(MASTER, kind, self._round, self._version, item, values, [payload])

    def submit(self, block: int, buffer: Buffer) -> None:
        """A coded block. A large one is only offered."""
        if len(buffer.raw) <= MOST_PUSHED:
            buffer.transfers = self.tell(Kind.RESULT, block, payload=buffer.raw)
            buffer.held = False
        else:
            self._offers[block] = buffer
            self.tell(Kind.OFFER, block)

    def ready(self, values: tuple[float, ...] = ()) -> None:
        if self._offers:
            self.wait(lambda: not self._offers)
        self.tell(Kind.READY, values=values)
        self.owing = False

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Messages move only inside MPI calls, so a second thread makes them in the meantime."""
        if self._sending or self.relay.round:
            self._computing.set()
        try:
            yield
        finally:
            with self._turn:
                self._computing.clear()
                self._compiling = False

    def await_weights(self, length: int) -> float:
        """Inside `computing`. Returns the seconds that this took."""
        started = time.monotonic()
        while not self.relay.has(length):
            if self.dropped:
                raise Dropped
            time.sleep(self._step.poll * pacing.AFTER_NEWS)
        return time.monotonic() - started

    def compiling(self) -> None:
        """The pass that is under way will take long, and is no reason to give the worker up."""
        self._compiling = True
        self._computing.set()

    def _listen_meanwhile(self) -> None:
        while not self.stopped:
            if self._computing.wait(1.0):
                self._channel.nap(pacing.background_nap(self._step.poll, self._sending), deaf=True)
                with self._turn:
                    if self._computing.is_set():
                        self._read()
                        if not (self._sending or self.relay.round or self._compiling):
                            self._computing.clear()
