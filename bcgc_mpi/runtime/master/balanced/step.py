"""The master's half of a balanced step. The other is `worker/balanced.py`.

The scheduler hands out stretches of the batch until each row is counted once. A small model's
gradient comes with each pass's report. A large one is summed on the workers and gathered, and
then `streaming.py` moves the weights and the sums.
"""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcgc_mpi.backend.packing import packed
from bcgc_mpi.balancing.routes import NO_LINKS
from bcgc_mpi.balancing.scheduler import Scheduler, Stretch
from bcgc_mpi.balancing.zones import Span, local_rows, zones_of
from bcgc_mpi.gradients.batch import Piece
from bcgc_mpi.gradients.outputs import Output
from bcgc_mpi.gradients.task import BlockTask, Task
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime import protocol
from bcgc_mpi.runtime.master.balanced.limits import Limits
from bcgc_mpi.runtime.master.balanced.links import Links
from bcgc_mpi.runtime.master.balanced.streaming import Streaming
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.master.steps import UNSENDABLE, Round, Steps
from bcgc_mpi.runtime.payloads import PassInputs


@dataclass
class BalancedSteps(Steps):
    """Steps in which the master hands out passes by the workers' speed, with no code.

    This class turns the `Scheduler`'s decisions into messages, and the workers' reports into events
    for it. Evaluation always runs this way.
    """

    links: Links
    #: How workers are slowed down on purpose: see `Options.inject`.
    inject: str

    def __post_init__(self) -> None:
        self._send = self.inbox.send
        self._channel = self.inbox.mailbox.channel
        self._clock = self.inbox.clock
        self._limits = Limits(self.model.layout.model, self.sizes)
        #: Its worker n is rank n + 1.
        self._scheduler = Scheduler(self.inbox.transport.size - 1, self.holdings.loaders > 0)
        self._streaming: Streaming | None = None
        #: The workers that this round can use and has not yet, and those that take part.
        self._waiting: list[Peer] = []
        self._members: set[Peer] = set()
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
        for peer, message in reports:
            self._heard(peer, message, now)
        for peer in list(self._members):
            if peer.lost or (streaming and streaming.is_silent(peer)):
                self._leave_out(peer, now)
            elif streaming:
                streaming.feed_past(peer)
        if not scheduler.done:
            if now > self._blind_until:
                self._blind_until = now + self.inbox.liveness.timeout
                scheduler.doubt_blind_passes(now)
            # A worker that is still in a stale pass joins the step late.
            for peer in list(self._waiting):
                if not peer.lost and self.setups.is_ready(peer, round.number):
                    self._admit(peer, now)
            for stretch in scheduler.assign(now):
                self._hand_out(stretch)
        reporters = (peer for peer, message in reports if isinstance(message, protocol.Done))
        if any(peer in self._members and not peer.busy for peer in reporters):
            self._someone_finished(round.elapsed)
        if done := streaming.advance(scheduler) if streaming else scheduler.done:
            for report in self._counted_reports():
                if len(report.rows):
                    self.model.total.add_rows(report.rows)
            round.decoded[0] = round.elapsed
        return done

    def _heard(self, peer: Peer, message: protocol.ForStep, now: float) -> None:
        current = message.round == self.round.number and peer in self._members
        match message:
            case protocol.Done() if not message.timing.passes:
                self._scheduler.abandon(peer.rank - 1, now)
            case protocol.Done(timing=timing):
                # A pass over samples that were read ahead is quick, but a worker can keep up no
                # more than its loading does.
                seconds = max(timing.seconds, timing.loading)
                # It counts unless another pass has been counted for one of its rows.
                stretch = self._scheduler.finish(peer.rank - 1, seconds, now, not timing.compiled)
                usual_size = len(stretch) == self._limits.usual or self.round.batch.cuts.whole
                self._limits.pass_ended(timing, usual_size)
                if len(message.first_uses):
                    self._first_uses = np.frombuffer(message.first_uses, np.int64).tolist()
                if self.round.batch.call.gradient:
                    self.work.add(peer.rank, timing)
                if current:
                    self._take(peer, message, stretch)
            case protocol.Ready(finished=True) if current and self._streaming:
                self._scheduler.fed(peer.rank - 1, now, head_start=message.elapsed)
                self._streaming.joined(peer)
            case protocol.PartialSum() | protocol.SharedSum() if current and self._streaming:
                self._streaming.gatherings.heard(peer, message)
            case protocol.OutOfMemory():
                self._out_of_memory(peer, message.samples)

    def _out_of_memory(self, peer: Peer, samples: int) -> None:
        cuts = self.round.batch.cuts
        if cuts.rows_for(samples) > self._limits.usual and cuts.bounds is None:
            # It was given more than an even share, which is no fault of the user's settings.
            self._scheduler.limit(peer.rank - 1, self._limits.usual)
        else:
            self.sizes.out_of_memory(peer, samples)
            self._scheduler.limit(peer.rank - 1, cuts.rows_for(samples // 2))

    def _take(self, peer: Peer, done: protocol.Done, stretch: Stretch) -> None:
        self._results[stretch] = done
        peer.has_weights_of(self.round.number, self.round.weights_version)
        if self._streaming:
            self._streaming.passed(peer, done.timing.seconds)
            if done.revised and stretch in self._streaming.gatherings.passes:
                self._streaming.gatherings.give_up()
            if self._streaming.passes_are_silent:
                # A worker in such a pass cannot send its sum, so a needless one delays the step.
                self._scheduler.repeat_nothing_until(self._clock.now() + done.timing.seconds)
        if not self.round.batch.call.gradient:
            if stretch.counted:
                self.model.total.add_counted(np.frombuffer(done.gradient))
        elif self._streaming:
            self._send(peer, protocol.Keep(done.round, done.number, stretch.counted))
        elif stretch.counted:
            self.model.total.add(self.setups.slots[0], [(done.gradient, 1.0)])
        done.gradient = b""

    def _counted_reports(self) -> Iterator[protocol.Done]:
        return (done for stretch, done in self._results.items() if stretch.counted)

    def _hand_out(self, stretch: Stretch) -> None:
        peer = self.inbox.peers[stretch.worker + 1]
        batch = self.round.batch
        upcoming = None
        if peer.rank not in self.round.sent:
            self._start(peer)
        if batch.upcoming and len(rows := np.arange(*self._ahead.pop(stretch.worker, (0, 0)))):
            slots = np.concatenate(batch.upcoming.passes(rows))
            upcoming = Piece(slots, batch.upcoming.positions[slots], None)
        own_rows = np.arange(stretch.start, stretch.stop)
        self._slots[stretch] = batch.cuts.passes(own_rows, self.sizes.fitting(peer))
        inputs = packed(PassInputs([*map(batch.piece, self._slots[stretch])], upcoming), UNSENDABLE)
        usual_size = len(stretch) == self._limits.usual
        self._send(peer, protocol.Pass(self.round.number, stretch.number, usual_size, inputs))

    def _admit(self, peer: Peer, now: float) -> None:
        self._waiting.remove(peer)
        self._members.add(peer)
        fed = not (self._shared(peer) or self._has_weights(peer))
        if self._streaming and fed:  # Its first pass is sent ahead of the weights.
            self._start(peer)
            self._streaming.add(peer)
        self._scheduler.join(peer.rank - 1, now, has_weights=not (self._streaming and fed))

    def _shared(self, peer: Peer) -> str:
        """Where it finds the weights on its own host, if it does."""
        return self._streaming.address if self._streaming and self.setups.shares(peer) else ""

    def _start(self, peer: Peer) -> None:
        round = self.round
        delay = round.delays[peer.rank]
        streaming = self._streaming
        if self.inject == "paper":  # The delay is for a subset of the batch.
            delay *= len(round.ranks) / round.batch.cuts.size
        if streaming and self._shared(peer):
            streaming.add_sharing(peer)
        elif streaming and self._has_weights(peer):
            streaming.add_with_weights(peer)
        if not streaming:
            self._send_step(peer, delay)
            return
        shared = self._shared(peer)
        self._send_step(
            peer,
            delay,
            chunk=streaming.chunk,
            shared=shared,
            transfer=self.links.route.seconds if streaming.overlaps and not shared else 0.0,
            # Compiled code would be compiled anew for the gates.
            early_start=self._limits.runs_eagerly,
        )

    def _leave_out(self, peer: Peer, now: float) -> None:
        """Its work goes to the others, and so does the sum that it holds. It may come back."""
        self._members.remove(peer)
        self._waiting.append(peer)
        self._scheduler.leave(
            peer.rank - 1,
            now,
            with_results=bool(self._streaming) and self.round.batch.call.gradient,
        )
        if self._streaming:
            self._streaming.remove(peer)
        self.round.sent.pop(peer.rank, None)
        self._send(peer, protocol.Drop(self.round.number, request=True))

    def prepare(self, plan: Plan, ranks: tuple[int, ...]) -> None:
        if self.setups.outdated(plan, ranks):
            whole = BlockTask(plan.parameters, np.array([0.0, 1.0]), {0: 1.0}, False, 0.0)
            data = (self.model.samples, self.holdings.shipped)
            task = Task("samples", (whole,), self.sizes.coded(plan), *data, balanced=True)
            self.setups.renew(
                plan, dict.fromkeys(ranks, task), self.links.streams(self.model.layout)
            )

    def begin(self, round: Round) -> None:
        ranks = round.ranks
        batch = round.batch
        cuts = batch.cuts
        self.round = round
        self._members = set()
        self._streaming = None
        self._results: dict[Stretch, protocol.Done] = {}
        held = self.holdings.rows(cuts, batch.call)
        if self.setups.streamed:
            near = [rank for rank in ranks if self.setups.shares(self.inbox.peers[rank])]
            linked = {rank: held[rank] for rank in held.keys() - near}
            ranks = (*near, *self.links.usable(round.number, linked, len(round.weights.raw)))
            self._streaming = self._new_streaming(round)
        self._waiting = [self.inbox.peers[rank] for rank in ranks]
        route = self.links.route if self._streaming and self._streaming.overlaps else NO_LINKS
        sizes = self._limits.settle(round, len(ranks), route, self._scheduler.speeds.pace)
        self._scheduler.begin(self._clock.now(), cuts.rows, self._by_worker(held), sizes)
        self._blind_until = self._clock.now() + self.inbox.liveness.timeout
        #: The slots of each pass of each stretch that has been handed out.
        self._slots: dict[Stretch, list[np.ndarray]] = {}
        self._ahead: dict[int, Span] = {}
        if batch.upcoming is not None:
            spans = self._by_worker(self.holdings.rows(batch.upcoming, batch.call))
            self._ahead = local_rows(zones_of(batch.upcoming.rows, spans))

    def _new_streaming(self, round: Round) -> Streaming:
        # An injected delay follows the real pass, and so would hide sums that a slow pass cannot.
        hideable = (
            round.batch.call.gradient and self.inject == "off" and not self._passes_are_silent
        )
        return Streaming(
            self.inbox.mailbox,
            round,
            self.setups.slots[0],
            self.model,
            self.links,
            overlaps=hideable and self.links.route.seconds > 0,
            first_uses=self._first_uses,
        )

    def _by_worker(self, held: dict[int, list[Span]]) -> list[list[Span]]:
        usable = {peer.rank for peer in self._waiting}
        return [held[r] if r in usable else [] for r in range(1, self.inbox.transport.size)]

    def nap(self) -> None:
        scheduler = self._scheduler
        poll = self.round.pacing.poll
        now = self._clock.now()
        if (self._streaming and self._streaming.flowing) or self._channel.pending:
            self._channel.nap(poll)
        else:
            quiet = 0 if self._waiting else scheduler.quiet_until - now
            longest = min(
                scheduler.review_at - now,
                self.round.pacing.relay_heartbeat if self._streaming else math.inf,
            )
            self._channel.await_frame(poll, quiet, longest)

    def end(self) -> None:
        for peer in self._members:
            if peer.rank in self.round.sent and (self._streaming or peer.busy):
                self._send(peer, protocol.Drop(self.round.number))
        if self._streaming and self._streaming.has_seen_long_passes:
            self._passes_are_silent = self._streaming.passes_are_silent
        if self.round.decoded:
            if self.round.batch.call.gradient:
                # Each worker gets a copy of a table's rows, where a relay carries one for all.
                self.model.reconsider_tables(len(self.round.ranks) if self.links.relayed else 1)
            self._limits.step_ended([done.timing for done in self._counted_reports()])
            self.inbox.liveness.step_took(self.round.elapsed)
            for stretch in self._scheduler.stretches if self.round.batch.call.gradient else ():
                self.work.handed_out(stretch.worker + 1, self._samples(stretch), stretch.counted)

    def _samples(self, stretch: Stretch) -> int:
        bounds = self.round.batch.cuts.bounds
        return len(stretch) if bounds is None else int(bounds[stretch.stop] - bounds[stretch.start])

    def survives(self, lost: set[int]) -> bool:
        return self._scheduler.can_end_without([rank - 1 for rank in lost])

    def passes(self) -> Iterator[np.ndarray]:
        return (own for one in self._scheduler.stretches if one.counted for own in self._slots[one])

    def outputs(self) -> list[Output]:
        pickled = (done.outputs for done in self._counted_reports() if len(done.outputs))
        return [output for own in pickled for output in pickle.loads(own)]

    def seconds_in_passes(self) -> tuple[float, float]:
        end, seconds = self.round.started + self.round.decoded_at, [0.0, 0.0]
        for one in self._scheduler.stretches:
            unreported = max((one.ended or end) - one.begun, 0.0)
            done = self._results.get(one)
            seconds[not one.counted] += done.timing.seconds if done else unreported
        return seconds[0], seconds[1]

    def contributors(self) -> list[int]:
        return sorted({one.worker + 1 for one in self._scheduler.stretches if one.counted})

    def timeline(self) -> dict[str, Any]:
        round = self.round
        lanes: dict[int, list[dict[str, Any]]] = {rank: [] for rank in round.ranks}
        for one in self._scheduler.stretches:
            end = None if one.ended is None else one.ended - round.started
            start = max(one.begun - round.started, 0.0)
            lanes[one.worker + 1].append(
                {"start": start, "seconds": end, "samples": self._samples(one), "used": one.counted}
            )
        return {
            "route": self._streaming.route if self._streaming else "direct",
            "lanes": [{"rank": rank, "passes": passes} for rank, passes in lanes.items()],
        }
