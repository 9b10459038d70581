"""The user's model and loss, and what the loss may return."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from bcgc_mpi.backend import devices
from bcgc_mpi.errors import InputError
from bcgc_mpi.samples.datasets import Collate, Samples

_FORMS = 'the mean loss as a tensor of one element, (sum, count), or {"loss": ..., "accuracy": ...}'


@dataclass(frozen=True)
class Loss:
    tensor: torch.Tensor
    #: Turns `tensor` into a sum over the pass.
    factor: float
    count: float
    #: The user gave it as (sum, count).
    paired: bool
    #: A sum and a count for each.
    metrics: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Call:
    """What one call of `backward` adds to the loss's arguments, and the autocast around it."""

    values: dict[str, Any] = field(default_factory=dict)
    autocast: torch.dtype | None = None

    @classmethod
    def here(cls, values: dict[str, Any], device: torch.device) -> Call:
        for name, value in values.items():
            if torch.is_tensor(value) and value.requires_grad:
                raise InputError(
                    f"backward({name}=...) requires a gradient, and values get none. Detach it, "
                    "or pass the parameter in connect(sync=[...])."
                )
        on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
        return cls(values, torch.get_autocast_dtype(device.type) if on else None)


class Objective:
    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[..., Any],
        collate_fn: Collate | None,
        sync: Sequence[Any] = (),
    ) -> None:
        if not isinstance(model, nn.Module):
            raise InputError(f"The model must be a torch.nn.Module, not {type(model).__name__}.")
        if not callable(loss_fn):
            raise InputError("connect() takes the model, the loss function, then the data set.")
        if not isinstance(sync, list | tuple):
            raise InputError(f"sync takes a list, not {type(sync).__name__}: sync=[teacher].")
        self.model, self.loss_fn, self.collate_fn = model, loss_fn, collate_fn
        #: Every tensor and module that follows rank 0's, and the other objects that do.
        self.whole, self.objects = model, list[Any]()
        if sync:
            self.whole = nn.ModuleDict({"model": model})
        for number, part in enumerate(sync):
            if isinstance(part, nn.Module):
                self.whole.add_module(f"sync[{number}]", part)
            elif isinstance(part, torch.Tensor) and part.is_leaf:
                self.whole._parameters[f"sync[{number}]"] = part  # type: ignore[assignment]
            elif isinstance(part, dict | list | np.ndarray) or (
                hasattr(part, "__dict__") and not isinstance(part, torch.Tensor)
            ):
                self.objects.append(part)
            else:
                raise InputError(
                    f"sync[{number}] is a {type(part).__name__} that cannot change in place. "
                    "Pass it in each step instead: master.backward(indices, name=value)."
                )

    @property
    def device(self) -> torch.device:
        return devices.device_of(self.whole)

    def forward(self, samples: Samples, size: int, device: torch.device, call: Call) -> Loss:
        batch, values = samples.collated(self.collate_fn), call.values
        if device.type != "cpu":
            batch = devices.moved(batch, device)
        values = values and devices.moved(values, device)
        if call.autocast is None:
            return _loss(self.loss_fn(self.model, batch, **values), size)
        with torch.autocast(device.type, call.autocast):
            return _loss(self.loss_fn(self.model, batch, **values), size)


def _loss(returned: Any, size: int) -> Loss:
    entries = dict(returned) if isinstance(returned, Mapping) else {"loss": returned}
    if "loss" not in entries:
        raise InputError(f'loss_fn returned a dict of {list(entries)}. Name the loss "loss".')
    loss, count = _pair("loss", entries.pop("loss"))
    if not isinstance(loss, torch.Tensor):
        raise InputError(f"loss_fn must return {_FORMS}. The loss was {type(loss).__name__}.")
    metrics = {}
    for name, entry in entries.items():
        value, own = _pair(name, entry)
        value = float(value.detach() if torch.is_tensor(value) else value)
        metrics[str(name)] = (value * size, float(size)) if own is None else (value, own)
    if count is None:
        return Loss(loss, float(size), float(size), False, metrics)
    return Loss(loss, 1.0, count, True, metrics)


def _pair(name: str, entry: Any) -> tuple[Any, float | None]:
    """A mean and None, or a sum and its count."""
    paired = isinstance(entry, tuple | list) and len(entry) == 2
    for part in entry if paired else [entry]:
        shaped = isinstance(part, torch.Tensor | np.ndarray | np.generic)
        if not (math.prod(part.shape) == 1 if shaped else isinstance(part, int | float)):
            found = f"shape {list(part.shape)}" if shaped else f"type {type(part).__name__}"
            raise InputError(
                f"loss_fn must return {_FORMS}. For {name!r} it returned "
                f"{'a pair with a part of ' * paired}{found}."
            )
    if not paired:
        return entry, None
    if getattr(entry[1], "requires_grad", False) or float(entry[1]) < 0:
        raise no_count(name, "is negative or has a gradient")
    return entry[0], float(entry[1])


def no_count(name: str, fault: str) -> InputError:
    return InputError(
        f"loss_fn returned a pair for {name!r}, which is read as (sum, count), but its second "
        f'part {fault}. To report a metric, return {{"loss": loss, "accuracy": accuracy}}.'
    )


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


def gradient_hooks(parameter: torch.Tensor) -> list[dict[Any, Any]]:
    hooks = (parameter._backward_hooks, parameter._post_accumulate_grad_hooks)
    return [own for own in hooks if own]


@contextlib.contextmanager
def without_gradient_hooks(model: nn.Module) -> Iterator[None]:
    """They are for the whole gradient, which no single pass has."""
    saved = [(own, own.copy()) for one in model.parameters() for own in gradient_hooks(one)]
    for hooks, _ in saved:
        hooks.clear()  # In place: autograd holds this very dict.
    try:
        yield
    finally:
        for hooks, before in saved:
            hooks.update(before)
