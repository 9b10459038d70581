"""A batch as a `DataLoader` yields it, and cutting it along its first dimension."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from bcgc_mpi.backend.nested import fields_of, rebuilt
from bcgc_mpi.backend.tensors import rows_of
from bcgc_mpi.errors import InputError

Path = tuple[Any, ...]
# A batch that is one list of more like tensors than this is a list of samples, and not of fields.
_MOST_FIELDS = 8
_DEEPEST = 32
_CUTTABLE = (torch.strided, torch.sparse_coo)


def _is_array(value: Any) -> bool:
    return isinstance(value, torch.Tensor | np.ndarray) and value.ndim > 0


def _may_list_samples(value: Any) -> bool:
    return isinstance(value, list | tuple) and not hasattr(value, "_fields") and bool(value)


class Unreadable(InputError):
    """It is not clear how to cut a batch into samples. It can still be computed whole."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. {remedy}")
        self.cause = cause


class Collated(NamedTuple):
    """A user's batch, with the knowledge of which of its parts have an entry for each sample."""

    batch: Any
    size: int
    #: The parts that have an entry for each sample. The rest goes whole to each pass.
    cut: frozenset[Path]

    def take(self, rows: np.ndarray) -> Collated:
        """Return the samples at these rising places."""
        if len(rows) == self.size:
            return self

        def part_of(part: Any) -> Any:
            if isinstance(part, torch.Tensor):
                return rows_of(part, rows)
            return part[rows] if isinstance(part, np.ndarray) else type(part)(part[n] for n in rows)

        return Collated(self.mapped(part_of), len(rows), self.cut)

    def mapped(self, change: Callable[[Any], Any]) -> Any:
        """Return the batch, with each part that is cut replaced."""

        def visit(value: Any, path: Path) -> Any:
            if path in self.cut:
                return change(value)
            if not any(cut[: len(path)] == path for cut in self.cut):
                return value
            fields = (fields_of(value) or {}).items()
            return rebuilt(value, {key: visit(part, (*path, key)) for key, part in fields})

        return visit(self.batch, ())

    def sample(self, row: int) -> Any:
        return self.mapped(lambda part: part[row])

    def collated(self, collate: object) -> Any:
        return self.batch


class BatchReader:
    """Works out how many samples a batch has, and which of its parts are to be cut.

    A list may hold a batch's fields, as `[inputs, labels]` does, or an entry for each sample. The
    reader remembers what earlier batches have shown of each list.
    """

    def __init__(self) -> None:
        #: What earlier batches have shown: whether the list at that path holds samples.
        self._known: dict[Path, bool] = {}

    def read(self, batch: Any) -> tuple[Collated, bool]:
        """Also whether it may be cut: not if one of its lists can be read both ways."""
        votes = collections.Counter(self._sizes(batch, ()))
        if not votes:
            raise Unreadable(
                f"The batch ({type(batch).__name__}) has no tensor, array or list with an entry "
                "for each sample",
                "Pass what a DataLoader yields, in tuples, dicts or dataclasses.",
            )
        if not (size := max(votes, key=votes.__getitem__)):
            raise InputError("The batch is empty. Pass one sample at least.")
        self._unclear = False
        learnt = dict[Path, bool]()
        cut = frozenset(self._cut(batch, (), size, learnt))
        self._known |= learnt
        return Collated(batch, size, cut), not self._unclear

    def likely_size(self, batch: Any) -> int:
        """Return the number of samples that most of the batch's parts suggest, or else 1."""
        with contextlib.suppress(InputError):
            sizes = self._sizes(batch, ())
            votes = collections.Counter(sizes) or collections.Counter(
                self._sizes(getattr(batch, "__dict__", None), ())
            )
            return max(max(votes, key=votes.__getitem__, default=1), 1)
        return 1

    def _sizes(self, value: Any, path: Path) -> Iterator[int]:
        """Yield each part's possible numbers of samples, the likelier first."""
        if len(path) > _DEEPEST:
            raise InputError(f"The batch nests its parts over {_DEEPEST} deep. Flatten it.")
        if isinstance(value, torch.Tensor) and (value.is_nested or value.layout not in _CUTTABLE):
            raise Unreadable(f"{_name(path)} is a nested or compressed tensor", "Pass a dense one.")
        if _is_array(value):
            yield len(value)
        elif (fields := fields_of(value)) is not None:
            listing = _may_list_samples(value) and self._known.get(path)
            if _may_list_samples(value) and listing is None and not path:
                listing = _are_samples(value)
            inner = (
                []
                if listing
                else [n for key, part in fields.items() for n in self._sizes(part, (*path, key))]
            )
            if not _may_list_samples(value) or (inner and (not path or listing is False)):
                yield from inner
            else:  # A list's entries have one vote between them, and only if they agree.
                yield from inner[:1] * (len(set(inner)) == 1)
                yield len(value)

    def _cut(self, value: Any, path: Path, size: int, learnt: dict[Path, bool]) -> list[Path]:
        if _is_array(value):
            if len(value) != size:
                raise _disagreement(path, len(value), size)
            return [path]
        fits = _may_list_samples(value) and len(value) == size
        inner = dict[Path, bool]()
        if fits and self._known.get(path):
            return [path]
        try:
            fields = (fields_of(value) or {}).items()
            found = [
                inner_path
                for key, part in fields
                for inner_path in self._cut(part, (*path, key), size, inner)
            ]
        except Unreadable:
            if not fits or (not path and not _are_samples(value)):
                raise
            found = []
        if not _may_list_samples(value):
            learnt |= inner
        elif found and fits and path not in self._known:
            self._unclear = True
        elif found or fits:
            learnt |= (inner if found else {}) | {path: not found}
            return found or [path]
        else:
            raise _disagreement(path, len(value), size)
        return found


def _are_samples(entries: Any) -> bool:
    """Of a whole batch that is a list, and has not been seen before."""
    kinds = {
        (type(entry), getattr(entry, "ndim", 0), getattr(entry, "dtype", None)) for entry in entries
    }
    if len(kinds) > 1 or len(entries) > _MOST_FIELDS:
        return len(kinds) == 1
    return fields_of(entries[0]) is None and not _is_array(entries[0])


def _name(path: Path) -> str:
    return "batch" + "".join(f"[{key!r}]" for key in path)


def _disagreement(path: Path, found: int, size: int) -> Unreadable:
    return Unreadable(
        f"{_name(path)} has {found} entries, where the rest of the batch has {size} samples",
        "Put the samples first in each part, and pass what is not per sample as backward(batch, "
        "name=value). If it cannot be cut by rows, pass smaller batches to accumulate().",
    )
