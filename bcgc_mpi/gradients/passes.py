"""Forward and backward passes, and their weighted sums: a block's coded partial derivatives."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.data import Collate, Samples, moved
from bcgc_mpi.gradients.layout import Layout, Slot, add_scaled


@dataclass(frozen=True)
class Objective:
    """The user's model and loss."""

    model: nn.Module
    loss_fn: Callable[[Any, Any], Any]
    collate_fn: Collate | None

    def forward(self, samples: Samples, size: int, device: torch.device) -> Loss:
        batch = samples.collated(self.collate_fn)
        with torch.enable_grad():
            value = self.loss_fn(
                self.model, batch if device.type == "cpu" else moved(batch, device)
            )
        summed = isinstance(value, tuple | list) and len(value) == 2
        loss, count = value if summed else (value, size)
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1 or not _single(count):
            found = f"shape {list(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
            raise InputError(
                "loss_fn must return the batch's mean loss as a tensor of one element, or "
                f"(sum, count). It returned {'a pair that starts with ' * summed}{found}."
            )
        return Loss(loss, 1.0 if summed else float(size), float(count))


@dataclass(frozen=True)
class Loss:
    tensor: torch.Tensor
    #: Turns `tensor` into a sum over the micro-batch.
    factor: float
    count: float


def _single(count: Any) -> bool:
    return isinstance(count, int | float) or math.prod(np.shape(count)) == 1


def _flat(grad: torch.Tensor) -> np.ndarray:
    if grad.is_sparse:
        grad = grad.to_dense()
    if grad.dtype.itemsize < 4:
        grad = grad.float()
    return grad.numpy(force=True).reshape(-1)


def uses_batch_statistics(model: nn.Module) -> bool:
    return any(isinstance(module, _BatchNorm) for module in model.modules())


@contextlib.contextmanager
def lone_samples_allowed(model: nn.Module) -> Iterator[None]:
    """Cutting a batch can leave BatchNorm one value. It then uses its running statistics."""
    paused: list[nn.Module] = []

    def before(module: nn.Module, inputs: tuple[Any, ...]) -> None:
        if module.training and inputs and inputs[0].numel() == module.num_features:
            module.training = False
            paused.append(module)

    def after(*_: Any) -> None:
        while paused:
            paused.pop().training = True

    with contextlib.ExitStack() as hooks:
        for module in model.modules():
            if isinstance(module, _BatchNorm):
                hooks.enter_context(module.register_forward_pre_hook(before))
                hooks.enter_context(module.register_forward_hook(after, always_call=True))
        yield


class Result:
    """One block's result, as it is summed up in a buffer."""

    def __init__(self, slot: Slot, raw: np.ndarray) -> None:
        self.slot = slot
        raw.fill(0)
        self.tally, self.gradient = slot.views(raw)


class Replica:
    """A worker's copy of the model, which follows the state in `raw`."""

    def __init__(self, objective: Objective, raw_of: Callable[[int], np.ndarray]) -> None:
        self.layout = Layout(objective.model)
        self.raw = raw_of(self.layout.state_bytes)
        self._objective = objective
        self._device = self.layout.trained[0].device
        views, trained = self.layout.views(self.raw), self.layout.trained
        self._weights, self._statistics = views[: len(trained)], views[len(trained) :]
        if self._device.type == "cpu":  # Parameters then arrive where they are used.
            for parameter, view in zip(trained, self._weights, strict=True):
                parameter.data = view.copy_(parameter.data)

    def load(self, training: Sequence[int]) -> None:
        """Take up the state that has arrived, and each module's train or eval mode."""
        if self._device.type != "cpu":
            for parameter, view in zip(self.layout.trained, self._weights, strict=True):
                parameter.data.copy_(view)
        for module, mode in zip(self.layout.modules, training, strict=True):
            if module.training != mode:
                module.training = bool(mode)

    def run(self, samples: Samples, size: int, into: Sequence[tuple[Result, float]]) -> None:
        """Add one micro-batch's gradient to each result, times its weight."""
        layout = self.layout
        for buffer, start in zip(layout.statistics(), self._statistics, strict=True):
            buffer.data.copy_(start)
        loss = self._objective.forward(samples, size, self._device)
        needed = {number for result, _ in into for number, *_ in result.slot.pieces}
        gradients = self._backward(loss.tensor, sorted(needed))
        with np.errstate(all="ignore"):
            for result, weight in into:
                for number, own, place in result.slot.pieces:
                    if number in gradients:
                        flat, sparse = gradients[number]
                        add_scaled(result.gradient[place], flat[own], weight * loss.factor)
                        result.tally[2 * number + sparse] += weight
                if result.slot.counts:
                    counted = self._counted(loss, size)
                    result.tally[layout.loss_at :][: len(counted)] += weight * counted

    def _backward(
        self, loss: torch.Tensor, needed: list[int]
    ) -> dict[int, tuple[np.ndarray, bool]]:
        trained = self.layout.trained
        try:
            if loss.requires_grad:
                # Reentrant activation checkpoints refuse `inputs`, so it is given only if it helps.
                some = [trained[index] for index in needed] if len(needed) < len(trained) else None
                torch.autograd.backward(loss, inputs=some)
            return {
                number: (_flat(grad), grad.is_sparse)
                for number in needed
                if (grad := trained[number].grad) is not None
            }
        finally:  # The next forward pass can use their memory.
            for parameter in trained:
                parameter.grad = None

    def _counted(self, loss: Loss, size: int) -> np.ndarray:
        head = np.array([loss.tensor.item() * loss.factor, loss.count, size])
        if not self._statistics:
            return head
        pairs = zip(self.layout.statistics(), self._statistics, strict=True)
        changes = [(now.detach().cpu().double() - start).reshape(-1) for now, start in pairs]
        return np.concatenate([head, size * torch.cat(changes).numpy()])
