"""Forward and backward passes over a worker's copy of the model."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients import devices
from bcgc_mpi.gradients.data import Collate, Samples
from bcgc_mpi.gradients.layout import Layout
from bcgc_mpi.gradients.sums import Outcome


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
                self.model, batch if device.type == "cpu" else devices.moved(batch, device)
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


class Replica:
    """A worker's copy of the model, which follows the state in `raw`."""

    def __init__(
        self,
        objective: Objective,
        device: str | None,
        trainable: Sequence[bool],
        allocate: Callable[[int], np.ndarray],
    ) -> None:
        if device:
            devices.make_current(torch.device(device))
            objective.model.to(device)
        for parameter, trained in zip(objective.model.parameters(), trainable, strict=True):
            parameter.requires_grad_(trained)
            parameter.grad = None
        self._objective, self.layout = objective, Layout(objective.model)
        self.device = self.layout.trained[0].device
        self.host_bytes = allocate if self.device.type == "cpu" else devices.pinned
        self.raw = self.host_bytes(self.layout.state_bytes)
        views, count = self.layout.views(self.raw), len(self.layout.trained)
        self._statistics = views[count:]
        self._starts: list[torch.Tensor] = []
        self._copied: list[tuple[torch.Tensor, torch.Tensor]] = []
        for parameter, view in zip(self.layout.trained, views, strict=False):
            if parameter.is_cpu:  # It then arrives where it is used.
                parameter.data = view.copy_(parameter.data)
            else:
                self._copied.append((parameter, view))

    def load_constants(self, values: Sequence[torch.Tensor]) -> None:
        for own, value in zip(self.layout.constants(), values, strict=True):
            own.data = value.to(own.device, copy=True)

    def load(self, training: Sequence[int]) -> None:
        """Take up the state that has arrived, and each module's train or eval mode."""
        for parameter, view in self._copied:
            parameter.detach().copy_(view)
        pairs = zip(self._statistics, self.layout.statistics(), strict=True)
        self._starts = [view.to(buffer.device) for view, buffer in pairs]
        for module, mode in zip(self.layout.modules, training, strict=True):
            if module.training != mode:
                module.training = bool(mode)

    def run(self, samples: Samples, size: int, needed: Collection[int] | None = None) -> Outcome:
        """One pass, for the trained tensors that are `needed`. It ends when the device has."""
        for buffer, start in zip(self.layout.statistics(), self._starts, strict=True):
            buffer.data.copy_(start)
        loss = self._objective.forward(samples, size, self.device)
        numbers = range(len(self.layout.trained)) if needed is None else needed
        gradients = self._backward(loss.tensor, numbers)
        devices.synchronize(self.device)
        return Outcome(gradients, loss.factor, self._counted(loss, size))

    def _backward(self, loss: torch.Tensor, needed: Collection[int]) -> dict[int, torch.Tensor]:
        trained = self.layout.trained
        try:
            if loss.requires_grad:
                # Reentrant activation checkpoints refuse `inputs`, so it is given only if it helps.
                some = [trained[index] for index in needed] if len(needed) < len(trained) else None
                torch.autograd.backward(loss, inputs=some)
            return {number: grad for number in needed if (grad := trained[number].grad) is not None}
        finally:  # The next forward pass can use their memory.
            for parameter in trained:
                parameter.grad = None

    def _counted(self, loss: Loss, size: int) -> np.ndarray:
        head = np.array([loss.tensor.item() * loss.factor, loss.count, size])
        if not self._statistics:
            return head
        # One copy to the host for them all.
        pairs = zip(self.layout.statistics(), self._starts, strict=True)
        changes = [(now.detach() - start).reshape(-1).to(self.device) for now, start in pairs]
        return np.concatenate([head, size * torch.cat(changes).cpu().double().numpy()])
