"""Batches that are never cut. They may be any objects, since nothing looks inside them."""

from __future__ import annotations

import contextlib
import io
import pickle
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import torch

from bcgc_mpi.backend.tensors import TensorPickler
from bcgc_mpi.errors import InputError


class UncutBatch(NamedTuple):
    """One batch, as the user's loader has made it."""

    #: Its pickle, or in one process perhaps the batch itself.
    content: Any
    pickled: bool
    #: Its tensors that require a gradient, which the pickle refers to. On a worker they are leaves.
    leaves: Sequence[torch.Tensor]
    #: How many samples it has, as far as that can be told. Its means are weighted by this.
    samples: int
    #: It is a list of samples, for the `collate_fn`.
    listed: bool


class Uncut(NamedTuple):
    """Whole batches, with the methods of a set of samples. Here a slot stands for one batch."""

    batches: list[UncutBatch]

    @property
    def size(self) -> int:
        return len(self.batches)

    def take(self, rows: np.ndarray) -> Uncut:
        return Uncut([self.batches[row] for row in rows.tolist()])

    def collated(self, collate: Any) -> Any:
        """Return the batch of a pass. A pass has exactly one."""
        (batch,) = self.batches
        content = (
            _BatchUnpickler(batch.content, batch.leaves).load() if batch.pickled else batch.content
        )
        return collate(content) if batch.listed else content


class _BatchPickler(TensorPickler):
    """Sets the tensors that require a gradient apart, since that must find its way back to them."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.leaves: dict[torch.Tensor, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, torch.Tensor) and value.requires_grad:
            return self.leaves.setdefault(value, len(self.leaves))
        return None


class _BatchUnpickler(pickle.Unpickler):
    def __init__(self, data: bytes, leaves: Sequence[torch.Tensor]) -> None:
        super().__init__(io.BytesIO(data))
        self._leaves = leaves

    def persistent_load(self, number: int) -> torch.Tensor:
        return self._leaves[number]


def pickled_batch(batch: Any, name: str) -> tuple[bytes, list[torch.Tensor]]:
    """Return a batch's pickle and its leaves. An `InputError` calls it by that `name`."""
    pickler = _BatchPickler(file := io.BytesIO())
    try:
        pickler.dump(batch)
    except Exception as error:  # Pickling runs the user's code.
        raise InputError(
            f"{name[0].upper()}{name[1:]} ({type(batch).__name__}) cannot be pickled, so it cannot "
            f"go to a worker: {error}. Make it of tensors, arrays, numbers, text and importable "
            "classes."
        ) from None
    return file.getvalue(), list(pickler.leaves)


def copied(batch: Any) -> Any:
    """Return a copy as a worker would get it, or the batch itself if none can be made."""
    with contextlib.suppress(InputError):
        return _BatchUnpickler(*pickled_batch(batch, "the batch")).load()
    return batch
