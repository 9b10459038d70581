"""Forward and backward passes over a worker's copy of the model."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.passes.batch import Piece
from bcgc_mpi.passes.device_sums import DeviceSum
from bcgc_mpi.passes.finished import FinishedGradients
from bcgc_mpi.passes.layout import Layout, Slot, Spec
from bcgc_mpi.passes.objective import Call, Objective
from bcgc_mpi.passes.outputs import Output
from bcgc_mpi.passes.samples.datasets import Part
from bcgc_mpi.passes.samples.uncut import Uncut
from bcgc_mpi.passes.sums import Outcome, Sum
from bcgc_mpi.state.copy import Copy
from bcgc_mpi.state.graph import graph_of
from bcgc_mpi.state.look import look
from bcgc_mpi.state.node import Node


class Work(NamedTuple):
    """Some passes whose gradients are added up."""

    pieces: Sequence[Piece]
    #: The trained tensors that need a gradient, or None for all.
    needed: Collection[int] | None = None
    #: The first forward pass runs inside this.
    first_forward: contextlib.AbstractContextManager[None] | None = None
    #: This watches the last backward pass.
    finished: FinishedGradients | None = None


class Replica:
    """A worker's copy of the model, whose trained weights arrive in `raw`."""

    def __init__(
        self, objective: Objective, state: Copy, spec: Spec, allocate: Callable[[int], np.ndarray]
    ) -> None:
        for parameter, trained in zip(objective.network.parameters(), spec.trainable, strict=True):
            parameter.requires_grad_(trained)
            parameter.grad = None
        self._objective = objective
        self._state = state
        self.layout = Layout(objective.network, spec.by_rows)
        self.device = self.layout.device
        self.host_bytes = allocate if self.device.type == "cpu" else devices.pinned
        self.raw = self.host_bytes(self.layout.state_bytes)
        self.read_weights_from(self.raw)
        state.carry(self.layout.trained)
        self._call = Call()
        self._size = 1
        #: Turns the gradients of the present passes into their part of the step's sum.
        self._factor = 0.0
        #: The nodes of the step's values, which no pass may write either.
        self._values: list[Node] = []

    def begin(self, call: Call, size: int) -> None:
        """Begin a step of so many slots."""
        values = call.values and devices.moved(call.values, self.device)
        self._call = dataclasses.replace(call, values=values)
        self._size = size
        self._values = list(graph_of(values).nodes.values()) if values else []

    def new_sum(self, slot: Slot, raw: np.ndarray) -> Sum:
        """Return an empty sum for this model's gradients."""
        # Apple's GPUs have no float64.
        if self.device.type == "cpu" or (self.device.type, slot.dtype) == ("mps", np.float64):
            return Sum(slot, raw)
        return DeviceSum(slot, raw, self.device)

    def read_weights_from(self, raw: np.ndarray | torch.Tensor) -> None:
        """From now on the weights arrive in these bytes: its own `raw`, or rank 0's on a device."""
        self.source = raw
        self._views = dict(zip(self.layout.places, self.layout.views(raw), strict=True))

    def load_weights(self, numbers: Iterable[int]) -> None:
        """Take up these trained tensors, which have arrived in the `source`."""
        pairs = [(self.layout.trained[number], self._views[number]) for number in numbers]
        for parameter, view in pairs:
            if not parameter.is_cpu:
                parameter.data.copy_(view, non_blocking=True)
            elif not view.is_cpu:
                parameter.data.copy_(view)
            elif parameter.data_ptr() != view.data_ptr() or parameter.stride() != view.stride():
                parameter.data = view  # From now on it arrives where it is used.
        self._state.arrived(parameter for parameter, _ in pairs)

    def run(self, work: Work, take: Callable[[Piece], Part]) -> Outcome:
        """Run each piece on the samples that `take` gives. It waits for the device.

        Raises `Written` if a pass fails the look.
        """
        trained = self.layout.trained
        needed = range(len(trained)) if work.needed is None else work.needed
        outputs = []
        self._factor = 0.0
        try:
            for piece in work.pieces:
                last = piece is work.pieces[-1]
                with self._state.watch.over_pass(int(piece.slots[0]), thorough=last) as effects:
                    outputs.append(self._pass(piece, take(piece), work))
                outputs[-1].effects = effects
            gradients = {n: grad for n in needed if (grad := trained[n].grad) is not None}
        finally:  # The next forward pass can use their memory.
            for parameter in trained:
                parameter.grad = None
        for number, grad in gradients.items():
            if grad.is_sparse and number not in self.layout.tables:  # It travels as a dense one.
                outputs[-1].rows[number] = grad.coalesce().indices()[0].cpu()
        counted = np.sum([(*output.sums["loss"], len(output.slots)) for output in outputs], axis=0)
        return Outcome(gradients, self._factor, counted, outputs)

    def _pass(self, piece: Piece, samples: Part, work: Work) -> Output:
        call = self._call
        guard = work.first_forward if piece is work.pieces[0] else None
        with torch.set_grad_enabled(call.builds_graph), guard or contextlib.nullcontext():
            loss = self._objective.forward(samples, self.device, call)
        # The backward pass starts from the plain loop's multiple of the loss, for the sake of hooks
        # and of float16. The step's count of a (sum, count) is known only in its one pass.
        alone = len(piece.slots) == self._size
        count = (loss.count or 1) if alone else call.weight or self._size
        self._factor = self._factor or count / self._size
        leaves = samples.batches[0].leaves if isinstance(samples, Uncut) else []
        if call.gradient and loss.tensor.requires_grad:
            share = loss.factor / (self._size * self._factor)
            self._backward(loss.tensor * share, work, piece is work.pieces[-1], bool(leaves))
        devices.synchronize(self.device)
        output = Output.of(piece.slots, loss)
        for number, leaf in enumerate(leaves):
            if leaf.grad is not None:
                output.slopes[number] = leaf.grad * self._factor
                leaf.grad = None
        self._check_values()
        return output

    def _backward(self, loss: torch.Tensor, work: Work, last: bool, has_leaves: bool) -> None:
        trained = self.layout.trained
        some = None
        # Reentrant activation checkpoints refuse `inputs`, so it is given only if it helps.
        if work.needed is not None and len(work.needed) < len(trained):
            others = has_leaves or self._state.watch.has_foreign_leaves or self._value_leaves()
            some = None if others else [trained[number] for number in work.needed]
        watching = work.finished.watching(self._factor) if work.finished and last else None
        with self._copying_gradients(), watching or contextlib.nullcontext():
            torch.autograd.backward(loss, inputs=some)

    @contextlib.contextmanager
    def _copying_gradients(self) -> Iterator[None]:
        """Give each gradient on a device memory of its own, since it outlives the next pass.

        Under CUDA graphs a backward pass returns memory that the next forward pass takes back. On
        the host, the look would see such a write.
        """
        with contextlib.ExitStack() as hooks:
            for parameter in self.layout.trained if self.device.type != "cpu" else ():
                if parameter.grad is None:
                    hooks.enter_context(parameter.register_hook(_copied))
            yield

    def _value_leaves(self) -> list[Node]:
        tensors = (node for node in self._values if torch.is_tensor(node.value))
        return [node for node in tensors if node.value.requires_grad]

    def _check_values(self) -> None:
        changed = [change.node for change in look(self._values)]
        for node in changed + [
            leaf for leaf in self._value_leaves() if leaf.value.grad is not None
        ]:
            self._state.watch.tape.refuse(f"changes its argument {node.name}")


def _copied(grad: torch.Tensor | None) -> torch.Tensor | None:
    return None if grad is None else grad.clone()
