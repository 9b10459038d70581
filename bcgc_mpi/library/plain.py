"""Computes a batch in this process, by plain autograd."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from bcgc_mpi.backend.randomness import borrowed, reseed
from bcgc_mpi.cluster.master.model import SharedModel
from bcgc_mpi.errors import InputError, TrainingError, in_brief
from bcgc_mpi.passes.batch import Batch
from bcgc_mpi.passes.objective import Objective, without_gradient_hooks
from bcgc_mpi.passes.outputs import Output, Sums, added_up, per_sample_parts
from bcgc_mpi.passes.samples.datasets import Part
from bcgc_mpi.passes.sums import add_to_grad


class Computed(NamedTuple):
    """What a batch has given besides its gradient."""

    #: The sum and the count of the loss and of each metric.
    sums: Sums
    outputs: list[Output]


def compute_plainly(
    objective: Objective,
    batch: Batch,
    take: Callable[[np.ndarray], Part],
    passes: Sequence[np.ndarray],
    seed: int | None = None,
) -> Computed:
    """Run a pass over each of these sets of slots, and add the gradient of their mean loss.

    With a `seed`, each pass draws what it would on a worker. Without, it uses the script's state.
    """
    call = batch.call
    outputs = []
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.set_grad_enabled(call.builds_graph))
        stack.enter_context(contextlib.nullcontext() if seed is None else borrowed())
        apart = None
        for slots in passes:
            if seed is not None:
                reseed(seed, batch.number, int(slots[0]))
            loss = objective.forward(take(slots), objective.device, call)
            outputs.append(Output.of(slots, loss))
            # The count of a (sum, count) is known only at the end. The parts of a cut batch wait
            # too, so that a hook sees one gradient.
            if (
                apart is None
                and call.gradient
                and len(passes) > 1
                and (loss.paired or batch.is_cut)
            ):
                apart = stack.enter_context(_GradientsApart(objective.network))
            if not (call.gradient and loss.tensor.requires_grad):
                continue
            if apart:
                apart.backward(loss.tensor * loss.factor)
            else:
                count = loss.count if len(passes) == 1 else call.weight or batch.cuts.size
                (loss.tensor * (loss.factor / (count or 1))).backward()
    per_sample_parts(outputs, batch.cuts.size)
    sums = added_up(output.sums for output in outputs)
    if apart:
        add_to_grad(
            {leaf: total / (sums["loss"][1] or 1) for leaf, total in apart.gradients.items()}
        )
    return Computed(sums, outputs)


class _GradientsApart(contextlib.ExitStack):
    """Collects the gradients of several backward passes, apart from each `.grad` and its hooks."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self._before: dict[torch.Tensor, torch.Tensor | None] = {}
        self.gradients: dict[torch.Tensor, torch.Tensor] = {}
        self.enter_context(without_gradient_hooks(model))
        self.callback(self._put_back)
        self._set_aside(iter(model.parameters()))

    def backward(self, loss: torch.Tensor) -> None:
        self._set_aside(_leaves_of(loss))
        loss.backward()

    def _set_aside(self, leaves: Iterator[torch.Tensor]) -> None:
        for leaf in leaves:
            if leaf not in self._before:
                self._before[leaf] = leaf.grad
                leaf.grad = None

    def _put_back(self) -> None:
        for leaf, before in self._before.items():
            if leaf.grad is not None:
                self.gradients[leaf] = leaf.grad
            leaf.grad = before


def _leaves_of(loss: torch.Tensor) -> Iterator[torch.Tensor]:
    """Yield the tensors that the loss has a gradient for, also outside the model."""
    nodes: list[Any] = [loss.grad_fn] if loss.grad_fn else []
    seen = set(nodes)
    while nodes:
        node = nodes.pop()
        if hasattr(node, "variable"):
            yield node.variable
        new = {following for following, _ in node.next_functions if following} - seen
        seen |= new
        nodes += new


def compute_on_rank_0(model: SharedModel, batch: Batch, seed: int) -> Computed:
    """Compute a batch that the workers cannot. If that fails, each `.grad` stays as it was."""
    objective = model.objective
    cuts = batch.cuts
    passes = cuts.passes(np.arange(cuts.rows)) if cuts.whole else [np.arange(cuts.size)]
    take = functools.partial(batch.take, data=model.data)
    weights = objective.network.parameters() if batch.call.gradient else ()
    before = {weight: None if weight.grad is None else weight.grad.clone() for weight in weights}
    try:
        return compute_plainly(objective, batch, take, passes, seed)
    except Exception as error:
        for weight, grad in before.items():
            weight.grad = grad
        if isinstance(error, InputError):
            raise
        raise TrainingError(
            "Rank 0 has to compute this step itself, and loss_fn fails there "
            f"({in_brief(error)}). The gradient is not applied."
        ) from error
