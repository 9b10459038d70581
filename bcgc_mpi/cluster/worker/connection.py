"""A worker's connection: requests and news coming in, reports and results going out."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol, assert_never

from bcgc_mpi.cluster import protocol
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.cluster.protocol import MASTER
from bcgc_mpi.cluster.transport import pacing
from bcgc_mpi.cluster.transport.buffers import Transfer

# The longest silence until a step has said what it is.
_FIRST_HEARTBEAT = 0.25
# After a probe, the next one is expected for so many seconds.
_PROBING = 0.5
# A guest that is leaving waits so long for a request, in case the master is between two steps.
_LAST_WAIT = 1.0


class Dropped(BaseException):
    """The step is over. No `except Exception` stops this."""


class Transfers(Protocol):
    """What a half keeps going between the requests, and on the second thread during a pass."""

    @property
    def sending(self) -> bool:
        """Whether it has bytes to send or to wait for."""

    @property
    def relaying(self) -> bool:
        """Whether other workers depend on this one, so that it must look often and show life."""

    def take(self, message: protocol.Step | protocol.ForTransfers) -> None:
        """Act on a message as it arrives."""

    def advance(self) -> None:
        """Send what can be sent by now."""

    def end(self) -> None:
        """Give up all that is under way, since the step is over."""


class Connection:
    """A worker's end of its conversation with the master, for one session.

    Requests queue up here for the worker's loop. All other messages are handled as they arrive,
    also during a pass. Every way to wait that this class offers keeps the messages moving and the
    heartbeats going.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self.channel = job.channel
        self.clock = job.clock
        self.host = job.host
        #: Those of the present setup, if it has any.
        self.transfers: Transfers | None = None
        #: The master has left the session, and with `closing` it is ending the job too.
        self.stopped = False
        self.closing = False
        #: Why the master has refused this guest, if it has.
        self.refusal = ""
        self._has_given_notice = False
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
        self.round = 0
        self.dropped_round = 0
        #: When the master was last sent anything, and when it last sent a probe.
        self._told = 0.0
        self._probed = -_PROBING
        #: The seconds that the present pass has waited for weights, and since when it has not.
        self.stalled = 0.0
        self._computing_since: float | None = None
        self._computed = 0.0
        self._background = job.host.background(self._look_meanwhile)
        self._in_background = False

    def close(self) -> None:
        self._background.close()
        self._end_transfers()
        self.transfers = None
        self.channel.weights = None

    @property
    def dropped(self) -> bool:
        """The step of the present request is over."""
        return self.stopped or self.dropped_round >= self.round

    @property
    def _sending(self) -> bool:
        return bool(self.channel.pending or (self.transfers and self.transfers.sending))

    @property
    def _relaying(self) -> bool:
        return bool(self.transfers and self.transfers.relaying)

    @property
    def _engaged(self) -> bool:
        """Whether others may be waiting for this worker's next look at its messages."""
        return self._relaying or self.clock.now() < self._probed + _PROBING

    def requests(self) -> Iterator[protocol.Request]:
        while self.wait(lambda: bool(self._requests), droppable=False):
            self.round = self._requests[0].round
            yield self._requests.popleft()

    def wait(self, ready: Callable[[], bool], droppable: bool = True) -> bool:
        """Sleep until `ready()`. False if the master has stopped or dropped the step first."""
        started = self.clock.now()
        while self.listen() or not (droppable or self.stopped):
            if ready():
                return True
            waited = 0 if self._engaged else self.clock.now() - started
            if self._has_given_notice and not droppable and waited > _LAST_WAIT:
                self._stop(closing=True)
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
        moving = self.transfers and self.transfers.relaying and self.transfers.sending
        self.channel.rest(poll, min(poll, longest) if moving else longest)

    def sleep_through(self, until: float) -> None:
        """Wait as if computing: a drop does not cut it short, and messages keep moving."""
        while (left := until - self.clock.now()) > 0 and not self.stopped:
            relaying = pacing.background_nap(self._poll, moving=False)
            if self._sending:
                self.channel.nap(min(left, self._poll))
            else:
                self.clock.sleep(min(left, relaying if self._engaged else self._heartbeat))
            self.listen()

    def listen(self) -> bool:
        """Take in the news, and show life. False once the step is stale."""
        arriving = self.channel.arriving.get(MASTER)
        # The master counts the silence from when it began to send a request.
        since = max(self._told, arriving[0].transfers[0].started) if arriving else self._told
        awaited = (self.answer_due or self._requests or arriving) and not self._plays_dead
        if awaited and self.clock.now() - since > self._heartbeat:
            self.send(protocol.Heartbeat(self.round, working=True))
        self._read()
        return not self.dropped

    def play_dead(self) -> None:
        """Show no life until the step is dropped, as an injected full straggler does."""
        self._plays_dead = True
        self._end_transfers()
        self.wait(lambda: False)
        self._plays_dead = False

    def _read(self) -> None:
        for source, message in () if self.stopped else self.channel.received():
            self._handle(source, message)
            if self.stopped:  # What follows is for the next session.
                break
        if self.transfers:
            self.transfers.advance()
        silent = self.clock.now() - self._told > self._heartbeat
        if silent and (self._relaying or self._compiling):
            self.send(protocol.Heartbeat(self.round, working=self._compiling))
        if self._job.leaving and not self._has_given_notice:
            self._has_given_notice = True
            self.send(protocol.Leaving())
        if self._job.transport.dead and not self.stopped:
            self._job.check_master()

    def _handle(self, source: int, message: protocol.ToWorker) -> None:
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
                self.dropped_round = message.round - 1  # A worker may rejoin a round that it left.
                self._computed = 0.0
                if self.transfers:
                    self.transfers.take(message)
            case protocol.Drop():
                self.dropped_round = message.round
                self._end_transfers()
                self._requests += [message] * message.answered
            case (
                protocol.Grant()
                | protocol.Keep()
                | protocol.Feed()
                | protocol.Gather()
                | protocol.Weights()
                | protocol.PartialSum()
            ):
                if self.transfers:
                    self.transfers.take(message)
            case protocol.Probe():
                self._probed = self.clock.now()
                self.channel.send(MASTER, message)
            case protocol.Stop():
                self._stop(closing=message.job)
            case protocol.Dismiss():
                self.refusal = message.text
                self._stop(closing=True)
            case protocol.Introduce():
                self.channel.send(message.rank, protocol.Knock(back=False))
            case protocol.Knock(back=False):
                self.channel.send(source, protocol.Knock(back=True))
            case protocol.Knock():
                self.send(protocol.Reaches(source))
            case protocol.Announce() | protocol.Exit():
                pass  # They come outside a session.
            case _:
                assert_never(message)

    def _stop(self, closing: bool) -> None:
        self.stopped = True
        self.closing = closing
        self._end_transfers()

    def _end_transfers(self) -> None:
        if self.transfers:
            self.transfers.end()

    def send(self, message: protocol.ToMaster) -> list[Transfer]:
        self._told = self.clock.now()
        if isinstance(message, protocol.Ready | protocol.Done | protocol.Offer):
            self.channel.expect_news()
        return self.channel.send(MASTER, message)

    def ready(self, finished: bool, elapsed: float, timing: protocol.Timing) -> None:
        """Answer the present request. What it has to send goes first, since a step may follow."""
        if (transfers := self.transfers) and transfers.sending:
            self.wait(lambda: not transfers.sending)
        self.send(protocol.Ready(self.round, finished, elapsed, timing))
        self.answer_due = False

    @property
    def computed(self) -> float:
        """For how long passes have computed since the step came."""
        since = self._computing_since
        return self._computed + (0 if since is None else self.clock.now() - since)

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Messages move only inside MPI calls, so a second thread makes them in the meantime."""
        if self._sending or self._relaying:
            self._start_background()
        self._computing_since = self.clock.now()
        try:
            yield
        finally:
            try:
                self._stop_background()
            finally:
                self._compiling = False
                self._computing_since = None

    def stall(self, ready: Callable[[], bool]) -> None:
        """In the middle of a pass: return once `ready()`.

        Raises `Dropped` if the step ends first.
        """
        if ready():
            return
        self._stop_background()
        started = self.clock.now()
        self._computed += started - (self._computing_since or started)
        self._computing_since = None
        if not self.wait(ready):
            raise Dropped
        self._computing_since = self.clock.now()
        self.stalled += self._computing_since - started
        self._start_background()

    def compiling(self) -> None:
        """Show life during the present pass, which will take long because it compiles."""
        self._compiling = True
        self._start_background()

    def _start_background(self) -> None:
        if self._job.transport.threads_allowed:
            self._in_background = True
            self._background.start(self._background_nap())

    def _stop_background(self) -> None:
        if self._in_background:
            self._in_background = False
            self._background.stop()

    def _background_nap(self) -> float:
        return self.channel.background_nap_length(pacing.background_nap(self._poll, self._sending))

    def _look_meanwhile(self) -> float | None:
        self._read()
        needed = self._sending or self._relaying or self._compiling
        return self._background_nap() if needed and not self.stopped else None
