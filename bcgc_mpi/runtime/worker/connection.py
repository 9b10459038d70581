"""A worker's connection: requests and news coming in, reports and results going out."""

from __future__ import annotations

import collections
import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import assert_never

from bcgc_mpi.runtime import protocol
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.protocol import MASTER
from bcgc_mpi.runtime.transport import pacing
from bcgc_mpi.runtime.transport.buffers import Buffer, Transfer
from bcgc_mpi.runtime.transport.channel import BARE_TAG, MOST_SMALL
from bcgc_mpi.runtime.worker.relay import Relay


class Dropped(BaseException):
    """The step is over. No `except Exception` stops this."""


class Connection:
    def __init__(self, job: Job) -> None:
        self._job, self._channel, self.mailbox = job, job.channel, job.mailbox
        self.relay = Relay(job.mailbox)
        #: The master has left the session, or is ending the job.
        self.stopped = self.closing = False
        #: The master waits for an answer, so the worker shows life now and then.
        self.owing = self._compiling = False
        self._step = protocol.Step(0, 0, 0, pacing.LONGEST_NAP, 0.25, 0, 0, 0, "", b"", b"")
        self._requests: collections.deque[protocol.Request] = collections.deque()
        self._round = self._dropped = 0
        self._offers: dict[int, Buffer] = {}
        self._told = self._quiet_until = 0.0
        self._computing, self._turn = threading.Event(), threading.Lock()
        if self._channel.world.threads_allowed:
            threading.Thread(target=self._listen_meanwhile, daemon=True).start()

    @property
    def dropped(self) -> bool:
        """The step of the present request is over."""
        return self.stopped or self._dropped >= self._round

    @property
    def _sending(self) -> bool:
        return bool(self._offers or self._channel.pending or self.relay.moving)

    def requests(self) -> Iterator[protocol.Request]:
        while self.wait(lambda: bool(self._requests), droppable=False):
            self._round = self._requests[0].round
            yield self._requests.popleft()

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
        arriving = self._channel.arriving.get(MASTER)
        # The master counts the silence from when it began to send a request.
        since = max(self._told, arriving[0].transfers[0].started) if arriving else self._told
        if (
            self.owing or self._requests or arriving
        ) and time.monotonic() - since > self._step.pulse:
            self.send(protocol.Pulse(self._round, working=True))
        self._read()
        return not self.dropped

    def play_dead(self) -> None:
        owing, self.owing = self.owing, False
        self.relay.end()
        self.wait(lambda: False)
        self.owing = owing

    def _read(self) -> None:
        for _, message in () if self.stopped else self.mailbox.received():
            self._handle(message)
            if self.stopped:  # What follows is for the next session.
                break
        self.relay.advance()
        silent = time.monotonic() - self._told > self._step.pulse
        if silent and (self.relay.round or self._compiling):
            self.send(protocol.Pulse(self._round, working=self._compiling))
        self._job.check_master()

    def _handle(self, message: protocol.ToWorker) -> None:
        """It may run on the second thread, during a pass. Requests wait for the first."""
        match message:
            case protocol.Setup() | protocol.Pass() | protocol.DryRun():
                self._requests.append(message)
            case protocol.Step():
                self._requests.append(message)
                self._step, self._told = message, time.monotonic()
                self._quiet_until = self._told + message.quiet
                self._dropped = message.round - 1  # A worker may rejoin a round that it left.
                if message.chunk:
                    self.relay.begin(message)
            case protocol.Drop():
                self._drop(message.round)
                self._requests += [message] * message.request
            case protocol.Grant():
                buffer = self._offers.pop(message.block)
                buffer.held = False
                if message.needed:
                    buffer.transfers = [self._channel.send(buffer.raw, MASTER, BARE_TAG)]
            case protocol.Keep() | protocol.Feed() | protocol.Gather():
                self.relay.obey(message)
            case protocol.Weights() | protocol.PartialSum() | protocol.Probe():
                self.relay.take(message)
            case protocol.Stop():
                self.stopped, self.closing = True, message.job
                self.relay.end()
            case protocol.Announce() | protocol.Exit():
                pass  # They come outside a session.
            case _:
                assert_never(message)

    def _drop(self, round: int) -> None:
        self._dropped = round
        self.relay.end()
        while self._offers:
            self._offers.popitem()[1].held = False

    def send(self, message: protocol.ToMaster) -> list[Transfer]:
        self._told = time.monotonic()
        if isinstance(message, protocol.Ready | protocol.Done | protocol.Offer):
            self._channel.expect_news()
        return self.mailbox.send(MASTER, message)

    def submit(self, block: int, buffer: Buffer) -> None:
        """A large block is only offered, so that the master takes in no more than it needs."""
        if len(buffer.raw) <= MOST_SMALL:
            buffer.transfers = self.send(protocol.Result(self._round, block, buffer.raw))
            buffer.held = False
        else:
            self._offers[block] = buffer
            self.send(protocol.Offer(self._round, block))

    def ready(self, finished: bool, elapsed: float, timing: protocol.Timing) -> None:
        if self._offers:
            self.wait(lambda: not self._offers)
        self.send(protocol.Ready(self._round, finished, elapsed, timing))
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
