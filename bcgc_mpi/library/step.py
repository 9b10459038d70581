"""One step on rank 0, from the user's call to `.grad`.

`Master.backward` reads its arguments into a `Batch`, and calls `Workers.compute`. Then:

1. **Look.** Rank 0 finds what the script has changed since the last step, and packs the weights.
2. **Round.** The workers get those, and compute the batch. A coded round decodes the gradient from
   the fastest of them, and a balanced one shares the batch out by speed. Each looks at its own
   state after its passes. Meanwhile rank 0 looks at the large objects that it has left for then.
3. **Judge.** If a look has found something new, rank 0 learns from that, and goes back to 1. If no
   attempt can give one process's result, the batch is computed on rank 0 by plain autograd.
4. **Apply.** Only now does anything reach the user's objects: rank 0 replays what the passes have
   recorded, and adds the gradient to each `.grad`.

With one rank there are no workers, and `one_process.py` takes the place of this file.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch

from bcgc_mpi.backend.randomness import seed_own
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.cluster.master.inbox import PassFailed
from bcgc_mpi.cluster.master.model import SharedModel
from bcgc_mpi.cluster.master.rounds import MasterHalf, Order
from bcgc_mpi.errors import TrainingError
from bcgc_mpi.library.batches import Batches
from bcgc_mpi.library.checking.checks import Checks
from bcgc_mpi.library.leftovers import IdleWorkers
from bcgc_mpi.library.obstacles import Obstacles, slow_looks
from bcgc_mpi.library.plain import Computed, compute_on_rank_0
from bcgc_mpi.library.recording.recorder import Recorder, recording
from bcgc_mpi.library.recording.step_records import StepRecords
from bcgc_mpi.library.roster import SlowWorkers, WorkerRecord, records_of
from bcgc_mpi.library.signals import signals_deferred
from bcgc_mpi.library.team import Team
from bcgc_mpi.native import rest_threads
from bcgc_mpi.notices import Notices
from bcgc_mpi.options import LoopOptions, Options
from bcgc_mpi.passes.batch import Batch
from bcgc_mpi.passes.objective import Objective
from bcgc_mpi.passes.outputs import Output, Sums, added_up, per_sample_parts
from bcgc_mpi.passes.samples.contents import described
from bcgc_mpi.passes.samples.datasets import WholeData
from bcgc_mpi.passes.samples.uncut import Uncut
from bcgc_mpi.passes.sums import add_to_grad
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.state.look import Change
from bcgc_mpi.state.records import Obstacle
from bcgc_mpi.state.references import Replay

# Each attempt teaches rank 0 something that the passes write, or sends what it had missed. A step
# that needs more than so many goes to rank 0, and the next starts with what has been learnt.
_MOST_ATTEMPTS = 6
# Looks are slow if they take over so many seconds, and half the step, in so many steps in a row.
_NOTICEABLE = 0.01
_SLOW_STEPS = 3
# The workers' speeds are compared once in so many steps.
_SPEEDS_EVERY = 8


class Shared(NamedTuple):
    """What the workers have computed. Nothing of it has reached the user's objects yet."""

    result: Computed
    gradients: dict[torch.Tensor, torch.Tensor]
    #: What they were told to compute.
    order: Order


class Workers:
    """The engine of a job with several ranks: it has the workers compute one batch at a time."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.loop = team.loop
        self._model = model = team.model
        self.batches = Batches(model.objective, model.data, team.loop, team.members)
        self.recorder: Recorder | None = None
        self._clock = team.side.job.clock
        self._checks = Checks(team)
        self._records = StepRecords(team)
        self._idle: IdleWorkers | None = IdleWorkers(model.objective.network)
        #: For steps with a gradient and for evaluations, once one of them has gone to rank 0.
        self._obstacles: dict[bool, Obstacles] = {}
        self._notices = Notices()
        self._slow_workers = SlowWorkers(team.members, self._notices)
        self._handle_signals: Callable[[], None] | None = None
        self._looking_seconds = 0.0
        self._slow_steps = 0
        # The part of the look that is left for when the workers compute, and what it has found.
        self._rest_of_look: Iterator[list[Change]] = iter(())
        self._missed: list[Change] = []

    def compute(self, batch: Batch) -> Computed:
        """Add the batch's gradient to the model, and do here what its passes have done."""
        with self.stepping():
            if (holdings := self.team.side.holdings).lacking:
                batch = holdings.carrying(batch)
            shared = self.share(batch)
            if shared is None:
                result = compute_on_rank_0(self._model, batch, self.team.options.seed)
                if batch.call.gradient:
                    self.record_own(result.sums)
                return result
            outputs = shared.result.outputs
            for output in outputs[:1] if batch.is_cut else outputs:
                self.replay(output, {})
            add_to_grad(shared.gradients)
            self.record(shared)
            return shared.result

    @contextlib.contextmanager
    def stepping(self) -> Iterator[None]:
        """Make one step inside. Signal handlers run only while it waits for the workers."""
        if self._handle_signals:
            raise TrainingError(
                "The master was called from a signal handler or a hook, in the middle of a step. "
                "Set a flag there, and act on it once the step has returned."
            )
        with signals_deferred() as self._handle_signals:
            if self.recorder:
                self._records.begin()
            try:
                yield
            finally:
                self._handle_signals = None

    def share(self, batch: Batch) -> Shared | None:
        """Have the workers compute a batch. Return None if it is rank 0's to compute."""
        if self._idle and batch.call.gradient:
            self._idle.have_worked()
            self._idle = None
        started = self._clock.now()
        self._looking_seconds = 0.0
        obstacle = self._checks.before_rounds(batch)
        obstacles = self._obstacles.get(batch.call.gradient)
        if obstacles and obstacles.rests():
            return None
        if not self._model.records.is_blank:
            self._model.records.begin_step()
        outcome: Shared | Obstacle | None = obstacle
        for _ in range(_MOST_ATTEMPTS):
            outcome = outcome or self._attempt(batch)
        if not self.recorder:
            self.team.members.news.clear()
        if not isinstance(outcome, Shared):
            self._obstacles.setdefault(batch.call.gradient, Obstacles(self._notices)).met(outcome)
            return None
        if obstacles:
            obstacles.passed()
        self._mind_slow_looks(self._clock.now() - started)
        if self.team.options.verify and batch.call.gradient:
            with self._records.verifying() as figures:
                figures |= self._checks.verify(outcome.gradients)
        self._advance_generators(outcome.result.outputs)
        return outcome

    def _attempt(self, batch: Batch) -> Shared | Obstacle | None:
        """Return what the workers have computed, or an obstacle, or None to try again."""
        model = self._model
        half = self._half_for(batch)
        self._look(batch)
        order = Order(batch, model.pack_weights(), self._checks.wants_reports(batch))
        if torch.get_num_threads() > 1:
            rest_threads()
        failure = None
        try:
            self.team.rounds.run(half, order, self._meanwhile)
        except PassFailed as caught:
            failure = caught
        while self._look_further():
            pass
        written = self.team.side.inbox.written
        obstacles = [model.records.learn(report, batch.is_cut) for report in written]
        if model.mirror.accept(self._missed):  # The workers have computed with too old a state.
            return None
        if written:
            return next(filter(None, obstacles), None)
        if failure:
            raise self._checks.explained(failure, order.batch) from None
        if misfits := self._checks.misfits(half):
            for guest in misfits:
                self.team.side.inbox.refuse(guest, self._checks.cause_of_misfit())
            return None
        outputs = sorted(half.outputs(), key=lambda output: output.slots[0])
        started = self._clock.now()
        obstacle = self._checks.after_round(half, outputs)
        self._records.checking_seconds = self._clock.now() - started + self._looking_seconds
        return obstacle or self._gathered(half, order, outputs)

    def repeat(self, order: Order) -> Shared:
        """Have a batch that has passed every look computed with an earlier state: see `Order`."""
        half = self._half_for(order.batch)
        try:
            self.team.rounds.run(half, order, self._attend_to_signals)
        except PassFailed as failure:
            raise failure.error from None
        if self.team.side.inbox.written:
            raise TrainingError("A batch that was computed again has failed the look this time.")
        return self._gathered(half, order, half.outputs())

    def _half_for(self, batch: Batch) -> MasterHalf:
        return self.team.training if batch.call.gradient else self.team.evaluation

    def _look(self, batch: Batch) -> None:
        started = self._clock.now()
        self._model.follow()
        self._model.renew_rules(batch.is_cut)
        self._rest_of_look = self._model.mirror.follow_the_rest()
        self._missed = []
        self._looking_seconds += self._clock.now() - started

    def _look_further(self) -> bool:
        """Look at one more slice of the state. Return False if none is left."""
        started = self._clock.now()
        changes = next(self._rest_of_look, None)
        self._missed += changes or []
        self._looking_seconds += self._clock.now() - started
        return changes is not None

    def _meanwhile(self) -> bool:
        """Use the time while the workers compute. Return whether there was something to do."""
        self._attend_to_signals()
        if self.recorder:
            self.recorder.waiting()
        return self._look_further()

    def _attend_to_signals(self) -> bool:
        assert self._handle_signals is not None
        self._handle_signals()
        return False

    def _gathered(self, half: MasterHalf, order: Order, outputs: list[Output]) -> Shared:
        """Return the result of a round that counts."""
        batch = order.batch
        total = self._model.total
        is_estimate = self.team.plan.approximate and batch.call.gradient
        if total.samples != batch.cuts.size and not is_estimate:
            raise TrainingError(
                f"Step {self.batches.step} summed {total.samples} samples of {batch.cuts.size}, so "
                "its gradient is not used. Report this as a fault of bcgc-mpi."
            )
        half.pacing.step_took(half.round.decoded_at)
        per_sample_parts(outputs, batch.cuts.size)
        sums = added_up(output.sums for output in outputs) | {"loss": total.loss}
        if not batch.call.gradient:
            return Shared(Computed(sums, outputs), {}, order)
        self.team.side.warming_up = False
        if batch.number % _SPEEDS_EVERY == 0 and not self.team.injection:
            self._slow_workers.compare(self._clock.now())
        for observe in self.team.observers:
            observe(half.round)
        gradients = total.gradients(outputs)
        for output in outputs:  # A batch's own tensors may require a gradient too.
            for number, slope in output.slopes.items():
                assert isinstance(batch.carried, Uncut)
                leaf = batch.carried.batches[output.slots[0]].leaves[number]
                gradients[leaf] = slope.to(leaf.device) * total.scale + gradients.get(leaf, 0)
        return Shared(Computed(sums, outputs), gradients, order)

    def _advance_generators(self, outputs: list[Output]) -> None:
        """The passes' seeds come from a generator's state here, so that must not stay the same."""
        for key in {key for output in outputs for key in output.effects.drew}:
            node = self._model.mirror.graph.nodes[key]
            seed_own(node.value, node.content)

    def replay(self, output: Output, outside: Mapping[str, Any]) -> None:
        """Make the calls that one pass has noted. See `Replay`."""
        if tape := output.effects.tape:
            Replay(tape, self._model.mirror.graph, self._model.objective.device, outside).run()

    def _mind_slow_looks(self, seconds: float) -> None:
        is_slow = self._looking_seconds > max(_NOTICEABLE, seconds / 2)
        self._slow_steps = self._slow_steps + 1 if is_slow else 0
        if self._slow_steps == _SLOW_STEPS:
            graph = self._model.mirror.graph
            self._notices.warn(slow_looks(graph, seconds, self._looking_seconds), about="looks")

    def record(self, shared: Shared) -> None:
        """Write down a step that the workers have computed, if there is a run folder."""
        if self.recorder and shared.order.batch.call.gradient:
            self._records.shared(self.recorder, shared.result.sums)

    def record_own(self, sums: Sums) -> None:
        """The same for a step that rank 0 has computed."""
        if self.recorder:
            self._records.on_rank_0(self.recorder, self.batches.step, sums)

    @property
    def plan(self) -> Plan:
        return self.team.plans.current

    @property
    def events(self) -> list[dict[str, Any]]:
        return self.team.members.news

    def machines(self) -> dict[int, dict[str, Any]]:
        return self.team.placement.machines(self.team.members.everyone)

    def workers(self) -> list[WorkerRecord]:
        return records_of(self.team.members)

    def close(self) -> None:
        if self._idle:
            self._idle.close()


@contextlib.contextmanager
def workers(
    job: Job, objective: Objective, data: dict[str, WholeData], options: Options, loop: LoopOptions
) -> Iterator[Workers]:
    """Begin rank 0's session with the workers, and let them go at its end."""
    contents = described(data, objective.frozen)  # First, as on the workers: it may open files.
    model = SharedModel(objective, data)
    team = Team(job, model, options, loop, contents if loop.check else {})
    with contextlib.ExitStack() as closing:
        closing.enter_context(team.assembled())
        engine = closing.enter_context(contextlib.closing(Workers(team)))
        closing.enter_context(recording(engine, options, objective.model, model.samples))
        try:
            yield engine
        finally:
            if engine.recorder:
                engine.recorder.note_workers()
            job.stop_session()
            team.side.inbox.await_leaving()
