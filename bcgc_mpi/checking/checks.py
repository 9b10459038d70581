"""The checks of a session with workers, each made once a round is over and before it is applied."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from bcgc_mpi.checking import declaration, first_pass
from bcgc_mpi.checking.reference import gradient_error
from bcgc_mpi.checking.sandbox import Sandbox, sandboxed
from bcgc_mpi.errors import TrainingError
from bcgc_mpi.files import Notices
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.outputs import Output
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.state.records import Obstacle
from bcgc_mpi.state.watch import Written

# For --verify: the relative error that rounding explains, on like hardware and on other.
_ALIKE, _UNLIKE = 1e-3, 1e-2


class Checks:
    """Runs the loss on rank 0 where a look cannot tell whether the workers' result is right."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._model = coordinator.model
        self._enabled = coordinator.loop.check
        self._declaration = declaration.Declaration()
        self._notices = Notices()
        #: The kinds of step, with a gradient or without, of which a pass has been repeated.
        self._repeated: set[bool] = set()
        #: Set for good once a repeated pass has come out otherwise.
        self.unlike: Obstacle | None = None
        #: By the rules of a cut step: whether what its parts leave is what the whole would.
        self._leave_the_same: dict[object, bool] = {}

    def wants_a_pass(self, batch: Batch) -> bool:
        """Return whether one of this batch's passes is to be repeated here."""
        return self._enabled and batch.call.gradient not in self._repeated

    def _sandbox(self, batch: Batch) -> contextlib.AbstractContextManager[Sandbox]:
        model = self._model
        return sandboxed(model.objective, model.mirror.graph, model.rules, batch.call)

    def _take(self, batch: Batch) -> declaration.Take:
        return functools.partial(self._coordinator.holdings.take, batch)

    def after_round(self, batch: Batch, outputs: Sequence[Output]) -> Obstacle | None:
        """Return why the round must not count, if so. A false declaration raises `InputError`."""
        if batch.is_cut and not self._parts_leave_the_same(batch, outputs):
            return self._model.records.differ_by_part()
        if self.wants_a_pass(batch) and outputs:
            self._repeat(batch, min(outputs, key=lambda one: len(one.slots)))
            self._repeated.add(batch.call.gradient)
        if batch.is_cut and self._enabled and not self.unlike:
            self._test_declaration(batch)
        return self.unlike

    def after_failure(self, batch: Batch, slots: np.ndarray) -> None:
        """A pass over these slots has raised. Raises `InputError` if the cut is the cause."""
        if batch.is_cut:
            with self._sandbox(batch) as sandbox:
                take = self._take(batch)
                declaration.refuse_if_only_parts_fail(sandbox, take, slots, batch.cuts.size)

    def _repeat(self, batch: Batch, output: Output) -> None:
        coordinator = self._coordinator
        key = (coordinator.options.seed, batch.number, int(output.slots[0]))
        several = output.slots
        if batch.is_cut:  # The pass may have a single sample.
            several = declaration.select(batch.cuts, 0)[0]
        alike = coordinator.draws_as_rank_0() and not coordinator.loop.num_workers
        with self._sandbox(batch) as sandbox:
            if first_pass.repeats(sandbox, self._take(batch), key, output, alike, several):
                return
        names = ", ".join(sorted(self._model.mirror.unlike)[:6])
        self.unlike = Obstacle(
            "the same samples give a worker another loss than they give rank 0",
            "build all that the loss reads alike on every rank"
            + f" (these differed at the start: {names})" * bool(names),
        )

    def _test_declaration(self, batch: Batch) -> None:
        coordinator = self._coordinator
        model = self._model
        # A mean over none of a part's samples is NaN.
        if not self._declaration.is_due(batch) and math.isfinite(model.total.loss[0]):
            return
        most = coordinator.sizes.of(coordinator.plans.current, batch)
        with (
            declaration.without_dropout(model.objective.whole, model.mirror.graph),
            self._sandbox(batch) as sandbox,
            contextlib.suppress(Written),
        ):
            declaration.compare(sandbox, self._take(batch), batch.cuts, most)

    def _parts_leave_the_same(self, batch: Batch, outputs: Sequence[Output]) -> bool:
        """Return whether any one pass has left the state as a pass over the whole batch would.

        All must have left the same. Since that may be chance, as for `seen += len(batch)`, rank 0
        also compares one pass with two together, the first time.
        """
        writing = [output for output in outputs if output.effects.tape]
        if not writing or len(writing[0].slots) == batch.cuts.size:
            return True
        rules = self._model.rules
        key = (tuple(rules.bindings), tuple(rules.overwritten))
        covered = sum(len(output.slots) for output in writing) == batch.cuts.size
        if not covered or len({output.effects.tape for output in writing}) > 1:
            self._leave_the_same[key] = False
        elif key not in self._leave_the_same:
            self._leave_the_same[key] = False
            both = np.union1d(writing[0].slots, writing[1].slots)
            with self._sandbox(batch) as sandbox, contextlib.suppress(Exception):
                takes = (
                    functools.partial(self._take(batch), own) for own in (writing[0].slots, both)
                )
                one, two = (sandbox.run(take).effects.tape for take in takes)
                self._leave_the_same[key] = one == two
        return self._leave_the_same[key]

    def verify(self, gradients: Mapping[torch.Tensor, torch.Tensor]) -> dict[str, float]:
        """Return the latest step's `gradient_error`, or raise if that is too large."""
        coordinator = self._coordinator
        round = coordinator.steps.round
        key = (coordinator.options.seed, round.batch.number)
        passes = coordinator.steps.passes()
        with self._sandbox(round.batch) as sandbox:
            found = gradient_error(sandbox, gradients, self._take(round.batch), passes, key)
        error, random, precision = found
        alike = coordinator.draws_as_rank_0()
        if round.plan.approximate or not error > max(_ALIKE if alike else _UNLIKE, 4 * precision):
            return {"gradient_error": error}
        if random and not alike:
            self._notices.warn(
                "--verify cannot compare a loss with dropout or other random draws, since the "
                "workers draw other numbers than rank 0. Verify it in eval mode."
            )
            return {}
        raise TrainingError(
            f"Step {round.step}: the gradient is {error:.2g} from plain autograd's, so it is not "
            "applied. See that every rank builds the same loss, and reads the same files."
        )
