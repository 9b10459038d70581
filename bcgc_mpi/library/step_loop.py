"""The step loop: look, have the workers compute a batch, and decide whether that counts."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import TypeAlias

from bcgc_mpi.checking.checks import Checks
from bcgc_mpi.checking.declaration import refuse_batch_norm
from bcgc_mpi.errors import TrainingError
from bcgc_mpi.files import Notices
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.objective import gradient_hooks
from bcgc_mpi.gradients.outputs import Output
from bcgc_mpi.library.obstacles import Obstacles, SlowLooks
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.runtime.master.inbox import PassFailed
from bcgc_mpi.state.look import Change
from bcgc_mpi.state.records import Obstacle

#: It yields whenever it waits.
Waiting: TypeAlias = Generator[None, None, "list[Output] | Obstacle | None"]

# Each attempt teaches rank 0 something that the passes write, or sends what it had missed. A step
# that needs more than so many goes to rank 0, and the next starts with what has been learnt.
_MOST_ATTEMPTS = 6
_UNSETTLED = Obstacle(
    "the passes keep writing to new places, or a worker cannot take on rank 0's state",
    "keep what they record in one list, and pass what they read as backward(batch, name=value)",
)
_HOOKED = Obstacle(
    "a weight has a hook, which must see the gradient of each of the step's batches",
    "remove the hook, and change .grad once the step has returned",
)


class StepLoop:
    """Has the workers compute one batch at a time, if that gives one process's result."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._model = coordinator.model
        self._clock = coordinator.clock
        self.checks = Checks(coordinator)
        notices = Notices()
        #: For steps with a gradient, and for evaluations.
        self._obstacles = {gradient: Obstacles(notices) for gradient in (True, False)}
        self._slow_looks = SlowLooks(self._model.mirror.graph)
        #: The seconds that the latest `run` has spent on looks, and on those and the checks.
        self._looking_seconds = self.checking_seconds = 0.0
        # The part of the look that is left for when the workers compute, and what it has found.
        self._rest_of_look: Iterator[list[Change]] = iter(())
        self._missed: list[Change] = []

    def run(self, batch: Batch) -> Generator[None, None, list[Output] | None]:
        """Leave the gradient in the model's total, and return the passes' outputs.

        Returns None if rank 0 must compute the batch itself. It yields whenever it waits.
        """
        if self._model.pinned:
            return (yield from self._repeat(batch))
        started = self._clock.now()
        self._looking_seconds = self.checking_seconds = 0.0
        if batch.is_cut:
            refuse_batch_norm(self._model.objective.whole)
        obstacles = self._obstacles[batch.call.gradient]
        if obstacles.rests():
            return None
        self._model.records.begin_step()
        outcome: list[Output] | Obstacle | None = self.checks.unlike or self._hooks(batch)
        for _ in range(_MOST_ATTEMPTS):
            if outcome is None:
                outcome = yield from self._attempt(batch)
        if not isinstance(outcome, list):
            obstacles.met(outcome or _UNSETTLED)
            return None
        obstacles.passed()
        self._slow_looks.step_took(self._clock.now() - started, self._looking_seconds)
        return outcome

    def _hooks(self, batch: Batch) -> Obstacle | None:
        several = batch.call.gradient and batch.cuts.whole and batch.cuts.rows > 1
        hooked = several and any(map(gradient_hooks, self._model.objective.whole.parameters()))
        return _HOOKED if hooked else None

    def _attempt(self, batch: Batch) -> Waiting:
        """Return the outputs, or an obstacle, or None if another attempt may do."""
        coordinator = self._coordinator
        model = self._model
        self._look(batch)
        failure = None
        try:
            yield from coordinator.run(batch, self.checks.wants_a_pass(batch), self._look_further)
        except PassFailed as caught:
            failure = caught
        while self._look_further():
            pass
        written = coordinator.inbox.written
        obstacles = [model.records.learn(report, batch.is_cut) for report in written]
        if model.mirror.accept(self._missed):  # The workers have computed with too old a state.
            return None
        if written:
            return next(filter(None, obstacles), None)
        if failure:
            raise self._explained(failure, batch) from None
        outputs = sorted(coordinator.latest.outputs(), key=lambda output: output.slots[0])
        started = self._clock.now()
        obstacle = self._read_statistics(outputs) or self.checks.after_round(batch, outputs)
        self.checking_seconds += self._clock.now() - started + self._looking_seconds
        return obstacle or outputs

    def _look(self, batch: Batch) -> None:
        started = self._clock.now()
        model = self._model
        model.follow()
        model.renew_rules(batch.is_cut)
        self._rest_of_look = model.mirror.follow_the_rest()
        self._missed = []
        self._looking_seconds += self._clock.now() - started

    def _look_further(self) -> bool:
        """Look at one more slice of the state. Return False if none is left."""
        started = self._clock.now()
        changes = next(self._rest_of_look, None)
        self._missed += changes or []
        self._looking_seconds += self._clock.now() - started
        return changes is not None

    def _read_statistics(self, outputs: list[Output]) -> Obstacle | None:
        updated = {key for output in outputs for key in output.effects.updated}
        for key in updated.intersection(key for output in outputs for key in output.effects.read):
            name = self._model.mirror.graph.nodes[key].name
            cause = f"a pass reads the running statistics of {name}, which another updates"
            return Obstacle(cause, "give the passes that only read them a call of their own")
        return None

    def _explained(self, failure: PassFailed, batch: Batch) -> Exception:
        if failure.out_of_memory and not batch.is_cut:
            cut = self._coordinator.loop.cut
            remedy = "Pass a number such as cut=32 to start(), or more and smaller batches"
            if isinstance(cut, int):
                remedy = f"Pass a smaller number than cut={cut}, or smaller batches"
            last = str(failure.error).splitlines()[-1]
            return TrainingError(
                f"A whole batch does not fit a worker's memory ({last}). {remedy}."
            )
        self.checks.after_failure(batch, failure.slots)
        return failure.error

    def _repeat(self, batch: Batch) -> Generator[None, None, list[Output]]:
        """Compute batches that have passed once more, with the state that they had then."""
        try:
            yield from self._coordinator.run(batch, False, lambda: False)
        except PassFailed as failure:
            raise failure.error from None
        if self._coordinator.inbox.written:
            raise TrainingError("A batch that was computed again has failed the look this time.")
        return self._coordinator.latest.outputs()
