"""Rounds: attempts at a step, over the workers that answer, until one of them ends."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.holdings import Holdings
from bcgc_mpi.cluster.master.inbox import Inbox, Reports
from bcgc_mpi.cluster.master.member import Member, State
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.cluster.master.model import PackedWeights, SharedModel
from bcgc_mpi.cluster.master.setups import Setups
from bcgc_mpi.cluster.payloads import StepInputs
from bcgc_mpi.cluster.protocol import Step, Timing
from bcgc_mpi.cluster.transport.interface import Clock
from bcgc_mpi.cluster.transport.pacing import LONGEST_NAP, Pacing
from bcgc_mpi.errors import TrainingError
from bcgc_mpi.notices import log
from bcgc_mpi.passes.batch import Batch, Cuts, Piece
from bcgc_mpi.passes.outputs import Output
from bcgc_mpi.state.patch import DATA

UNSENDABLE = (
    "The batch or the values of backward() cannot be sent to the workers ({}). Pass numbers, text "
    "and tensors."
)


@dataclass
class MasterSide:
    """All that rank 0 has of a session's cluster. Every kind of step works with the same one."""

    job: Job
    members: Members
    inbox: Inbox
    model: SharedModel
    holdings: Holdings
    setups: Setups
    #: The first step loads libraries and fills caches, so its times say little.
    warming_up: bool = True
    #: The most samples that a training pass has been allowed, from which evaluations go.
    largest_pass: int = 0


@dataclass
class Order:
    """What the workers are to compute."""

    batch: Batch
    weights: PackedWeights
    #: Every pass is to report its loss.
    reported: bool = False
    #: The only ranks that may take part, or None for any.
    ranks: Collection[int] | None = None


@dataclass
class Round:
    """One attempt at a step. Another follows if too many workers are lost during it."""

    number: int
    ranks: tuple[int, ...]
    batch: Batch
    weights: PackedWeights
    reported: bool
    #: What each rank is slowed down by on purpose, if any is.
    delays: dict[int, float]
    clock: Clock
    started: float
    #: When each rank was sent the step, and when each block of the gradient was complete.
    sent: dict[int, float] = field(default_factory=dict)
    decoded: dict[int, float] = field(default_factory=dict)
    #: The pickled inputs of the latest worker.
    inputs: bytes = b""
    #: A worker has done all that it was asked, so the silence of the others counts.
    someone_finished: bool = False
    #: It has failed in a way that another attempt will not.
    abandoned: bool = False

    @property
    def elapsed(self) -> float:
        return self.clock.now() - self.started

    @property
    def decoded_at(self) -> float:
        return max(self.decoded.values())


class MasterHalf(ABC):
    """The master's half of one kind of step, coded or balanced, for a whole session.

    For each round, `Rounds` calls `begin`, then `advance` and `nap` in turn until the gradient is
    complete, and last `end`. The other methods describe the latest round.
    """

    round: Round

    def __init__(self, side: MasterSide) -> None:
        self.side = side
        #: The rules about naps and heartbeats, from the lengths of this half's steps.
        self.pacing = Pacing()
        self._members = side.members
        self._channel = side.job.channel
        self._clock = side.job.clock
        self._reports: Reports = []

    @abstractmethod
    def begin(self, round: Round) -> None:
        """Take up a new round."""

    @abstractmethod
    def advance(self) -> bool:
        """Act on the reports. Return True once the model's `total` has the whole gradient."""

    @abstractmethod
    def nap(self) -> None:
        """Sleep until there may be something to do."""

    @abstractmethod
    def end(self) -> None:
        """Let the workers go, whether or not the round has succeeded."""

    @abstractmethod
    def survives(self, lost: set[int]) -> bool:
        """Return whether the round can end without these ranks."""

    @abstractmethod
    def passes(self) -> Iterator[np.ndarray]:
        """Yield the slots of each pass that the gradient is the sum of."""

    @abstractmethod
    def outputs(self) -> list[Output]:
        """Return what those passes have given besides the gradient, if anything."""

    @abstractmethod
    def seconds_in_passes(self) -> tuple[float, float]:
        """Return the workers' seconds in those passes, and in any others."""

    @abstractmethod
    def contributors(self) -> list[int]:
        """Return the ranks whose work is in the gradient."""

    @abstractmethod
    def timeline(self) -> dict[str, Any]:
        """Return what each worker did in the round, as `timeline.jsonl` keeps it."""

    @abstractmethod
    def output_of(self, rank: int) -> Output | None:
        """Return that of one of this contributor's passes, if the order had each reported."""

    def figures(self) -> dict[str, float]:
        """Return what `steps.jsonl` keeps of this kind of step alone."""
        return {}

    def sending(self) -> set[int]:
        """Return the ranks that are in the middle of a result."""
        return set()

    def _news(self) -> Reports:
        """Return the reports since the last call, of any round."""
        news = list(self._reports)
        self._reports.clear()
        return news

    def _is_ready(self, member: Member) -> bool:
        """Return whether it can be sent a step. An idle one that lacks its setup is sent that."""
        if member.outstanding or member.state is not State.WORKING:
            return False
        if member.setup_version != self.side.setups.versions[member.rank]:
            self.side.setups.send(member, self.round.number)
            return False
        return True

    def _step_for(
        self, member: Member, cuts: Cuts | None = None, carried: Piece | None = None
    ) -> Step:
        """Return the message that begins the round on a worker, without the weights.

        A worker that finds its own passes needs the batch's `cuts`, and the samples that travel.
        """
        round = self.round
        model = self.side.model
        if not round.inputs or carried:
            inputs = StepInputs(
                call=round.batch.call,
                source=round.batch.source,
                size=round.batch.cuts.size,
                whole=round.batch.cuts.whole,
                rules=model.rules,
                reported=round.reported,
                cuts=cuts,
                carried=carried,
            )
            round.inputs = packed(inputs, UNSENDABLE)
        return Step(
            round=round.number,
            number=round.batch.number,
            delay=round.delays.get(member.rank, 0.0),
            poll=self.pacing.poll,
            heartbeat=self.pacing.heartbeat(self._members.timeout),
            quiet=self.pacing.quiet,
            usual=self.pacing.usual,
            kept=self._has_weights(member),
            weights=b"",
            inputs=round.inputs,
            changes=model.mirror.patch_for(member.holding),
            rows=model.tables.changes_since(member.tables_version) if model.tables else b"",
        )

    def _send_step(self, member: Member, step: Step) -> None:
        """The weights go with it, unless the worker has them or they are streamed."""
        tables = self.side.model.tables
        self.side.inbox.route(member, self._reports)
        if step.kept or step.chunk:
            self.side.inbox.send(member, step)
        else:
            buffer = self.round.weights.buffer
            step.weights = buffer.raw
            buffer.transfers += self.side.inbox.send(member, step)
        self.round.sent[member.rank] = self.round.elapsed
        self._members.handle(events.SentStep(member, tables.version if tables else 0, step.kept))

    def _has_weights(self, member: Member) -> bool:
        """Return whether the worker holds this round's trained weights from an earlier one."""
        return member.weights_version == self.round.weights.version

    def _note_work(self, member: Member, timing: Timing) -> None:
        self._members.handle(events.Worked(member, timing, not self.side.warming_up))

    def _note_weights(self, member: Member) -> None:
        round = self.round
        self._members.handle(events.UsedWeights(member, round.number, round.weights.version))

    def _someone_finished(self, seconds: float) -> None:
        if not self.round.someone_finished:
            self.round.someone_finished = True
            self._members.handle(events.StepTook(seconds))


class Rounds:
    """Gets one batch's gradient from the workers, whatever happens to them.

    A round is given up if more workers are lost than it can do without. The messages of a round are
    the business of a `MasterHalf`.
    """

    def __init__(self, side: MasterSide, prepare: Callable[[tuple[int, ...]], None]) -> None:
        """`prepare` makes the plan and the setups for some ranks. It is called if those are due."""
        self._side = side
        self._members = side.members
        self._prepare = prepare
        #: Returns what each of a round's ranks is to be slowed down by, if any is.
        self.delays: Callable[[int, tuple[int, ...]], dict[int, float]] | None = None
        self._prepared_for: object = None
        self._has_new_plan = False
        #: Lost during this step. One that answers and then stalls again must not hold it for ever.
        self._excluded: set[int] = set()
        self._warned_in = 0

    def plan_anew(self) -> None:
        """Have the next round prepared anew. Any thread may call this."""
        self._has_new_plan = True

    def run(self, half: MasterHalf, order: Order, meanwhile: Callable[[], bool]) -> None:
        """Try until the model's `total` has the gradient, or the inbox has something `written`.

        Before each nap it calls `meanwhile`, and skips the nap if that has found work.
        """
        inbox = self._side.inbox
        inbox.written = []
        self._excluded = set()
        done = False
        while not (done or inbox.written):
            ranks = self._answering(order) or self._await_workers(order, meanwhile)
            half.begin(self._new_round(order, ranks, half.pacing))
            try:
                inbox.running = True
                while not (done := self._advance(half)) and not self._is_hopeless(half):
                    if not meanwhile():
                        half.nap()
            finally:
                inbox.running = False
                half.end()

    def _answering(self, order: Order) -> tuple[int, ...]:
        """Return the workers to plan for."""
        self._side.inbox.listen()
        self._tick(())
        for guest in [member for member in self._members.present.values() if member.leaving]:
            self._side.inbox.release(guest)
        ranks = self._members.answering()
        if order.ranks is not None:
            ranks = tuple(rank for rank in ranks if rank in order.ranks)
        return tuple(rank for rank in ranks if rank not in self._excluded) or ranks

    def _await_workers(self, order: Order, meanwhile: Callable[[], bool]) -> tuple[int, ...]:
        if self._side.job.takes_guests:
            log.warning("The job has no worker, and waits for one. Add some with `bcgc join`.")
        while not (ranks := self._answering(order)):
            if order.ranks is not None and self._members.present.keys().isdisjoint(order.ranks):
                raise TrainingError(
                    "Every worker that has this step's state is gone. Start the job again, from "
                    "its last checkpoint."
                )
            meanwhile()
            self._side.job.channel.nap(LONGEST_NAP)
        return ranks

    def _tick(self, sending: Collection[int]) -> None:
        job = self._side.job
        self._members.handle(events.Ticked(job.transport.dead, sending))
        if not (self._members.present or job.takes_guests) and len(job.gone) == len(job.workers):
            raise TrainingError("Every worker has died. Start the job again, with --resume.")

    def _new_round(self, order: Order, ranks: tuple[int, ...], pacing: Pacing) -> Round:
        side = self._side
        if self._has_new_plan or self._basis(ranks) != self._prepared_for:
            self._has_new_plan = False
            self._prepare(ranks)
            self._prepared_for = self._basis(ranks)
        if side.holdings.lacking:  # That may be a worker that has only just joined.
            order.batch = side.holdings.carrying(order.batch)
        batch = order.batch
        side.model.total.clear()
        side.job.rounds += 1
        self._members.handle(events.RoundBegan(pacing.relay_heartbeat))
        return Round(
            number=side.job.rounds,
            ranks=ranks,
            batch=batch,
            weights=order.weights,
            reported=order.reported,
            delays=self.delays(batch.number, ranks) if self.delays and batch.call.gradient else {},
            clock=side.job.clock,
            started=side.job.clock.now(),
        )

    def _basis(self, ranks: tuple[int, ...]) -> object:
        """Return all that the plan and the setups rest on."""
        model = self._side.model
        data = self._side.holdings.shipped and (model.mirror.data_versions[DATA],)
        return ranks, model.layout, data, self._members.fits

    def _advance(self, half: MasterHalf) -> bool:
        self._side.inbox.listen()
        if done := half.advance():
            self._members.handle(events.OthersFinished())
        return done

    def _is_hopeless(self, half: MasterHalf) -> bool:
        """Return whether to begin again: more workers are lost than the round can do without."""
        members = self._members
        round = half.round
        if self._side.inbox.written:
            return True
        if round.someone_finished:
            members.handle(events.OthersFinished())
        self._tick(half.sending())
        everyone = members.everyone
        if lost := {rank for rank in round.ranks if everyone[rank].state is not State.WORKING}:
            self._excluded |= lost
            round.abandoned |= not half.survives(lost)
        if round.abandoned or round.someone_finished or round.elapsed < members.timeout:
            return round.abandoned
        silence = round.clock.now() - max(member.heard for member in everyone.values())
        if self._warned_in != round.number and silence > members.timeout / 2:
            self._warned_in = round.number
            log.warning("No worker has finished the step in %.3g s.", round.elapsed)
        back = set(members.answering()) - set(round.ranks)
        self._excluded -= back  # Workers that have returned may finish where these do not.
        return bool(back)
