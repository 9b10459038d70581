"""Where a model's tensors lie in the flat buffers that cross the network."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from bcgc_mpi.errors import InputError


class Spec(NamedTuple):
    """What a worker needs, besides its own model, to lay it out as rank 0 does."""

    trainable: list[bool]
    by_rows: frozenset[str]


def signature(model: nn.Module) -> list[str]:
    """Return what the ranks' models must have in common."""
    lines = []
    for name, tensor in [*model.named_parameters(), *model.named_buffers()]:
        if nn.parameter.is_lazy(tensor):
            raise InputError(f"{name} is lazy. Run one batch through the model before connect().")
        if tensor.is_complex() and tensor.requires_grad:
            raise InputError(f"{name} is complex. Store it with torch.view_as_real.")
    for name, tensor in model.named_parameters():
        lines.append(f"{name} {list(tensor.shape)} {tensor.dtype}")
    return [*lines, f"{len(list(model.modules()))} modules"]


@dataclass(frozen=True)
class Slot:
    """The shape of one block's result: a float64 tally, then coordinates `start` to `stop`."""

    tally: int
    start: int
    stop: int
    dtype: np.dtype
    #: Where the tally has the loss, if this block is the one to carry it.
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
    """The places of the trained tensors, in the weights that travel and in a flat gradient.

    A *tally* travels with a gradient. It holds, for each trained tensor, how many passes gave it a
    dense and how many a sparse gradient; then the loss's sum, its count, and the slots.
    The parameters that are named in `by_rows` are in no flat buffer: see `rows.py`.
    """

    def __init__(self, model: nn.Module, by_rows: frozenset[str] = frozenset()) -> None:
        self.model = model
        self._parameters = list(model.parameters())
        self._key = _key_of(self._parameters)
        self.trainable = [parameter.requires_grad for parameter in self._parameters]
        self.trained = list(itertools.compress(self._parameters, self.trainable))
        self.offsets = [0, *itertools.accumulate(tensor.numel() for tensor in self.trained)]
        self.size = self.offsets[-1]
        if not self.size:
            raise InputError("The model has no parameter to train. Unfreeze at least one.")
        self.by_rows = by_rows
        names = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
        #: By their numbers among the trained tensors, the names of those that travel by rows.
        self.tables = {number: name for number, name in enumerate(names) if name in by_rows}
        #: For each of the others, its coordinates in a flat gradient of `flat_size` numbers.
        self.places: dict[int, slice] = {}
        self.flat_size = 0
        for number, tensor in enumerate(self.trained):
            if number not in self.tables:
                self.places[number] = slice(self.flat_size, self.flat_size + tensor.numel())
                self.flat_size += tensor.numel()
        double = any(tensor.dtype == torch.float64 for tensor in self.trained)
        self.dtype = np.dtype(np.float64 if double else np.float32)
        #: Where the loss's sum lies in a tally.
        self.loss_at = 2 * len(self.trained)
        self.tally = _aligned(self.loss_at + 3, 8)
        lengths = (_aligned(tensor.nbytes) for tensor in self.packed())
        self._starts = [0, *itertools.accumulate(lengths)]
        self.state_bytes = max(self._starts[-1], _aligned(1))
        #: By its number, the bytes of each trained tensor that is `packed`.
        spans = itertools.starmap(slice, itertools.pairwise(self._starts))
        self.byte_places = dict(zip(self.places, spans, strict=True))

    @property
    def device(self) -> torch.device:
        """Where the flat buffers are kept. A model may have other tensors elsewhere."""
        return self.trained[0].device

    @property
    def spec(self) -> Spec:
        return Spec(self.trainable, self.by_rows)

    def outdated(self, rebuilt: bool) -> bool:
        """Return whether a parameter has changed its form, or if `rebuilt` has been replaced."""
        return _key_of(self.model.parameters() if rebuilt else self._parameters) != self._key

    def layers(self) -> list[int]:
        """Return how many trained numbers each layer has. A layer is one module's own tensors."""
        named = [
            (name, parameter)
            for name, parameter in self.model.named_parameters()
            if parameter.requires_grad
        ]
        by_module = itertools.groupby(named, lambda pair: pair[0].rpartition(".")[0])
        sizes = (sum(tensor.numel() for _, tensor in layer) for _, layer in by_module)
        return [size for size in sizes if size]

    def packed(self) -> list[torch.Tensor]:
        """Return the trained tensors that travel whole, in one buffer."""
        return [self.trained[number] for number in self.places]

    def views(self, raw: np.ndarray | torch.Tensor) -> list[torch.Tensor]:
        """Return the `packed` tensors inside a buffer of `state_bytes`."""
        flat = raw if isinstance(raw, torch.Tensor) else torch.from_numpy(raw)
        return [
            flat[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape)
            for start, tensor in zip(self._starts, self.packed(), strict=False)
        ]

    def slot(self, start: int, stop: int, counts: bool, wide: bool = False) -> Slot:
        """Return the shape of a result with these coordinates of the flat gradient.

        If it `counts`, its tally carries the loss. If it is `wide`, it is all float64.
        """
        pieces = []
        for number, place in self.places.items():
            if (low := max(place.start, start)) < (high := min(place.stop, stop)):
                in_tensor = slice(low - place.start, high - place.start)
                pieces.append((number, in_tensor, slice(low - start, high - start)))
        tally = self.tally if counts else _aligned(self.loss_at, 8)
        dtype = np.dtype(np.float64) if wide else self.dtype
        return Slot(tally, start, stop, dtype, self.loss_at if counts else None, tuple(pieces))

    @functools.cached_property
    def whole_slot(self) -> Slot:
        """The shape of a result with the whole gradient."""
        return self.slot(0, self.flat_size, counts=True)


def _key_of(parameters: Iterable[torch.Tensor]) -> list[tuple[object, ...]]:
    return [
        (id(parameter), parameter.requires_grad, parameter.dtype, parameter.shape, parameter.is_cpu)
        for parameter in parameters
    ]


def _aligned(length: int, unit: int = 64) -> int:
    return -(-length // unit) * unit
