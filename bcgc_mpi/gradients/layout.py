"""Where a model's tensors lie in the flat buffers that cross the network."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.task import Task

# Buffers up to this size travel with every step, and their updates come back.
_MOST_STATISTIC = 2**16


def _stored_buffers(model: nn.Module) -> Iterator[tuple[str, nn.Module, str]]:
    for path, module in model.named_modules():
        for name, _ in module.named_buffers(recurse=False):
            if name not in module._non_persistent_buffers_set:
                yield f"{path}.{name}".lstrip("."), module, name


def signature(model: nn.Module) -> list[str]:
    """What the ranks' models must have in common."""
    if not isinstance(model, nn.Module):
        raise InputError(f"The model must be a torch.nn.Module, not {type(model).__name__}.")
    buffers = [(path, getattr(module, name)) for path, module, name in _stored_buffers(model)]
    lines = []
    for name, tensor in [*model.named_parameters(), *buffers]:
        if nn.parameter.is_lazy(tensor):
            raise InputError(f"{name} is lazy. Run one batch through the model before connect().")
        if tensor.is_complex() and tensor.requires_grad:
            raise InputError(f"{name} is complex. Store it with torch.view_as_real.")
        lines.append(f"{name} {list(tensor.shape)} {tensor.dtype}")
    return [*lines, f"{len(list(model.modules()))} modules"]


@dataclass(frozen=True)
class Slot:
    """The shape of one block's result: a float64 tally, then coordinates `start` to `stop`."""

    tally: int
    start: int
    stop: int
    dtype: np.dtype
    #: Where the tally has the loss and the statistics, if this block is the one to carry them.
    counts_at: int | None
    #: For each tensor in the block: its number, its coordinates, and their place in the block.
    pieces: tuple[tuple[int, slice, slice], ...]

    @functools.cached_property
    def tensors(self) -> set[int]:
        return {number for number, *_ in self.pieces}

    @property
    def nbytes(self) -> int:
        return 8 * self.tally + (self.stop - self.start) * self.dtype.itemsize

    def views(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        head = 8 * self.tally
        return raw[:head].view(np.float64), raw[head:].view(self.dtype)


def add_scaled(target: np.ndarray, source: np.ndarray, weight: float) -> None:
    """In the target's precision. NumPy is quicker to start, and torch needs no scratch array."""
    if len(target) < 2**14:
        target += source if weight == 1 else np.multiply(source, weight, dtype=target.dtype)
    else:
        torch.from_numpy(target).add_(torch.from_numpy(source), alpha=weight)


class Layout:
    """A tally holds, for each trained tensor, how many passes gave it a dense and how many a
    sparse gradient; then the loss's sum, its count, the samples, and the statistics' changes.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.modules = list(model.modules())
        self._parameters = list(model.parameters())
        self.key = _key(self._parameters)
        self.trainable = [parameter.requires_grad for parameter in self._parameters]
        self.trained = list(itertools.compress(self._parameters, self.trainable))
        self.offsets = [0, *itertools.accumulate(tensor.numel() for tensor in self.trained)]
        self.size = self.offsets[-1]
        if not self.size:
            raise InputError("The model has no parameter to train. Unfreeze at least one.")
        double = any(tensor.dtype == torch.float64 for tensor in self.trained)
        self.dtype = np.dtype(np.float64 if double else np.float32)
        self._small: list[tuple[nn.Module, str]] = []
        self._large: list[tuple[nn.Module, str]] = []
        for _, module, name in _stored_buffers(model):
            buffer = getattr(module, name)
            small = buffer.numel() <= _MOST_STATISTIC and not buffer.is_sparse
            (self._small if small and not buffer.is_complex() else self._large).append(
                (module, name)
            )
        #: Where the loss's sum lies in a tally.
        self.loss_at = 2 * len(self.trained)
        self.tally = _aligned(self.loss_at + 3 + sum(b.numel() for b in self.statistics()), 8)
        lengths = (_aligned(tensor.nbytes) for tensor in self.state())
        self._starts = [0, *itertools.accumulate(lengths)]
        self.state_bytes = self._starts[-1]

    def outdated(self) -> bool:
        return _key(list(self.model.parameters())) != self.key

    def statistics(self) -> list[torch.Tensor]:
        """Looked up each time, because a module may replace a buffer rather than update it."""
        return [getattr(module, name) for module, name in self._small]

    def state(self) -> list[torch.Tensor]:
        """What travels with every step."""
        return self.trained + self.statistics()

    def constants(self) -> list[torch.Tensor]:
        """What travels only when it changes."""
        frozen = [p for p, on in zip(self._parameters, self.trainable, strict=True) if not on]
        return frozen + [getattr(module, name) for module, name in self._large]

    def views(self, raw: np.ndarray) -> list[torch.Tensor]:
        """The tensors of `state` inside a buffer of `state_bytes`."""
        flat = torch.from_numpy(raw)
        return [
            flat[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape)
            for start, tensor in zip(self._starts, self.state(), strict=False)
        ]

    def slots(self, task: Task) -> list[Slot]:
        """By coordinates, later blocks get later tensors, which a backward pass reaches first."""
        slots, start, whole = [], 0, task.split == "samples"
        for index, block in enumerate(task.blocks):
            first, stop = (0, self.size) if whole else (start, start + block.size)
            pieces = []
            for number, (begin, end) in enumerate(itertools.pairwise(self.offsets)):
                if (low := max(begin, first)) < (high := min(end, stop)):
                    own, place = slice(low - begin, high - begin), slice(low - first, high - first)
                    pieces.append((number, own, place))
            counts = whole or index == 0
            tally, at = (self.tally, self.loss_at) if counts else (_aligned(self.loss_at, 8), None)
            dtype = np.dtype(np.float64) if block.wide else self.dtype
            slots.append(Slot(tally, first, stop, dtype, at, tuple(pieces)))
            start = stop
        return slots


def fingerprint(tensors: list[torch.Tensor]) -> list[tuple[int, int, int]]:
    """Changes when the tensors do. The checksum catches writes through `.data`."""
    prints = []
    for tensor in tensors:
        dense = tensor.detach()._values() if tensor.is_sparse else tensor.detach()
        raw = dense.reshape(-1).view(torch.uint8)
        if len(raw) and len(raw) % 8 == 0 and raw.storage_offset() % 8 == 0:
            raw = raw.view(torch.int64)
        prints.append((id(tensor), tensor._version, int(raw.sum())))
    return prints


def _key(parameters: list[nn.Parameter]) -> list[tuple[object, ...]]:
    return [(id(p), p.requires_grad, p.dtype, p.shape) for p in parameters]


def _aligned(length: int, unit: int = 64) -> int:
    return -(-length // unit) * unit
