"""The engine that has the workers compute a batch. With one rank, see `one_process.py`."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from bcgc_mpi.backend.randomness import seed_own
from bcgc_mpi.errors import InputError, TrainingError, in_brief
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.objective import Objective
from bcgc_mpi.gradients.outputs import Output, Sums, added_up, per_sample_parts
from bcgc_mpi.gradients.total import add_to_grad
from bcgc_mpi.library.leftovers import IdleWorkers
from bcgc_mpi.library.plain import Result, compute_plainly
from bcgc_mpi.library.signals import signals_deferred
from bcgc_mpi.library.step_loop import StepLoop
from bcgc_mpi.options import LoopOptions, Options
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runs.recorder import Recorder, Timeline, recording, step_record
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.samples.contents import described
from bcgc_mpi.samples.datasets import WholeData
from bcgc_mpi.samples.uncut import Uncut
from bcgc_mpi.state.references import Replay


class Shared(NamedTuple):
    """What the workers have computed. Nothing of it has reached the user's objects yet."""

    result: Result
    gradients: dict[torch.Tensor, torch.Tensor]
    #: What `steps.jsonl` keeps of how they did.
    record: dict[str, Any]


class Workers:
    """The engine of a job with several ranks. It runs the step loop, and records each step."""

    def __init__(self, coordinator: Coordinator, idle: IdleWorkers) -> None:
        self.coordinator = coordinator
        self.recorder: Recorder | None = None
        self._idle = idle
        self.count = coordinator.plans.current.workers
        self.loop = coordinator.loop
        self._model = coordinator.model
        self._clock = coordinator.clock
        self._steps = StepLoop(coordinator)
        self._computing = False
        #: When the present step began, and when the latest one returned to the user's code.
        self._started = 0.0
        self._returned = math.inf

    @property
    def plan(self) -> Plan:
        return self.coordinator.plans.current

    @property
    def step(self) -> int:
        return self.coordinator.step

    @property
    def events(self) -> list[dict[str, Any]]:
        return self.coordinator.inbox.events

    def machines(self) -> dict[int, dict[str, Any]]:
        return self.coordinator.placement.machines()

    def reach(self, step: int) -> None:
        self.coordinator.step = step

    def compute(self, batch: Batch) -> Result:
        """Add the batch's gradient to the model, and do here what its passes have done."""
        with self.stepping() as handle_signals:
            batch = self.coordinator.accept(batch)
            if shared := self.share(batch, handle_signals):
                outputs = shared.result.outputs
                for output in outputs[:1] if batch.is_cut else outputs:
                    self.replay(output, {})
                add_to_grad(shared.gradients)
            result = shared.result if shared else self._compute_here(batch)
            if shared:
                self.record(batch, shared)
            elif batch.call.gradient:
                self.record_own(result.sums)
            return result

    @contextlib.contextmanager
    def stepping(self) -> Iterator[Callable[[], None]]:
        """Make one step inside. Signal handlers run only where it calls what this yields."""
        if self._computing:
            raise TrainingError(
                "The master was called from a signal handler or a hook, in the middle of a step. "
                "Set a flag there, and act on it once the step has returned."
            )
        with signals_deferred() as handle_signals:
            self._computing = True
            self._started = self._clock.now()
            try:
                yield handle_signals
            finally:
                self._computing = False

    def share(self, batch: Batch, handle_signals: Callable[[], None]) -> Shared | None:
        """Have the workers compute a batch. Return None if it is rank 0's to compute."""
        coordinator = self.coordinator
        pinned = self._model.pinned
        if batch.call.gradient:
            self._idle.have_worked()
        with contextlib.closing(self._steps.run(batch)) as waits:
            try:
                while True:
                    next(waits)
                    handle_signals()
                    if self.recorder and not pinned:
                        self.recorder.waiting()
            except StopIteration as end:
                outputs: list[Output] | None = end.value
        if not self.recorder:
            coordinator.inbox.events.clear()
        if outputs is None:
            return None
        record = coordinator.finish()
        per_sample_parts(outputs, batch.cuts.size)
        sums = added_up(output.sums for output in outputs) | {"loss": self._model.total.loss}
        gradients = self._gradients(batch, outputs) if batch.call.gradient else {}
        if coordinator.options.verify and batch.call.gradient and not pinned:
            verifying = self._clock.now()
            record |= self._steps.checks.verify(gradients)
            self._started += self._clock.now() - verifying
        if not pinned:
            self._advance_generators(outputs)
        return Shared(Result(sums, outputs), gradients, record)

    def _gradients(self, batch: Batch, outputs: list[Output]) -> dict[torch.Tensor, torch.Tensor]:
        """Return those of the trained tensors, and those of the batch's own."""
        total = self._model.total
        gradients = total.gradients(outputs)
        for output in outputs:
            for number, slope in output.slopes.items():
                assert isinstance(batch.carried, Uncut)
                leaf = batch.carried.batches[output.slots[0]].leaves[number]
                own = slope.to(leaf.device) * total.scale
                gradients[leaf] = gradients[leaf] + own if leaf in gradients else own
        return gradients

    def _advance_generators(self, outputs: list[Output]) -> None:
        """The passes' seeds come from a generator's state here, so that must not stay the same."""
        for key in {key for output in outputs for key in output.effects.drew}:
            node = self._model.mirror.graph.nodes[key]
            seed_own(node.value, node.content)

    def replay(self, output: Output, outside: Mapping[str, Any]) -> None:
        """Make the calls that one pass has noted. See `Replay`."""
        if tape := output.effects.tape:
            Replay(tape, self._model.mirror.graph, self._model.objective.device, outside).run()

    def _compute_here(self, batch: Batch) -> Result:
        objective = self._model.objective
        cuts = batch.cuts
        passes = cuts.passes(np.arange(cuts.rows)) if cuts.whole else [np.arange(cuts.size)]
        take = functools.partial(batch.take, data=self._model.data)
        weights = objective.whole.parameters() if batch.call.gradient else ()
        before = {one: None if one.grad is None else one.grad.clone() for one in weights}
        try:
            return compute_plainly(objective, batch, take, passes, self.coordinator.options.seed)
        except Exception as error:
            for weight, grad in before.items():
                weight.grad = grad
            if isinstance(error, InputError):
                raise
            raise TrainingError(
                "Rank 0 has to compute this step itself, and loss_fn fails there "
                f"({in_brief(error)}). The gradient is not applied."
            ) from error

    def record(self, batch: Batch, shared: Shared) -> None:
        """Write down a step that the workers have computed, if there is a run folder."""
        if batch.call.gradient:
            spent = self._time_spent(batch) if self.recorder else {}
            self._record(shared.result.sums, shared.record | {"spent": spent}, self._timeline)

    def record_own(self, sums: Sums) -> None:
        """The same for a step that rank 0 has computed."""
        self._record(sums, {"on_rank_0": True}, None)

    def _record(self, sums: Sums, more: dict[str, Any], timeline: Timeline | None) -> None:
        if self.recorder:
            seconds = self._clock.now() - self._started
            self.recorder.step(step_record(self.step, sums, seconds) | more, timeline)
        self._returned = self._clock.now()

    def _timeline(self, began: float) -> dict[str, Any] | None:
        steps = self.coordinator.steps
        round = steps.round
        blocks = len(self.coordinator.setups.slots)
        if len(round.decoded) < blocks:  # The run was stopped in the middle of this step.
            return None
        return {
            "step": round.step,
            "wall_seconds": round.started - began,
            "redundancies": round.plan.levels[-blocks:],
            "decoded": [round.decoded[block] for block in sorted(round.decoded)],
            **steps.timeline(),
            "seconds_per_sample": self.coordinator.work.seconds_per_sample,
            "work": self.coordinator.work.counts,
        }

    def _time_spent(self, batch: Batch) -> dict[str, float]:
        """Where the mean worker's time went, from the end of one step to the end of the next."""
        steps = self.coordinator.steps
        seconds = self._clock.now() - self._started
        checks = self._steps.checking_seconds
        counted, wasted = (own / len(steps.round.ranks) for own in steps.seconds_in_passes())
        spent = {
            "counted": counted * (1 - batch.cuts.padding),
            "padding": counted * batch.cuts.padding,
            "wasted": wasted,
            "messages": max(seconds - checks - counted - wasted, 0.0),
            "checks": checks,
            "user": max(self._started - self._returned, 0.0),
        }
        return {name: float(f"{value:.3g}") for name, value in spent.items()}


@contextlib.contextmanager
def workers(
    job: Job, objective: Objective, data: dict[str, WholeData], options: Options, loop: LoopOptions
) -> Iterator[Workers]:
    """Begin rank 0's session with the workers, and let them go at its end."""
    contents = described(data, objective.frozen)  # First, as on the workers: it may open files.
    model = SharedModel(objective, data)
    coordinator = Coordinator(job, model, options, loop, contents if loop.check else {})
    with contextlib.ExitStack() as closing:
        closing.enter_context(coordinator.assembled())
        idle = closing.enter_context(contextlib.closing(IdleWorkers(objective.whole)))
        engine = Workers(coordinator, idle)
        closing.enter_context(recording(engine, options, objective.model, model.samples))
        try:
            yield engine
        finally:
            job.stop_session()
            coordinator.inbox.await_leaving()
