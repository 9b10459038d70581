"""The checks of a session with workers, which decide whether a round may count."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch.nn.modules.batchnorm import _BatchNorm

from bcgc_mpi.cluster.master.inbox import PassFailed
from bcgc_mpi.cluster.master.member import Member
from bcgc_mpi.cluster.master.rounds import MasterHalf
from bcgc_mpi.errors import TrainingError
from bcgc_mpi.library.checking import declaration, first_pass
from bcgc_mpi.library.checking.reference import gradient_error
from bcgc_mpi.library.checking.sandbox import Sandbox, sandboxed
from bcgc_mpi.library.team import Team
from bcgc_mpi.notices import Notices
from bcgc_mpi.passes.batch import Batch
from bcgc_mpi.passes.objective import gradient_hooks
from bcgc_mpi.passes.outputs import Output
from bcgc_mpi.state.records import Obstacle
from bcgc_mpi.state.watch import Written

# For --verify: the relative error that rounding explains, on like hardware and on other.
_ALIKE = 1e-3
_UNLIKE = 1e-2

# The first calls are all compared, since zeros among the first weights can hide an effect. A
# comparison takes about two steps' time, so later ones are this far apart.
_FIRST_CALLS = 2
_INTERVAL = 256
_MOST_KINDS = 16
_HOOKED = Obstacle(
    "a weight has a hook, which must see the gradient of each of the step's batches",
    "remove the hook, and change .grad once the step has returned",
)


class Declaration:
    """Compares cut and whole in the first steps, and then now and again.

    Calls that differ in a flag, a text or a zero among their values, such as a GAN's phases, are
    counted apart.
    """

    def __init__(self) -> None:
        self._calls: collections.Counter[tuple[object, ...]] = collections.Counter()

    def is_due(self, batch: Batch) -> bool:
        """Count a batch that is cut, and return whether to compare it."""
        switches = [
            (name, value if isinstance(value, str) else bool(value))
            for name, value in batch.call.values.items()
            if isinstance(value, int | float | str | None)
        ]
        kind = (batch.call.gradient, *switches)
        if kind not in self._calls and len(self._calls) >= _MOST_KINDS:
            kind = kind[:1]
        self._calls[kind] += 1
        first = _FIRST_CALLS if batch.call.gradient else 1
        return self._calls[kind] <= first or self._calls[kind] % _INTERVAL == 0


class Checks:
    """Runs the loss on rank 0 where a look cannot tell whether the workers' result is right."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._model = team.model
        self._enabled = team.loop.check
        self._declaration = Declaration()
        self._notices = Notices()
        #: The kinds of step, with a gradient or without, of which a pass has been repeated.
        self._repeated: set[bool] = set()
        #: The kinds of guest, by `Holding.kind`, of which a pass has come out the same here.
        self._vetted: set[int] = set()
        #: Set for good once a repeated pass has come out otherwise.
        self.unlike: Obstacle | None = None
        #: By the rules of a cut step: whether what its parts leave is what the whole would.
        self._leave_the_same: dict[object, bool] = {}

    def before_rounds(self, batch: Batch) -> Obstacle | None:
        """Return why no round can count, if that is known.

        A false declaration raises `InputError`.
        """
        model = self._model.objective.network
        if batch.is_cut and any(isinstance(layer, _BatchNorm) for layer in model.modules()):
            declaration.refuse_batch_norm(model)
        several = batch.call.gradient and batch.cuts.whole and batch.cuts.rows > 1
        hooked = several and any(map(gradient_hooks, model.parameters()))
        return self.unlike or (_HOOKED if hooked else None)

    def wants_a_pass(self, batch: Batch) -> bool:
        """Return whether one of this batch's passes is to be repeated here."""
        return self._enabled and batch.call.gradient not in self._repeated

    def wants_reports(self, batch: Batch) -> bool:
        """Return whether every pass must report its loss, since one may be repeated here."""
        # A guest may join after the order is given, while the job waits for one.
        return self.wants_a_pass(batch) or (self._enabled and self._team.side.job.takes_guests)

    def misfits(self, half: MasterHalf) -> list[Member]:
        """Return the round's guests whose loss is not rank 0's, as when their flags differ."""
        if not (self._enabled and self._team.side.job.takes_guests):
            return []
        found = []
        for member in map(self._team.members.everyone.__getitem__, half.contributors()):
            is_new = member.is_guest and member.holding.kind not in self._vetted
            if is_new and (output := half.output_of(member.rank)):
                if self._repeats(half, output):
                    self._vetted.add(member.holding.kind)
                else:
                    found.append(member)
        return found

    def cause_of_misfit(self) -> str:
        return (
            "The same samples give it another loss than they give rank 0. Start it with the job's "
            f"own script and arguments{self._differences()}."
        )

    def _differences(self) -> str:
        names = ", ".join(sorted(self._model.mirror.unlike)[:6])
        return f" (these differed at the start: {names})" * bool(names)

    def _sandbox(self, batch: Batch) -> contextlib.AbstractContextManager[Sandbox]:
        model = self._model
        return sandboxed(model.objective, model.mirror.graph, model.rules, batch.call)

    def _take(self, batch: Batch) -> declaration.Take:
        return functools.partial(self._team.side.holdings.take, batch)

    def after_round(self, half: MasterHalf, outputs: Sequence[Output]) -> Obstacle | None:
        """Return why the round must not count, if so. A false declaration raises `InputError`."""
        batch = half.round.batch
        if obstacle := self._read_statistics(outputs):
            return obstacle
        if batch.is_cut and not self._parts_leave_the_same(batch, outputs):
            return self._model.records.differ_by_part()
        if self.wants_a_pass(batch) and outputs:
            if not self._repeats(half, min(outputs, key=lambda output: len(output.slots))):
                self.unlike = Obstacle(
                    "the same samples give a worker another loss than they give rank 0",
                    f"build all that the loss reads alike on every rank{self._differences()}",
                )
            self._repeated.add(batch.call.gradient)
        if batch.is_cut and self._enabled and not self.unlike:
            self._test_declaration(batch)
        return self.unlike

    def _read_statistics(self, outputs: Sequence[Output]) -> Obstacle | None:
        updated = {key for output in outputs for key in output.effects.updated}
        for key in updated.intersection(key for output in outputs for key in output.effects.read):
            name = self._model.mirror.graph.nodes[key].name
            cause = f"a pass reads the running statistics of {name}, which another updates"
            return Obstacle(cause, "give the passes that only read them a call of their own")
        return None

    def explained(self, failure: PassFailed, batch: Batch) -> Exception:
        """Return the error for a pass that has raised.

        Raises `InputError` if the cut is the cause.
        """
        if failure.out_of_memory and not batch.is_cut:
            cut = self._team.loop.cut
            remedy = "Pass a number such as cut=32 to start(), or more and smaller batches"
            if isinstance(cut, int):
                remedy = f"Pass a smaller number than cut={cut}, or smaller batches"
            last = str(failure.error).splitlines()[-1]
            return TrainingError(
                f"A whole batch does not fit a worker's memory ({last}). {remedy}."
            )
        if batch.is_cut:
            with self._sandbox(batch) as sandbox:
                take = self._take(batch)
                declaration.refuse_if_only_parts_fail(sandbox, take, failure.slots, batch.cuts.size)
        return failure.error

    def _repeats(self, half: MasterHalf, output: Output) -> bool:
        batch = half.round.batch
        team = self._team
        key = (team.options.seed, batch.number, int(output.slots[0]))
        several = output.slots
        if batch.is_cut:  # The pass may have a single sample.
            several = declaration.select(batch.cuts, 0, self._fits(batch))[0]
        alike = team.draws_as_rank_0(half) and not team.loop.num_workers
        with self._sandbox(batch) as sandbox:
            return first_pass.repeats(sandbox, self._take(batch), key, output, alike, several)

    def _fits(self, batch: Batch) -> int:
        """Return the most samples that a pass may have, by the user's word or by experience."""
        team = self._team
        return int(min(team.options.micro_batch or batch.cuts.size, team.members.fits))

    def _test_declaration(self, batch: Batch) -> None:
        team = self._team
        model = self._model
        # A mean over none of a part's samples is NaN.
        if not self._declaration.is_due(batch) and math.isfinite(model.total.loss[0]):
            return
        usual = team.evaluation.limits.usual_samples(batch)
        with (
            declaration.without_dropout(model.objective.network, model.mirror.graph),
            self._sandbox(batch) as sandbox,
            contextlib.suppress(Written),
        ):
            declaration.compare(sandbox, self._take(batch), batch.cuts, usual, self._fits(batch))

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
                    functools.partial(self._take(batch), slots)
                    for slots in (writing[0].slots, both)
                )
                single, together = (sandbox.run(take).effects.tape for take in takes)
                self._leave_the_same[key] = single == together
        return self._leave_the_same[key]

    def verify(self, gradients: Mapping[torch.Tensor, torch.Tensor]) -> dict[str, float]:
        """Return the latest step's `gradient_error`, or raise if that is too large."""
        team = self._team
        round = team.training.round
        key = (team.options.seed, round.batch.number)
        passes = team.training.passes()
        with self._sandbox(round.batch) as sandbox:
            found = gradient_error(sandbox, gradients, self._take(round.batch), passes, key)
        error, random, precision = found
        alike = team.draws_as_rank_0(team.training)
        if team.plan.approximate or not error > max(_ALIKE if alike else _UNLIKE, 4 * precision):
            return {"gradient_error": error}
        if random and not alike:
            self._notices.warn(
                "--verify cannot compare a loss with dropout or other random draws, since the "
                "workers draw other numbers than rank 0. Verify it in eval mode."
            )
            return {}
        raise TrainingError(
            f"Step {round.batch.number}: the gradient is {error:.2g} from plain autograd's, so it "
            "is not applied. See that every rank builds the same loss, and reads the same files."
        )
