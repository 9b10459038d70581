"""Finds out on rank 0, from a few samples whole and in parts, what cutting the batch changes."""

from __future__ import annotations

import gc
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch

from bcgc_mpi.checking.sandbox import Sandbox, same, sandboxed
from bcgc_mpi.errors import InputError
from bcgc_mpi.files import Notices
from bcgc_mpi.gradients.dry_run import DryRun, parts
from bcgc_mpi.gradients.layout import buffer_places
from bcgc_mpi.gradients.objective import Call, no_count
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.samples.datasets import Samples
from bcgc_mpi.samples.ring import marks

_LEAST_SAMPLES, _MOST_SAMPLES = 4, 32
# Unequal, since the mean of equal parts' means can be right by chance.
_CUTS = (0, 0.2, 0.5, 1)
# An effect must come out the same so often, since a loss may be random.
_REPEATS = 6
# Rank 0 may pass over a whole batch so often, and then once in so many steps.
_FIRST_SETTLINGS, _SETTLING_INTERVAL = 3, 50
_HOW_KEPT = {
    "mean": "It gets the mean of the passes' updates",
    "first": "It gets the update of the batch's first pass, as under DDP it gets rank 0's",
    "local": "Its shape changes, so each worker keeps its own and rank 0's stays as it is",
}


class Run(NamedTuple):
    result: DryRun
    size: int
    written: dict[str, torch.Tensor | None]


class Inspection:
    def __init__(self, model: SharedModel, take: Callable[[np.ndarray], Samples]) -> None:
        self._model, self._take, self._notices = model, take, Notices()
        self._settlings: list[int] = []

    def examine(
        self, step: int, positions: np.ndarray, share: int, call: Call, reported: Collection[str]
    ) -> None:
        """`reported` are buffers that a worker's pass has written unforeseen."""
        count = min(len(positions), max(min(share, _MOST_SAMPLES), _LEAST_SAMPLES))
        runs: list[Run] = []
        effect = 0.0
        with sandboxed(self._model, call) as sandbox:
            try:
                runs = self._runs(sandbox, samples := self._take(positions[:count]))
                effect = self._effect_of_cutting(sandbox, samples, runs)
            except InputError:
                raise
            except Exception:  # The workers report it, if it is more than a limit of rank 0's.
                pass
            sandbox.undo()
            rules = self._rules(sandbox, runs, reported, step, positions)
        metrics = [name for run in runs for name in run.result.loss.metrics]
        if rules or not set(metrics) <= set(self._model.layout.metrics):
            self._model.revise(rules, metrics)
        if len(runs) > 3 and step not in self._settlings:  # Or the runs are of an earlier state.
            whole, again, *pieces = runs
            self._check_foreign(whole.result, again.result)
            self._check_pair(whole.result, again.result, pieces)
            if effect:
                self._warn_of_cutting(effect, count, len(pieces))

    def _runs(self, sandbox: Sandbox, samples: Samples) -> list[Run]:
        """The samples, the same again from the state that this leaves, and then each part."""
        runs = [Run(sandbox.run(samples, s), samples.size, sandbox.written()) for s in (0, 1)]
        return runs + self._pieces(sandbox, samples)

    def _pieces(self, sandbox: Sandbox, samples: Samples, seed: int = 0) -> list[Run]:
        runs = []
        for start, stop in itertools.pairwise(np.unique(marks(_CUTS, samples.size)).tolist()):
            sandbox.undo()
            result = sandbox.run(samples.take(np.arange(start, stop)), seed)
            runs.append(Run(result, stop - start, sandbox.written()))
        return runs

    def _rules(
        self,
        sandbox: Sandbox,
        runs: Sequence[Run],
        reported: Collection[str],
        step: int,
        positions: np.ndarray,
    ) -> dict[str, str]:
        """How each buffer that is newly seen to be written follows from the passes."""
        layout, places = self._model.layout, buffer_places(self._model.layout.model)
        once, twice = [run.written for run in runs[:2]] or ({}, {})
        names = list(dict.fromkeys([*once, *twice, *reported]))
        new = [name for name in names if name not in layout.written]
        # Initialisations, caches and extremes: the same samples write them only once.
        settling = [name for name in new if same(once.get(name), twice.get(name))]
        if runs and settling:
            others = [name for name in places if name in layout.rules or name in names]
            if self._settle(sandbox, step, positions, [n for n in others if n not in settling]):
                names = [name for name in names if name not in settling]
        found = {name: _rule(name, sandbox.before[name], runs) for name in names if name in places}
        found |= {
            name: ("local", False)
            for name in reported
            if name in layout.rules or name not in places
        }
        # A queue's pointer must go with the queue.
        uneven = {id(places[name][0]) for name, own in found.items() if own == ("first", False)}
        rules = {}
        for name, (rule, exact) in found.items():
            if rule == "sum" and id(places[name][0]) in uneven:
                rule, exact = "first", False
            if not exact and (rule != "local" or name in layout.model.state_dict()):
                self._notices.warn(
                    f"A forward pass writes the buffer {name}, in a way that depends on how the "
                    f"batch is cut. {_HOW_KEPT[rule]}. For one process's result, write it on "
                    "rank 0 between steps.",
                    about=name,
                )
            # Where all passes agree, any rule that it has already will do.
            known, agreed = layout.written.get(name), (rule, exact) == ("first", True)
            if known is None or not (agreed or known in (rule, "local")):
                rules[name] = rule
        for name in [name for name in names if name not in found]:
            self._notices.warn(
                f"A forward pass writes the parameter {name}. That lasts for one step on one "
                "worker, and never reaches rank 0. Write it on rank 0 between steps.",
                about="a parameter",
            )
        return rules

    def _settle(
        self, sandbox: Sandbox, step: int, positions: np.ndarray, others: list[str]
    ) -> bool:
        """Let rank 0 write what one process would, by a forward pass over the whole batch."""
        allowed = _FIRST_SETTLINGS + step // _SETTLING_INTERVAL
        if step in self._settlings or len(self._settlings) >= allowed:
            return False
        self._settlings.append(step)
        try:
            sandbox.forward(self._take(positions))
        except Exception:  # It needs more memory than there is, or a gradient.
            sandbox.undo()
            return False
        sandbox.keep_all_but(others)
        return True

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
    def _effect_of_cutting(self, sandbox: Sandbox, samples: Samples, runs: list[Run]) -> float:
        """How far the parts' gradient is from the whole's, beyond rounding and chance."""

        def gradient(runs: Sequence[Run]) -> np.ndarray:
            figures = np.sum([run.result.figures for run in runs], axis=0)
            _, count, _, coordinates = parts(figures, self._model.layout)
            return coordinates / count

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

    def _warn_of_cutting(self, effect: float, samples: int, pieces: int) -> None:
        self._notices.warn(
            f"The loss depends on how the batch is cut: over {samples} samples in {pieces} parts, "
            f"its gradient is {effect:.1%} from that of one pass. If it is a sum, or a mean over "
            "tokens or weighted samples, return (sum, count). A loss that compares samples, such "
            "as a contrastive one, sees only those of its own pass: fix their number with "
            "scheme='uncoded'.",
            about="cut",
        )


def _rule(name: str, before: torch.Tensor | None, runs: Sequence[Run]) -> tuple[str, bool]:
    """The rule that comes nearest to one pass over the whole, and whether it gives just that."""
    values = [run.written.get(name, before) for run in runs]
    tensors = [one for one in (before, *values) if one is not None]
    if len(tensors) <= len(values) or len({one.shape for one in tensors}) > 1:
        return "local", False
    start = tensors[0]
    if start.is_complex() or start.is_sparse:
        return "local", False
    if len(runs) < 4 or name not in runs[0].written:
        return "first", False
    if all(same(values[0], piece) for piece in values[2:]):
        return "first", True
    whole, _, *changes = (one.cpu().double() - start.cpu().double() for one in tensors[1:])
    shares = [run.size / runs[0].size for run in runs[2:]]
    guesses = {"mean": sum(map(torch.mul, changes, shares)), "sum": sum(changes)}
    errors = {rule: float((own - whole).norm() / whole.norm()) for rule, own in guesses.items()}
    best = min(errors, key=errors.__getitem__)
    if start.dtype != torch.bool and errors[best] < 1e-3:
        return best, True
    return ("mean" if start.is_floating_point() and errors["mean"] < 0.5 else "first"), False
