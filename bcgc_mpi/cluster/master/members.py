"""The one owner of the members: who is there, what each has, and what it has yet to answer."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any, assert_never

from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.member import Member, State
from bcgc_mpi.cluster.protocol import Timing
from bcgc_mpi.cluster.transport import pacing
from bcgc_mpi.cluster.transport.interface import Clock
from bcgc_mpi.notices import log

# The default time-out follows the longest of so many steps.
_STEPS_REMEMBERED = 20
# A longer gap between two ticks means that the master was between steps, or suspended.
_LONGEST_TICK = 0.1
# With each round, earlier work counts so much of what it did.
_FADING = 0.9


class Members:
    """The workers of one session. They change only through `handle`, one event at a time.

    When is a silent worker given up? There is one account of each worker's silence, and two
    verdicts on it. A worker *misses heartbeats* after about half a step, and a round that depends
    on it then bypasses it. It is *lost* after the time-out, and no plan counts on it until it has
    answered. That clock runs only once another worker has finished the step, so a step that is long
    for everyone loses nobody.

    `invariants.py` says what holds after every event.
    """

    def __init__(self, launched: Sequence[int], timeout: float | None, clock: Clock) -> None:
        """A seat is kept for each `launched` rank. `timeout` is the user's --worker-timeout."""
        self._clock = clock
        self._chosen_timeout = timeout
        self._kept_seats = {rank: seat for seat, rank in enumerate(launched)}
        #: By rank: all who have ever joined, and those who are neither dead nor have left.
        self.everyone: dict[int, Member] = {}
        self.present: dict[int, Member] = {}
        #: How many seats there are. That is the most workers that there have been at one time.
        self.seats = len(launched)
        #: Who was lost and who has rejoined, for whoever keeps a record of the run.
        self.news: list[dict[str, Any]] = []
        #: The most samples that fit into every worker's memory, and whether any has compiled.
        self.fits = math.inf
        self.compiled = False
        #: Of this round's passes that outlasted a heartbeat: one has shown life, and one has not.
        self.passes_show_life = False
        self.passes_are_silent = False
        self._told_of_unsharing = False
        self._heartbeat = math.inf
        self._steps = collections.deque([0.0], maxlen=_STEPS_REMEMBERED)
        #: For how long the master has listened, and when that was last brought up to date.
        self._listened = 0.0
        self._ticked = clock.now()

    def answering(self) -> tuple[int, ...]:
        """Return the ranks that a step can count on, rising."""
        present = self.present.values()
        working = (member for member in present if member.state is State.WORKING)
        return tuple(sorted(member.rank for member in working if not member.leaving))

    @property
    def timeout(self) -> float:
        """The seconds of silence after which a worker is lost. It is never less than a step."""
        if self._chosen_timeout:
            return max(self._chosen_timeout, self._steps[-1])
        return max(pacing.LEAST_TIMEOUT, pacing.TIMEOUT_STEPS * max(self._steps))

    def misses_heartbeats(self, member: Member) -> bool:
        """Return whether it does.

        One that proves merely slow gets more time, or no step would end.
        """
        patience = pacing.MISSED_HEARTBEATS * self._heartbeat * 2**member.bypasses
        return self._clock.now() - member.heard > patience

    def handle(self, event: events.Event) -> None:
        """Bring the members up to date with something that has happened."""
        match event:
            case events.Ticked(dead, sending):
                self._tick(dead, sending)
            case events.Heard(member, working):
                self._hear(member, working)
            case events.Asked(member):
                member.outstanding += 1
            case events.Answered(member, timing):
                self._settle_request(member, timing)
            case events.OthersFinished():
                self._await_the_busy()
            case events.SentStep(member, tables_version, keeps_weights):
                member.heard = self._clock.now()
                member.longest_silence = 0.0
                member.tables_version = tables_version
                if not keeps_weights:
                    member.weights_version = 0
            case events.UsedWeights(member, round, version):
                if round != member.spoilt_in:
                    member.weights_version = version
            case events.Worked(member, timing, telling):
                self._count_work(member, timing, telling)
            case events.Judged(member, samples, counted):
                member.counts["counted" if counted else "wasted"] += samples
            case events.StepTook(seconds):
                self._steps.append(seconds)
            case events.RoundBegan(heartbeat):
                self._begin_round(heartbeat)
            case events.EndedPass(member, seconds):
                self._judge_heartbeats(member, seconds)
            case events.Bypassed(member):
                member.bypasses += 1
            case events.SentSetup():
                self._note_setup(event)
            case events.Spoilt(member, round, nodes):
                member.holding.lacking |= nodes
                member.weights_version = 0
                member.tables_version = 0
                member.spoilt_in = round
            case events.Unshared(member, cause):
                self._stop_sharing(member, cause)
            case events.BrokeDown(member, cause):
                self._remove(member, State.DEAD)
                self._tell_of_loss(member, f"has lost its device ({cause})")
            case events.RanOutOfMemory(member, samples):
                self._halve_passes(member, samples)
            case events.Joined():
                self._seat(event)
            case events.Departed(member):
                self._let_go(member)
            case events.Reached(member, other):
                self._merge_circles(member.circle, other.circle)
            case events.GaveNotice(member):
                member.leaving = True
            case events.Refused(member, cause):
                self._remove(member, State.LEFT)
                self._tell("refused", member, f"is sent away. {cause.rstrip('.')}")
            case _:
                assert_never(event)

    def _seat(self, joined: events.Joined) -> None:
        seat = self._kept_seats.get(joined.rank)
        if seat is None:
            taken = {*self._kept_seats.values(), *(other.seat for other in self.present.values())}
            seat = next(seat for seat in itertools.count() if seat not in taken)
        self.seats = max(self.seats, seat + 1)
        kind = "guest" if joined.is_guest else "rank"
        member = Member(
            rank=joined.rank,
            seat=seat,
            name=f"{kind} {joined.rank} on {joined.greeting.machine.host}",
            greeting=joined.greeting,
            holding=joined.holding,
            shares=joined.shares,
            is_guest=joined.is_guest,
            circle=joined.rank if joined.is_guest else 0,
        )
        self.compiled |= joined.greeting.compiled
        self.everyone[member.rank] = self.present[member.rank] = member
        if member.is_guest:
            self._tell("joined", member, f"joins; going on with {len(self.answering())} workers")

    def _merge_circles(self, first: int, second: int) -> None:
        for member in self.present.values():
            if member.circle == max(first, second):
                member.circle = min(first, second)

    def _let_go(self, member: Member) -> None:
        self._remove(member, State.LEFT)
        if member.leaving:
            self._tell("left", member, f"has left; going on with {len(self.answering())} workers")

    def _remove(self, member: Member, state: State) -> None:
        member.state = state
        member.outstanding = 0
        member.awaited_since = None
        del self.present[member.rank]
        self._kept_seats.pop(member.rank, None)

    def _hear(self, member: Member, working: bool) -> None:
        now = self._clock.now()
        member.longest_silence = max(member.longest_silence, now - member.heard)
        member.heard = now
        if working:
            member.awaited_since = None

    def _await_the_busy(self) -> None:
        for member in self.present.values():
            if member.outstanding and member.awaited_since is None:
                member.awaited_since = self._listened

    def _tick(self, dead: Collection[int], sending: Collection[int]) -> None:
        now = self._clock.now()
        self._listened += min(now - self._ticked, _LONGEST_TICK)
        self._ticked = now
        timeout = self.timeout
        for member in list(self.present.values()):
            was_working = member.state is State.WORKING
            if member.rank in dead and member.leaving:
                self._let_go(member)
            elif member.rank in dead:
                self._remove(member, State.DEAD)
                if was_working:
                    self._tell_of_loss(member, "has died")
            elif not was_working or not (member.outstanding or member.rank in sending):
                member.awaited_since = None
            elif self._is_overdue(member, timeout):
                member.state = State.LOST
                self._tell_of_loss(member, f"is silent for {timeout:.3g} s")

    def _is_overdue(self, member: Member, timeout: float) -> bool:
        since = member.awaited_since
        return since is not None and self._listened - since > max(timeout, member.patience)

    def _settle_request(self, member: Member, timing: Timing) -> None:
        member.outstanding -= 1
        was_lost = member.state is State.LOST
        if timing.passes:
            member.strikes = member.strikes + 1 if was_lost else 0
            # A worker that outlasts the default time-out twice in a row is slow, and not frozen.
            if not self._chosen_timeout and (member.strikes > 1 or member.patience):
                member.patience = 2 * timing.longest if 2 * timing.longest > self.timeout else 0.0
        if was_lost and not member.outstanding:
            member.state = State.WORKING
            self._tell("rejoined", member, "answers again, and rejoins")

    def _judge_heartbeats(self, member: Member, seconds: float) -> None:
        """A pass that holds the interpreter's lock stops the thread that sends them."""
        if seconds > 2 * self._heartbeat:
            silent = member.longest_silence > 0.9 * seconds
            self.passes_show_life |= not silent
            self.passes_are_silent |= silent

    def _begin_round(self, heartbeat: float) -> None:
        self._heartbeat = heartbeat
        self.passes_show_life = False
        self.passes_are_silent = False
        for member in self.present.values():
            member.bypasses = 0
            member.recent_samples *= _FADING

    def _note_setup(self, sent: events.SentSetup) -> None:
        member = sent.member
        member.setup_version = sent.version
        member.weights_version = 0
        if member.layout is not sent.layout:
            member.tables_version = 0
        member.layout = sent.layout
        member.spans = sent.spans
        member.data_version = sent.data_version

    def _count_work(self, member: Member, timing: Timing, telling: bool) -> None:
        member.counts["passes"] += timing.passes
        member.latest = timing
        member.recent_samples += timing.samples
        self.compiled |= timing.compiled
        if telling and not timing.compiled:
            member.seconds += timing.seconds
            member.samples += timing.samples
            member.timings.append(timing)

    def _stop_sharing(self, member: Member, cause: str) -> None:
        member.shares = False
        if cause and not self._told_of_unsharing:
            self._told_of_unsharing = True
            log.warning(
                "Rank 0 cannot share device memory with %s (%s). So weights and sums cross the "
                "host's memory, which is slower. Let all ranks on a host see the same devices.",
                *(member.name, cause),
            )

    def _halve_passes(self, member: Member, samples: int) -> None:
        if self.fits == math.inf:
            log.warning(
                "A pass of %d samples ran out of memory on %s. Passes are halved until they fit; "
                "--micro-batch sets their size from the start.",
                *(samples, member.name),
            )
        member.fits = min(member.fits or samples, samples // 2)
        self.fits = min(self.fits, member.fits)

    def _tell_of_loss(self, member: Member, cause: str) -> None:
        self._tell("lost", member, f"{cause}; going on with {len(self.answering())} workers")

    def _tell(self, event: str, member: Member, text: str) -> None:
        log.warning("Worker %s %s.", member.name, text)
        host = member.greeting.machine.host
        self.news.append({"event": event, "rank": member.rank, "host": host})
