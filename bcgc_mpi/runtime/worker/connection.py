"""A worker's connection: requests and news coming in, reports and results going out."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import assert_never

from bcgc_mpi.runtime import protocol
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.protocol import MASTER
from bcgc_mpi.runtime.transport import pacing
from bcgc_mpi.runtime.transport.buffers import Buffer, Transfer
from bcgc_mpi.runtime.transport.channel import BARE_TAG, MOST_SMALL
from bcgc_mpi.runtime.worker.relay import Relay

# The longest silence until a step has said what it is.
_FIRST_HEARTBEAT = 0.25


class Dropped(BaseException):
    """The step is over. No `except Exception` stops this."""


class Connection:
    """A worker's end of its conversation with the master, for one session.

    Requests queue up here for the worker's loop. All other messages are handled as they arrive,
    also during a pass. Every way to wait that this class offers keeps the messages moving and the
    heartbeats going.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._channel = job.channel
        self.mailbox = job.mailbox
        self.clock = job.clock
        self.transport = job.transport
        self.relay = Relay(job.mailbox, job.clock)
        #: The master has left the session, and with `closing` it is ending the job too.
        self.stopped = False
        self.closing = False
        #: The master waits for the answer to a step, so the worker shows life now and then.
        self.answer_due = False
        self._compiling = False
        self._plays_dead = False
        # The latest step's times: see `protocol.Step`.
        self._poll = pacing.LONGEST_NAP
        self._heartbeat = _FIRST_HEARTBEAT
        self._quiet_until = 0.0
        self._requests: collections.deque[protocol.Request] = collections.deque()
        #: The round of the present request, and the latest one that is over.
        self._round = 0
        self._dropped = 0
        #: By block, the results that wait for a `Grant`.
        self._offers: dict[int, Buffer] = {}
        #: When the master was last sent anything.
        self._told = 0.0
        #: The round whose `Step` is to be answered once its weights have come, or 0.
        self._unfed_round = 0
        #: The seconds that the present pass has waited for weights, and since when it has not.
        self.stalled = 0.0
        self._computing_since: float | None = None
        self._computed = 0.0
        self._background = job.transport.background(self._look_meanwhile)

    def close(self) -> None:
        self._background.close()
        self.relay.end()
        self.mailbox.weights = None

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
        started = self.clock.now()
        while self.listen() or not (droppable or self.stopped):
            if ready():
                return True
            waited = 0 if self.relay.engaged else self.clock.now() - started
            self._rest(pacing.idle_nap(self._poll, waited), self._heartbeat / 2)
        return False

    def idle_until(self, until: float) -> None:
        """Sleep until then, or until the step is dropped."""
        while True:
            if (left := until - (now := self.clock.now())) > 0:
                poll = self._poll
                nap = poll if self._sending else pacing.injected_nap(poll, self._quiet_until - now)
                self._rest(nap, min(left, self._heartbeat))
            if not self.listen() or self.clock.now() >= until:
                return

    def _rest(self, poll: float, longest: float) -> None:
        self._channel.rest(poll, min(poll, longest) if self.relay.moving else longest)

    def sleep_through(self, until: float) -> None:
        """Wait as if computing: a drop does not cut it short, and messages keep moving."""
        while (left := until - self.clock.now()) > 0 and not self.stopped:
            relaying = pacing.background_nap(self._poll, moving=False)
            if self._sending:
                self._channel.nap(min(left, self._poll))
            else:
                self.clock.sleep(min(left, relaying if self.relay.engaged else self._heartbeat))
            self.listen()

    def listen(self) -> bool:
        """Take in the news, and show life. False once the step is stale."""
        arriving = self._channel.arriving.get(MASTER)
        # The master counts the silence from when it began to send a request.
        since = max(self._told, arriving[0].transfers[0].started) if arriving else self._told
        awaited = (self.answer_due or self._requests or arriving) and not self._plays_dead
        if awaited and self.clock.now() - since > self._heartbeat:
            self.send(protocol.Heartbeat(self._round, working=True))
        self._read()
        return not self.dropped

    def play_dead(self) -> None:
        """Show no life until the step is dropped, as an injected full straggler does."""
        self._plays_dead = True
        self.relay.end()
        self.wait(lambda: False)
        self._plays_dead = False

    def _read(self) -> None:
        for _, message in () if self.stopped else self.mailbox.received():
            self._handle(message)
            if self.stopped:  # What follows is for the next session.
                break
        self.relay.advance()
        self._answer_for_weights()
        silent = self.clock.now() - self._told > self._heartbeat
        if silent and (self.relay.round or self._compiling):
            self.send(protocol.Heartbeat(self._round, working=self._compiling))
        self._job.check_master()

    def _answer_for_weights(self) -> None:
        """Answer a step whose weights are streamed, once they have come or it has been dropped."""
        round = self._unfed_round
        fed = self.relay.round == round and self.relay.has_weights
        if round and (fed or self._dropped >= round) and not self.stopped:
            self._unfed_round = 0
            since = self._computing_since
            computed = self._computed + (0 if since is None else self.clock.now() - since)
            self.send(protocol.Ready(round, fed, computed))

    def _handle(self, message: protocol.ToWorker) -> None:
        """It may run on the second thread, during a pass. Requests wait for the first."""
        match message:
            case protocol.Setup() | protocol.Pass():
                self._requests.append(message)
            case protocol.Step():
                self._requests.append(message)
                self._poll = message.poll
                self._heartbeat = message.heartbeat
                self._told = self.clock.now()
                self._quiet_until = self._told + message.quiet
                self._dropped = message.round - 1  # A worker may rejoin a round that it left.
                self._unfed_round = message.round if message.is_fed else 0
                self._computed = 0.0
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
                self.stopped = True
                self.closing = message.job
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
        self._told = self.clock.now()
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
        self.answer_due = False

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Messages move only inside MPI calls, so a second thread makes them in the meantime."""
        if self._sending or self.relay.round:
            self._background.start(self._background_nap())
        self._computing_since = self.clock.now()
        try:
            yield
        finally:
            try:
                self._background.stop()
            finally:
                self._compiling = False
                self._computing_since = None

    def await_weights(self, place: slice) -> None:
        """In the middle of a pass: return once those bytes of the weights have come.

        Raises `Dropped` if the step ends first.
        """
        if self.relay.has_bytes(place):
            return
        self._background.stop()
        started = self.clock.now()
        self._computed += started - (self._computing_since or started)
        self._computing_since = None
        if not self.wait(lambda: self.relay.has_bytes(place)):
            raise Dropped
        self._computing_since = self.clock.now()
        self.stalled += self._computing_since - started
        self._background.start(self._background_nap())

    def compiling(self) -> None:
        """Show life during the present pass, which will take long because it compiles."""
        self._compiling = True
        self._background.start(self._background_nap())

    def _background_nap(self) -> float:
        return self._channel.background_nap_length(pacing.background_nap(self._poll, self._sending))

    def _look_meanwhile(self) -> float | None:
        self._read()
        needed = self._sending or self.relay.round or self._compiling
        return self._background_nap() if needed and not self.stopped else None
