"""Finds out on rank 0, from a few samples whole and in parts, what cutting the batch changes."""

from __future__ import annotations

import gc
import itertools
from collections.abc import Callable, Collection, Sequence

import numpy as np
import torch

from bcgc_mpi.checking.buffers import Buffers, Run
from bcgc_mpi.checking.sandbox import Sandbox
from bcgc_mpi.checking.writes import Writes
from bcgc_mpi.errors import InputError
from bcgc_mpi.files import Notices
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.dry_run import DryRun, parts
from bcgc_mpi.gradients.layout import buffer_places
from bcgc_mpi.gradients.objective import no_count
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.samples.datasets import Part
from bcgc_mpi.samples.ring import marks

_LEAST_SAMPLES, _MOST_SAMPLES = 4, 32
# Unequal, since the mean of equal parts' means can be right by chance.
_CUTS = (0, 0.2, 0.5, 1)
# An effect must come out the same so often, since a loss may be random.
_REPEATS = 6


class Inspection:
    def __init__(self, model: SharedModel, take: Callable[[Batch, np.ndarray], Part]) -> None:
        self._model, self._take, self._notices = model, take, Notices()
        self._buffers, self.writes = Buffers(), Writes()

    @property
    def merged(self) -> set[str]:
        """The statistics, by the names that a watcher gives them."""
        return {f"model.{name}" for name in self._model.layout.rules}

    def examine(
        self, sandbox: Sandbox, batch: Batch, step: int, share: int, reported: Collection[str]
    ) -> Callable[[], None]:
        """`reported` are buffers that a worker's pass has written unforeseen.

        Returns what is to be done once the sandbox is closed.
        """
        model, cuts, layout = self._model, batch.cuts, self._model.layout
        most = max(min(share, _MOST_SAMPLES), _LEAST_SAMPLES, 3 * cuts.group)
        slots, self._group = cuts.some(np.arange(min(cuts.rows, most)), most), cuts.group
        runs: list[Run] = []
        effect, settled = 0.0, False
        try:
            samples = self._take(batch, slots)
            self.writes.judged |= {one.name for one in sandbox.changes().values()}  # By loading.
            runs = self._runs(sandbox, samples)
            effect = self._effect_of_cutting(sandbox, samples, runs)
            sandbox.undo()
            whole = lambda: self._take(batch, np.arange(cuts.size))  # noqa: E731
            settled = self._buffers.settle(sandbox, layout, runs, reported, step, whole)
        except InputError:
            raise
        except Exception:  # The workers report it, if it is more than a limit of rank 0's.
            pass
        names = [*dict.fromkeys([*(name for run in runs[:2] for name in run.written), *reported])]
        names = [name for name in names if not (settled and name in self._buffers.settled)]
        rules = self._buffers.rules(sandbox, layout, runs, names, reported)
        if settled:  # The runs are of an earlier state.
            self.writes.judged |= self._buffers.alongside
        elif runs:
            self._judge_writes(sandbox, samples, names, rules)
            if len(runs) > 3:
                self._check_foreign(runs[0].result, runs[1].result)
                self._check_pair(runs[0].result, runs[1].result, runs[2:])
                self._warn_of_cutting(effect, runs)
        metrics = [name for run in runs for name in run.result.loss.metrics]
        news = rules or not set(metrics) <= set(layout.metrics)
        return lambda: model.revise(rules, metrics) if news else None

    def _judge_writes(
        self, sandbox: Sandbox, samples: Part, names: list[str], rules: dict[str, str]
    ) -> None:
        places = buffer_places(self._model.layout.model)
        self.writes.tell(
            [f"model.{name}" for name in names if name not in places and name not in rules]
        )
        merged = self.merged | {f"model.{name}" for name, rule in rules.items() if rule != "local"}
        *_, last = spans = self._spans(samples.size)
        try:
            if self._unjudged - merged:
                one, other = (samples.take(np.arange(*own)) for own in (last, spans[0]))
                self.writes.judge(sandbox, one, other, merged)
        except Exception:  # As when a pass cannot follow one of another size.
            self.writes.tell(sorted(self._unjudged - merged))
        self.writes.conclude(merged)

    def _runs(self, sandbox: Sandbox, samples: Part) -> list[Run]:
        """The samples, the same again from the state that this leaves, and then each part."""
        runs = [Run(sandbox.run(samples, s), samples.size, sandbox.written()) for s in (0, 1)]
        self._unjudged = {one.name for one in sandbox.changes().values()} - self.writes.judged
        return runs + self._pieces(sandbox, samples)

    def _spans(self, size: int) -> list[tuple[int, int]]:
        """Of whole groups."""
        starts = marks(_CUTS, groups := max(size // self._group, 1))
        return list(itertools.pairwise([*np.unique(starts[starts < groups]) * self._group, size]))

    def _pieces(self, sandbox: Sandbox, samples: Part, seed: int = 0) -> list[Run]:
        runs = []
        for start, stop in self._spans(samples.size):
            sandbox.undo()
            result = sandbox.run(samples.take(np.arange(start, stop)), seed)
            runs.append(Run(result, int(stop - start), sandbox.written()))
        return runs

    def _check_foreign(self, one: DryRun, other: DryRun) -> None:
        """A leaf that two passes share is no input that the loss has just made."""
        lasting = {id(leaf): leaf for leaf in one.foreign if any(leaf is o for o in other.foreign)}
        if not lasting or self._notices.gave("foreign"):
            return
        remedy = "Pass it, or the module that holds it, in connect(sync=[...])."
        optimizers = [
            one for one in gc.get_objects() if issubclass(type(one), torch.optim.Optimizer)
        ]
        groups = (group for own in optimizers for group in getattr(own, "param_groups", ()))
        for tensor in (p for group in groups for p in group["params"] if id(p) in lasting):
            raise InputError(
                f"loss_fn uses a trained tensor of shape {list(tensor.shape)} that is no part of "
                f"the model, so it would get no gradient and never reach the workers. {remedy}"
            )
        shape = list(next(iter(lasting.values())).shape)
        self._notices.warn(
            f"loss_fn uses a tensor of shape {shape} that requires a gradient, is no part of the "
            f"model, and so gets none. {remedy} If it is not trained, freeze it.",
            about="foreign",
        )

    def _check_pair(self, whole: DryRun, again: DryRun, pieces: Sequence[Run]) -> None:
        """Both parts of (sum, count) must add up over the pieces."""
        if not whole.loss.paired:
            return
        (total, count), own = (
            whole.figures[:2],
            np.array([run.result.figures[:2] for run in pieces]),
        )
        counts = [count, *own[:, 1]]
        a_share = max(counts) <= 1 and any(value % 1 for value in counts)
        random = not np.array_equal(whole.figures[:2], again.figures[:2])
        if abs(own[:, 1].sum() - count) > 0.25 * count and (a_share or not random):
            raise no_count("loss", "does not add up over the samples, as a count does")
        mean = np.average(own[:, 0], weights=[run.size for run in pieces])
        if not random and abs(mean - total) < 0.25 * abs(total) < abs(own[:, 0].sum() - total) / 2:
            raise InputError(
                "loss_fn returned a pair, which is read as (sum, count), but its first part is a "
                'mean. Use reduction="sum", or return the mean alone.'
            )

    @np.errstate(all="ignore")
    def _effect_of_cutting(self, sandbox: Sandbox, samples: Part, runs: list[Run]) -> float:
        """How far the parts' gradient is from the whole's, beyond rounding and chance."""

        def gradient(runs: Sequence[Run]) -> np.ndarray:
            figures = np.sum([run.result.figures for run in runs], axis=0)
            loss, count, _, coordinates = parts(figures, self._model.layout)
            return (coordinates if sandbox.call.gradient else loss) / count

        def gap(one: np.ndarray, other: np.ndarray) -> float:
            return float(np.linalg.norm(one - other) / np.linalg.norm(plain))

        whole, plain, cut = runs[0].result, gradient(runs[:1]), gradient(runs[2:])
        vanishing = abs(whole.figures[0]) < 1e-3 * whole.figures[1]  # Rounding then prevails.
        if vanishing or self._notices.gave("cut"):
            return 0.0
        chance = 0.0
        for seed in range(1, _REPEATS):
            if not gap(cut, plain) > max(5 * chance, 0.1 if whole.coarse else 1e-3):
                return 0.0
            sandbox.undo()
            again = gradient([Run(sandbox.run(samples, seed), samples.size, {})])
            cut_again = gradient(self._pieces(sandbox, samples, seed))
            chance = max(chance, gap(again, plain), gap(cut_again, cut))
        return gap(cut, plain)

    def _warn_of_cutting(self, effect: float, runs: list[Run]) -> None:
        whole, again, *pieces = (run.result for run in runs)
        trial = f"over {runs[0].size} samples in {len(pieces)} parts"
        if effect:
            self._notices.warn(
                f"The loss depends on how the batch is cut: {trial}, its gradient is {effect:.1%} "
                "from that of one pass. If it is a sum, or a mean over tokens or weighted samples, "
                "return (sum, count). A loss that compares samples, such as a contrastive one, "
                "sees only those of its own pass: keep them together with multiple_of=, or fix "
                "their number with scheme='uncoded'.",
                about="cut",
            )
        for name, (total, count) in () if self._notices.gave("cut") else whole.loss.metrics.items():
            own = np.sum([piece.loss.metrics.get(name, (0, 0)) for piece in pieces], axis=0)
            steady = again.loss.metrics.get(name) == (total, count)
            # One sample's verdict may tip by rounding.
            slack = max(0.1 * abs(total), 1.5 * count / runs[0].size * (abs(total) <= count))
            if steady and own[1] and abs(own[0] / own[1] * count - total) > slack:
                self._notices.warn(
                    f"The metric {name!r} is no mean over the samples: {trial}, it is "
                    f"{own[0] / own[1]:.4g} and not {total / count:.4g}. Return (sum, count), or "
                    "compute it on rank 0 from what loss_fn returns as per_sample.",
                    about=f"metric {name}",
                )
