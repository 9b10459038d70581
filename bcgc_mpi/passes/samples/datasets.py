"""Batches from a whole data set, or from the stretches of it that a worker was sent."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset, default_collate

from bcgc_mpi.backend.tensors import rows_of
from bcgc_mpi.errors import InputError
from bcgc_mpi.passes.samples.collated import Collated
from bcgc_mpi.passes.samples.ring import MOST_SAMPLES, Ring
from bcgc_mpi.passes.samples.uncut import Uncut

Collate = Callable[[list[Any]], Any]
Span = tuple[int, int]


class Samples(NamedTuple):
    """Samples as a tensor per field, which is fast, or else as a list."""

    columns: list[torch.Tensor] | None
    items: list[Any]

    @property
    def size(self) -> int:
        return len(self.items if self.columns is None else self.columns[0])

    def take(self, rows: np.ndarray) -> Samples:
        if self.columns is None:
            return Samples(None, [self.items[row] for row in rows.tolist()])
        return Samples([rows_of(column, rows) for column in self.columns], [])

    def collated(self, collate: Collate | None) -> Any:
        if self.columns is None:
            return (collate or default_collate)(self.items)
        return collate(list(zip(*self.columns, strict=True))) if collate else self.columns

    def sample(self, row: int) -> Any:
        return self.items[row] if self.columns is None else tuple(c[row] for c in self.columns)


#: The samples of a pass, from a data set, from a batch of the user's, or a whole such batch.
Part = Samples | Collated | Uncut


class Shipment(NamedTuple):
    """The stretches of the ring that a worker is to hold, and their samples that it lacks."""

    spans: list[Span]
    fresh: Samples | None
    #: The samples that it holds are out of date.
    outdated: bool


def joined(pieces: Sequence[Samples]) -> Samples:
    if len(pieces) == 1:
        return pieces[0]
    if pieces[0].columns is None:
        return Samples(None, [item for piece in pieces for item in piece.items])
    fields = zip(*(piece.columns or [] for piece in pieces), strict=True)
    return Samples([torch.cat(field) for field in fields], [])


class WholeData:
    """A map-style data set of the user's, read by positions on its `Ring`."""

    def __init__(self, dataset: Any) -> None:
        streamed = isinstance(dataset, torch.utils.data.IterableDataset)
        if streamed or not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
            raise InputError(
                f"The data set must have a length and be indexable, and {type(dataset).__name__} "
                "is not. Pass a map-style Dataset, or pass none and give backward() each batch."
            )
        if not 0 < len(dataset) <= MOST_SAMPLES:
            raise InputError(f"The data set has {len(dataset)} samples; it needs 1 to 2^53.")
        self.dataset = dataset
        self.ring = Ring(len(dataset))

    @property
    def plain(self) -> bool:
        """Whether reading it runs none of the user's code, so that a sample is always the same."""
        dataset = self.dataset
        return type(dataset.dataset if type(dataset) is Subset else dataset) is TensorDataset

    def check_length(self) -> None:
        """Raise `InputError` if the data set has grown or shrunk."""
        if len(self.dataset) != self.ring.size:
            raise InputError(
                f"The data set had {self.ring.size} samples at connect(), and now has "
                f"{len(self.dataset)}. Give it its full length from the start, and choose the "
                "indices."
            )

    def take(self, positions: np.ndarray) -> Samples:
        dataset = self.dataset
        indices = self.ring.indices(positions)
        if self.plain:
            if type(dataset) is Subset:
                indices = _chosen(dataset, indices)
                dataset = dataset.dataset
            return Samples(list(dataset.tensors), []).take(indices)
        if several := getattr(dataset, "__getitems__", None):
            return Samples(None, several(indices.tolist()))
        return Samples(None, [dataset[index] for index in indices.tolist()])

    def singly(
        self, seed: Callable[[int], None], rows: np.ndarray, positions: np.ndarray
    ) -> Samples:
        """Each sample is read after `seed(row)`, so it is the same however the batch is cut."""
        items = []
        for row, index in zip(rows.tolist(), self.ring.indices(positions).tolist(), strict=True):
            seed(row)
            items.append(self.dataset[index])
        return Samples(None, items)


def _chosen(subset: Any, places: np.ndarray) -> np.ndarray:
    """Return a `Subset`'s indices at these places."""
    indices = subset.indices
    if isinstance(indices, np.ndarray | torch.Tensor):
        return np.asarray(indices, np.int64)[places] % len(subset.dataset)
    return np.array([indices[place] for place in places.tolist()], np.int64) % len(subset.dataset)


class HeldData:
    """A worker's stretches of the ring."""

    def __init__(self) -> None:
        self._positions = np.zeros(0, np.int64)
        self._samples = Samples(None, [])

    def __len__(self) -> int:
        return len(self._positions)

    def update(self, spans: Sequence[Span], fresh: Samples | None) -> None:
        """Hold just `spans`. `fresh` has those of their samples that are new, rising."""
        wanted = covered(spans)
        kept = np.isin(wanted, self._positions, assume_unique=True)
        pieces = [self.take(wanted[kept])] if kept.any() else []
        pieces += [] if fresh is None else [fresh]
        order = np.argsort(np.concatenate([wanted[kept], wanted[~kept]]), kind="stable")
        self._samples = joined(pieces or [Samples(None, [])])
        if len(pieces) == 2:
            self._samples = self._samples.take(order)
        self._positions = wanted

    def take(self, positions: np.ndarray) -> Samples:
        rows = self._positions.searchsorted(positions)
        if self._positions[rows].tobytes() != positions.tobytes():
            raise LookupError("A worker was asked for samples that it does not hold.")
        return self._samples.take(rows)


def covered(spans: Sequence[Span]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int64), *itertools.starmap(np.arange, spans)])
