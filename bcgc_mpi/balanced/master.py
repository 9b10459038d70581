"""The master's half of a balanced step. The other is `worker.py`.

The scheduler hands out stretches of the batch until each row is counted once. A small model's
gradient comes with each pass's report. A large one is summed on the workers and gathered, and
then `streaming.py` moves the weights and the sums.
"""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

from bcgc_mpi.backend.lending import Unshareable
from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.balanced.limits import Limits
from bcgc_mpi.balanced.links import Links
from bcgc_mpi.balanced.scheduling.routes import NO_LINKS
from bcgc_mpi.balanced.scheduling.scheduler import Scheduler
from bcgc_mpi.balanced.scheduling.zones import Span, Stretch, local_rows, zones_of
from bcgc_mpi.balanced.streaming import Streaming
from bcgc_mpi.cluster import protocol
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.member import Member, State
from bcgc_mpi.cluster.master.rounds import UNSENDABLE, MasterHalf, MasterSide, Round
from bcgc_mpi.cluster.payloads import PassInputs
from bcgc_mpi.passes.batch import Piece
from bcgc_mpi.passes.outputs import Output


class BalancedMaster(MasterHalf):
    """Steps in which the master hands out passes by the workers' speed, with no code.

    This class turns the `Scheduler`'s decisions into messages, and the workers' reports into events
    for it. Evaluation always runs this way.
    """

    def __init__(self, side: MasterSide, links: Links, inject: str) -> None:
        """`inject` says how workers are slowed down on purpose: see `Options.inject`."""
        super().__init__(side)
        self.limits = Limits(side)
        self._links = links
        self._inject = inject
        self._send = side.inbox.send
        #: It knows a worker by its seat.
        self._scheduler = Scheduler(side.members.seats, side.holdings.loaders > 0)
        self._seated: dict[int, Member] = {}
        self._streaming: Streaming | None = None
        #: The workers that this round can use and has not yet, and those that take part.
        self._waiting: list[Member] = []
        self._taking_part: dict[Member, None] = {}
        #: A long pass has held up its worker's second thread, so nothing can hide behind passes.
        self._passes_are_silent = False
        self._first_uses: list[int] = []
        #: When to doubt the passes of workers whose speed is still unknown.
        self._blind_until = math.inf

    def advance(self) -> bool:
        scheduler = self._scheduler
        streaming = self._streaming
        round = self.round
        now = self._clock.now()
        reports = self._news()
        for member, message in reports:
            if self._seated[member.seat] is member:
                self._heard(member, message, now)
        for member in list(self._taking_part):
            if member.state is not State.WORKING or (streaming and streaming.is_silent(member)):
                self._leave_out(member, now)
            elif streaming:
                streaming.feed_past(member)
        if not scheduler.done:
            if now > self._blind_until:
                self._blind_until = now + self._members.timeout
                scheduler.doubt_blind_passes(now)
            # A worker that is still in a stale pass joins the step late.
            for member in list(self._waiting):
                if self._is_ready(member):
                    self._admit(member, now)
            for stretch in scheduler.assign(now):
                self._hand_out(stretch)
        reporters = (member for member, message in reports if isinstance(message, protocol.Done))
        if any(member in self._taking_part and not member.outstanding for member in reporters):
            self._someone_finished(round.elapsed)
        if done := streaming.advance(scheduler) if streaming else scheduler.done:
            for report in self._counted_reports():
                if len(report.rows):
                    self.side.model.total.add_rows(report.rows)
            round.decoded[0] = round.elapsed
        return done

    def _heard(self, member: Member, message: protocol.ForStep, now: float) -> None:
        current = message.round == self.round.number and member in self._taking_part
        match message:
            case protocol.Done() if not message.timing.passes:
                self._scheduler.abandon(member.seat, now)
            case protocol.Done(timing=timing):
                # A pass over samples that were read ahead is quick, but a worker can keep up no
                # more than its loading does.
                seconds = max(timing.seconds, timing.loading)
                # It counts unless another pass has been counted for one of its rows.
                stretch = self._scheduler.finish(member.seat, seconds, now, not timing.compiled)
                usual_size = len(stretch) == self.limits.usual or self.round.batch.cuts.whole
                self.limits.pass_ended(timing, usual_size)
                if len(message.first_uses):
                    self._first_uses = np.frombuffer(message.first_uses, np.int64).tolist()
                if self.round.batch.call.gradient:
                    self._note_work(member, timing)
                if current:
                    self._take(member, message, stretch)
            case protocol.Ready(finished=True) if current and self._streaming:
                self._scheduler.fed(member.seat, now, head_start=message.elapsed)
                self._streaming.joined(member)
            case protocol.PartialSum() | protocol.SharedSum() if current and self._streaming:
                self._streaming.gatherings.heard(member, message)
            case protocol.Unshared() if current:
                self.round.abandoned = True
            case protocol.OutOfMemory():
                self._out_of_memory(member, message.samples)

    def _out_of_memory(self, member: Member, samples: int) -> None:
        cuts = self.round.batch.cuts
        if cuts.rows_for(samples) > self.limits.usual and cuts.bounds is None:
            # It was given more than an even share, which is no fault of the user's settings.
            self._scheduler.limit(member.seat, self.limits.usual)
        else:
            self._members.handle(events.RanOutOfMemory(member, samples))
            self._scheduler.limit(member.seat, cuts.rows_for(samples // 2))

    def _take(self, member: Member, done: protocol.Done, stretch: Stretch) -> None:
        self._results[stretch] = done
        self._note_weights(member)
        if self._streaming:
            self._streaming.passed(member, done.timing.seconds)
            if done.revised and stretch in self._streaming.gatherings.passes:
                self._streaming.gatherings.give_up()
            if self._members.passes_are_silent:
                # A worker in such a pass cannot send its sum, so a needless one delays the step.
                self._scheduler.repeat_nothing_until(self._clock.now() + done.timing.seconds)
        if not self.round.batch.call.gradient:
            if stretch.counted:
                self.side.model.total.add_counted(np.frombuffer(done.gradient))
        elif self._streaming:
            self._send(member, protocol.Keep(done.round, done.number, stretch.counted))
        elif stretch.counted:
            self.side.model.total.add(self.side.model.layout.whole_slot, [(done.gradient, 1.0)])
        done.gradient = b""

    def _counted_reports(self) -> Iterator[protocol.Done]:
        return (done for stretch, done in self._results.items() if stretch.counted)

    def _hand_out(self, stretch: Stretch) -> None:
        member = self._seated[stretch.worker]
        batch = self.round.batch
        upcoming = None
        if member.rank not in self.round.sent:
            self._start(member)
        if batch.upcoming and len(rows := np.arange(*self._ahead.pop(stretch.worker, (0, 0)))):
            slots = np.concatenate(batch.upcoming.passes(rows))
            upcoming = Piece(slots, batch.upcoming.positions[slots], None)
        own_rows = np.arange(stretch.start, stretch.stop)
        self._slots[stretch] = batch.cuts.passes(own_rows, member.fits)
        inputs = packed(PassInputs([*map(batch.piece, self._slots[stretch])], upcoming), UNSENDABLE)
        usual_size = len(stretch) == self.limits.usual
        self._send(member, protocol.Pass(self.round.number, stretch.number, usual_size, inputs))

    def _admit(self, member: Member, now: float) -> None:
        self._waiting.remove(member)
        self._taking_part[member] = None
        fed = not (self._shared(member) or self._has_weights(member))
        if self._streaming and fed:  # Its first pass is sent ahead of the weights.
            self._start(member)
            self._streaming.add(member)
        self._scheduler.join(member.seat, now, has_weights=not (self._streaming and fed))

    def _shared(self, member: Member) -> str:
        """Return where it finds the weights on its own host, if it does."""
        setups = self.side.setups
        if not (setups.streamed and setups.shares(member)):
            return ""
        try:  # A worker opens them anew under each setup.
            return self.round.weights.address((member.rank, setups.versions[member.rank]))
        except Unshareable as cause:
            self._members.handle(events.Unshared(member, str(cause)))
            return ""

    def _start(self, member: Member) -> None:
        streaming = self._streaming
        step = self._step_for(member)
        if self._inject == "paper":  # The delay is for a subset of the batch.
            step.delay *= len(self.round.ranks) / self.round.batch.cuts.size
        if streaming:
            step.chunk = streaming.chunk
            step.heartbeat = self.pacing.relay_heartbeat
            step.shared = self._shared(member)
            step.answered = not (step.shared or step.kept)
            if streaming.overlaps and not step.shared:
                step.transfer = self._links.route.seconds
            # Compiled code would be compiled anew for the gates.
            if step.transfer and self.limits.runs_eagerly:
                step.gated = self.side.model.gated
            if step.kept and not step.shared:
                streaming.add_with_weights(member)
        self._send_step(member, step)

    def _leave_out(self, member: Member, now: float) -> None:
        """Its work goes to the others, and so does the sum that it holds. It may come back."""
        del self._taking_part[member]
        self._waiting.append(member)
        self._scheduler.leave(
            member.seat,
            now,
            with_results=bool(self._streaming) and self.round.batch.call.gradient,
        )
        if self._streaming:
            self._streaming.remove(member)
        self.round.sent.pop(member.rank, None)
        self._send(member, protocol.Drop(self.round.number, answered=True))

    def follow(self, ranks: tuple[int, ...]) -> None:
        """Have these ranks set up for balanced steps."""
        streamed = self._links.streams(self.side.model.layout)
        repeated = not self.limits.on_demand
        self.side.setups.renew(dict.fromkeys(ranks), streamed, repeated)

    def _seat(self, member: Member) -> None:
        if member.seat in self._seated or member.seat >= len(self._scheduler.speeds.pace):
            self._scheduler.seat(member.seat)
        self._seated[member.seat] = member

    def begin(self, round: Round) -> None:
        ranks = round.ranks
        batch = round.batch
        cuts = batch.cuts
        self.round = round
        self._taking_part = {}
        self._streaming = None
        self._results: dict[Stretch, protocol.Done] = {}
        everyone = self._members.everyone
        for member in map(everyone.__getitem__, ranks):
            if self._seated.get(member.seat) is not member:
                self._seat(member)
        held = self.limits.rows_held(cuts, batch.call)
        if self.side.setups.streamed:
            near = [rank for rank in ranks if self._shared(everyone[rank])]
            linked = {rank: held[rank] for rank in held.keys() - near}
            ranks = (
                *near,
                *self._links.usable(round.number, linked, self.side.model.layout.state_bytes),
            )
            self._streaming = self._new_streaming(round)
        self._waiting = [everyone[rank] for rank in ranks]
        route = self._links.route if self._streaming and self._streaming.overlaps else NO_LINKS
        sizes = self.limits.settle(batch, len(ranks), route, self._scheduler.speeds.pace)
        self._scheduler.begin(self._clock.now(), cuts.rows, self._by_worker(held), sizes)
        self._blind_until = self._clock.now() + self._members.timeout
        #: The slots of each pass of each stretch that has been handed out.
        self._slots: dict[Stretch, list[np.ndarray]] = {}
        self._ahead: dict[int, Span] = {}
        if batch.upcoming is not None:
            spans = self._by_worker(self.limits.rows_held(batch.upcoming, batch.call))
            self._ahead = local_rows(zones_of(batch.upcoming.rows, spans))

    def _new_streaming(self, round: Round) -> Streaming:
        # An injected delay follows the real pass, and so would hide sums that a slow pass cannot.
        hideable = (
            round.batch.call.gradient and self._inject == "off" and not self._passes_are_silent
        )
        return Streaming(
            self.side,
            round,
            self._seated,
            self._links,
            overlaps=hideable and self._links.route.seconds > 0,
            first_uses=self._first_uses,
        )

    def _by_worker(self, held: dict[int, list[Span]]) -> list[list[Span]]:
        usable = {member.seat: held[member.rank] for member in self._waiting}
        return [usable.get(seat, []) for seat in range(len(self._scheduler.speeds.pace))]

    def nap(self) -> None:
        scheduler = self._scheduler
        poll = self.pacing.poll
        now = self._clock.now()
        if (self._streaming and self._streaming.flowing) or self._channel.pending:
            self._channel.nap(poll)
        else:
            quiet = 0 if self._waiting else scheduler.quiet_until - now
            longest = min(
                scheduler.review_at - now,
                self.pacing.relay_heartbeat if self._streaming else math.inf,
            )
            self._channel.await_frame(poll, quiet, longest)

    def end(self) -> None:
        for member in self._taking_part:
            if member.rank in self.round.sent and (self._streaming or member.outstanding):
                self._send(member, protocol.Drop(self.round.number))
        if self._members.passes_show_life or self._members.passes_are_silent:
            self._passes_are_silent = self._members.passes_are_silent
        if self.round.decoded:
            if self.round.batch.call.gradient and self.side.model.tables:
                # Each worker gets a copy of a table's rows, where a relay carries one for all.
                self.side.model.reconsider_tables(
                    len(self.round.ranks) if self._links.relayed else 1
                )
            self.limits.step_ended([done.timing for done in self._counted_reports()])
            self._members.handle(events.StepTook(self.round.elapsed))
            for stretch in self._scheduler.stretches if self.round.batch.call.gradient else ():
                member = self._seated[stretch.worker]
                self._members.handle(events.Judged(member, self._samples(stretch), stretch.counted))

    def _samples(self, stretch: Stretch) -> int:
        bounds = self.round.batch.cuts.bounds
        return len(stretch) if bounds is None else int(bounds[stretch.stop] - bounds[stretch.start])

    def survives(self, lost: set[int]) -> bool:
        return self._scheduler.can_end_without([self._members.everyone[rank].seat for rank in lost])

    def passes(self) -> Iterator[np.ndarray]:
        return (
            slots
            for stretch in self._scheduler.stretches
            if stretch.counted
            for slots in self._slots[stretch]
        )

    def outputs(self) -> list[Output]:
        pickled = (done.outputs for done in self._counted_reports() if len(done.outputs))
        return [output for raw in pickled for output in pickle.loads(raw)]

    def output_of(self, rank: int) -> Output | None:
        for stretch, done in self._results.items():
            if self._seated[stretch.worker].rank == rank and len(done.outputs):
                return pickle.loads(done.outputs)[0]
        return None

    def seconds_in_passes(self) -> tuple[float, float]:
        end = self.round.started + self.round.decoded_at
        seconds = [0.0, 0.0]
        for stretch in self._scheduler.stretches:
            unreported = max((stretch.ended or end) - stretch.begun, 0.0)
            done = self._results.get(stretch)
            seconds[not stretch.counted] += done.timing.seconds if done else unreported
        return seconds[0], seconds[1]

    def contributors(self) -> list[int]:
        return sorted(
            {
                self._seated[stretch.worker].rank
                for stretch in self._scheduler.stretches
                if stretch.counted
            }
        )

    def timeline(self) -> dict[str, Any]:
        round = self.round
        lanes: dict[int, list[dict[str, Any]]] = {rank: [] for rank in round.ranks}
        for stretch in self._scheduler.stretches:
            end = None if stretch.ended is None else stretch.ended - round.started
            start = max(stretch.begun - round.started, 0.0)
            lanes[self._seated[stretch.worker].rank].append(
                {
                    "start": start,
                    "seconds": end,
                    "samples": self._samples(stretch),
                    "used": stretch.counted,
                }
            )
        return {
            "route": self._streaming.route if self._streaming else "direct",
            "lanes": [{"rank": rank, "passes": passes} for rank, passes in lanes.items()],
        }
