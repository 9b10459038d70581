"""A worker's line to the master: news coming in, and results going out."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np

from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.wire import (
    GRANTED_TAG,
    MASTER,
    MOST_PUSHED,
    NOTHING_LEFT,
    Kind,
    Note,
    Parcel,
    Pool,
    Transfer,
    aligned,
)


class Link:
    def __init__(self, job: Job) -> None:
        self._job, self._wire = job, job.wire
        self.pool = Pool()
        self.poll, self.pulse, self.quiet_until = 0.02, 0.25, 0.0
        #: Where an order's state is received.
        self.state = np.empty(0, np.uint8)
        #: The master has left the session, or is ending the job.
        self.stopped = self.closing = False
        self._duty: tuple[Note, list[Transfer]] | None = None
        self._round = self._version = self._dropped = 0
        self._offers: dict[int, Parcel] = {}
        self._asked: list[int] = []
        self._owing, self._told = False, 0.0
        self._computing, self._turn = threading.Event(), threading.Lock()
        if self._wire.world.threads_allowed:
            threading.Thread(target=self._carry, daemon=True).start()

    @property
    def dropped(self) -> bool:
        return self.stopped or self._dropped == self._round

    @property
    def _sending(self) -> bool:
        return bool(self._offers or self._wire.pending)

    def duties(self) -> Iterator[tuple[Note, list[np.ndarray]]]:
        """Each brief or order, whole. The master sends the next one only after a READY."""
        while self.wait(self._arrived, droppable=False):
            assert self._duty is not None
            (note, transfers), self._duty = self._duty, None
            self._round, self._version = note.round, note.version
            yield note, [transfer.buffer for transfer in transfers]

    def _arrived(self) -> bool:
        return self._duty is not None and all(transfer.done for transfer in self._duty[1])

    def demanded(self) -> Iterator[int]:
        """The first block, and then each that the master asks for."""
        self._asked = [0]
        while self.wait(lambda: bool(self._asked)) and (block := self._asked.pop()) != NOTHING_LEFT:
            yield block

    def wait(self, ready: Callable[[], bool], droppable: bool = True) -> bool:
        """Sleep until `ready()`. False if the master has stopped or dropped the step first."""
        started = time.monotonic()
        while self.listen() or not (droppable or self.stopped):
            if ready():
                return True
            self._wire.nap(max(self.poll, min((time.monotonic() - started) / 200, 0.02)))
        return False

    def idle_until(self, until: float) -> None:
        """Sleep until then, or until the step is dropped."""
        while (left := until - (now := time.monotonic())) > 0 and not self.dropped:
            self._doze(left, max(self.poll, min(self.quiet_until - now, 20 * self.poll)))

    def sleep_through(self, until: float) -> None:
        """Wait as if computing: a drop does not cut it short, and results keep moving."""
        while (left := until - time.monotonic()) > 0 and not self.stopped:
            self._doze(left, self.pulse)

    def _doze(self, left: float, longest: float) -> None:
        if self._sending:
            self._wire.nap(min(left, self.poll))
        else:
            time.sleep(min(left, longest))
        self.listen()

    def listen(self) -> bool:
        """Take in the news, and show life. False once the step is stale."""
        self._read()
        if self._owing and time.monotonic() - self._told > self.pulse:
            self.tell(Kind.PULSE)
        return not self.dropped

    def play_dead(self) -> None:
        self._owing = False
        self.wait(lambda: False)

    def _read(self) -> None:
        wire = self._wire
        for note in () if self.stopped else wire.notes():
            if note.kind in (Kind.BRIEF, Kind.ORDER):
                first, second = note.lengths
                buffers = [self.state, aligned(second)] if second else [aligned(first)]
                self._duty = note, [wire.receive(buffer, MASTER) for buffer in buffers]
                self._owing, self._told = True, time.monotonic()
            elif note.kind == Kind.NEXT:
                self._asked.append(note.block)
            elif note.kind in (Kind.GRANT, Kind.DECLINE):
                parcel = self._offers.pop(note.block)
                parcel.held = False
                if note.kind == Kind.GRANT:
                    parcel.transfers = [wire.send(parcel.raw, MASTER, GRANTED_TAG)]
            elif note.kind == Kind.DROP:
                self._dropped = note.round
                while self._offers:
                    self._offers.popitem()[1].held = False
            elif note.kind in (Kind.STOP, Kind.CLOSING):
                self.stopped, self.closing = True, note.kind == Kind.CLOSING
                break  # What follows is for the next session.
        self._job.check_master()

    def tell(
        self, kind: Kind, block: int = 0, values: tuple[float, ...] = (), payload: object = b""
    ) -> list[Transfer]:
        self._told = time.monotonic()
        return self._wire.tell(MASTER, kind, self._round, self._version, block, values, [payload])

    def submit(self, block: int, parcel: Parcel, timing: tuple[float, ...]) -> None:
        if len(parcel.raw) <= MOST_PUSHED:
            parcel.transfers = self.tell(Kind.RESULT, block, timing, parcel.raw)
            parcel.held = False
        else:
            self._offers[block] = parcel
            self.tell(Kind.OFFER, block, timing)

    def ready(self, values: tuple[float, ...] = ()) -> None:
        self.wait(lambda: not self._offers)
        self.tell(Kind.READY, values=values)
        self._owing = False

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """A send moves only inside MPI calls, so a second thread makes them in the meantime."""
        if not self._sending:
            yield
            return
        self._computing.set()
        try:
            yield
        finally:
            with self._turn:
                self._computing.clear()

    def _carry(self) -> None:
        while not self.stopped:
            if self._computing.wait(1.0):
                self._wire.nap(max(self.poll, 0.001))
                with self._turn:
                    if self._computing.is_set():
                        self._read()
                        if not self._sending:
                            self._computing.clear()
