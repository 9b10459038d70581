"""The built-in models and losses, built alike on every rank from a recipe."""

from __future__ import annotations

import contextlib
import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from bcgc_mpi.errors import InputError
from bcgc_mpi.library.session import connect
from bcgc_mpi.user_code import UserCode


def linear(shape: tuple[int, ...], outputs: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), outputs))


def mlp(shape: tuple[int, ...], outputs: int) -> nn.Module:
    """19,210 parameters on the digits, near the paper's L = 20,000."""
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), 256), nn.ReLU(), nn.Linear(256, outputs)
    )


def cnn(shape: tuple[int, ...], outputs: int) -> nn.Module:
    if len(shape) != 3 or min(shape[1:]) < 4:
        raise InputError(
            f"--model cnn needs images of 4×4 or more, and a sample has the shape {list(shape)}. "
            "Use --model mlp."
        )
    channels, height, width = shape
    return nn.Sequential(
        *(nn.Conv2d(channels, 8, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        nn.Flatten(),
        nn.Linear(16 * (height // 4) * (width // 4), outputs),
    )


MODELS = {"linear": linear, "mlp": mlp, "cnn": cnn}


@dataclass(frozen=True)
class Recipe:
    model: str | UserCode
    #: A batch of one input, which gives the shape and starts lazy layers.
    example: torch.Tensor
    outputs: int
    task: str

    def build(self) -> nn.Module:
        shape = tuple(self.example.shape[1:])
        if isinstance(self.model, str):
            model = MODELS[self.model](shape, self.outputs)
        else:
            function = self.model.function()
            parameters = inspect.signature(function).parameters.values()
            wanted = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
            if len(wanted) not in (0, 2):
                raise InputError(f"{self.model.name} must take no arguments, or (shape, outputs).")
            model = function(shape, self.outputs) if wanted else function()
            if not isinstance(model, nn.Module):
                found = type(model).__name__
                raise InputError(f"{self.model.name} must return an nn.Module, not {found}.")
        self._try(model)
        return model

    def _try(self, model: nn.Module) -> None:
        try:
            with evaluating(model):
                output = model(for_model(model, self.example))
        except RuntimeError as error:
            raise InputError(
                f"The model fails on a batch of shape {list(self.example.shape)} ({error}). "
                "Match its first layer to the data."
            ) from None
        size = output.numel() if torch.is_tensor(output) else 0
        if size < self.outputs or (size > self.outputs and self.task == "regression"):
            raise InputError(
                f"The model gives {size} numbers per sample, and this {self.task} needs "
                f"{self.outputs}. Match its last layer to the data."
            )

    def loss(self, model: nn.Module, batch: Any) -> torch.Tensor:
        inputs, targets = batch
        outputs = model(inputs.float() if isinstance(self.model, str) else for_model(model, inputs))
        if self.task == "classification":
            return functional.cross_entropy(outputs.flatten(1), targets.flatten().long())
        return functional.mse_loss(outputs, targets.reshape(outputs.shape).to(outputs.dtype))


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Afterwards each module has its own mode again, which `model.train()` would not give."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def for_model(model: nn.Module, inputs: torch.Tensor) -> torch.Tensor:
    """In the model's own precision. Whole numbers may be tokens, and stay as they are."""
    first = next(model.parameters(), inputs)
    return inputs.to(first.device, first.dtype if inputs.is_floating_point() else inputs.dtype)


def work(recipe: Recipe) -> None:
    """A worker's whole part in `train`. The master sends it the data that it needs."""
    with connect(recipe.build(), recipe.loss, None):
        pass
