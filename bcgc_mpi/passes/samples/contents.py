"""A short description of a data set's samples, by which two ranks can tell if theirs differ."""

from __future__ import annotations

import math
import os
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend.nested import fields_of
from bcgc_mpi.backend.randomness import borrowed, reseed
from bcgc_mpi.passes.samples.datasets import WholeData
from bcgc_mpi.state.graph import Graph, Reach
from bcgc_mpi.state.snapshot import Snapshot

#: For each entry, a row of numbers. None stands for one that comes out differently each time.
Contents = list[list[float | None]]

# Samples are read for so many seconds, and then there are between so many and so many.
_SECONDS = 0.25
_LEAST = 8
_MOST = 1024
# So many are read a second time, to find what is random.
_REPEATED = 48
# Another processor may round the same preprocessing differently.
_TOLERANCE = 1e-4


def described(data: Mapping[str, WholeData], frozen: Sequence[Any]) -> dict[str, Contents]:
    """Describe some samples of each data set that may read files, whose copies could differ.

    The data sets are left as they were, but for what they set up at their first read.
    """
    read = {name: dataset for name, dataset in data.items() if not dataset.plain}
    roots = {name: (vars(samples), "dataset") for name, samples in read.items()}
    snapshot = Snapshot(Graph(Reach(roots, frozen=frozen)))
    try:
        return {name: _contents(samples) for name, samples in read.items()}
    finally:
        snapshot.restore(keep_lazy=True)


def _contents(data: WholeData) -> Contents:
    size = data.ring.size
    found: Contents = []
    random: set[int] = set()
    deadline = time.monotonic() + _SECONDS
    with borrowed():
        while len(found) < min(size, _MOST if time.monotonic() < deadline else _LEAST):
            row = _read(data, len(found))
            if len(found) < _REPEATED:
                again = _read(data, len(found))
                if len(again) != len(row):
                    return []
                random |= {
                    n for n, pair in enumerate(zip(row, again, strict=True)) if not _close(*pair)
                }
            found.append(row)
    return [
        [None if place in random else value for place, value in enumerate(row)] for row in found
    ]


def _read(data: WholeData, position: int) -> list[float | None]:
    reseed(position)
    return list(_numbers([data.take(np.array([position])).sample(0)]))


def _numbers(value: Any, depth: int = 0) -> Iterator[float | None]:
    """Two for each array: its size, and a sum in which the order counts."""
    if isinstance(value, str):  # Hosts may keep the same files in different places.
        value = (os.path.basename(value) if os.sep in value else value).encode(errors="replace")
    if isinstance(value, bytes):
        yield from _exactly(value)
    elif isinstance(value, torch.Tensor):
        dense = value.detach().to_dense().cpu()
        yield from _numbers((dense.float() if dense.dtype == torch.bfloat16 else dense).numpy())
    elif isinstance(value, int | float | np.generic) or hasattr(value, "__array_interface__"):
        array = np.asarray(value)
        if array.dtype.kind == "f":
            flat = np.nan_to_num(array.ravel(), posinf=1e9, neginf=-1e9)
            weights = np.arange(len(flat), dtype=np.float32) % 61 - 30.5
            size = float(np.abs(flat).sum(dtype=np.float64))
            # Scaled so that rounding errors, which grow as the root of the length, stay small.
            spread = size / math.sqrt(len(flat) or 1) or 1.0
            yield from (size, 1e3 + float(np.dot(flat.astype(np.float64), weights)) / spread)
        elif array.dtype.kind != "O":
            yield from _exactly(array.tobytes())
    elif depth < 8:
        fields = fields_of(value) or getattr(value, "__dict__", {})
        parts = [
            fields[key]
            for key in (fields if isinstance(value, list | tuple) else sorted(fields, key=str))
        ]
        if len(parts) > 16 and all(isinstance(part, int | float) for part in parts):
            parts = [np.array(parts)]
        for part in parts[:64]:
            yield from _numbers(part, depth + 1)


def _exactly(raw: bytes) -> tuple[float, float]:
    """Return a checksum, in halves that are too small for the tolerance to blur."""
    high, low = divmod(zlib.crc32(raw) % (1 << 24), 1 << 12)
    return float(high), float(low)


def _close(ours: float | None, other: float | None) -> bool:
    return ours is None or other is None or math.isclose(ours, other, rel_tol=_TOLERANCE)


def differences(ours: Contents, theirs: Contents) -> tuple[int, int]:
    """Return how many entries differ, and how many both have."""
    pairs = list(zip(ours, theirs, strict=False))
    return sum(len(a) != len(b) or not all(map(_close, a, b)) for a, b in pairs), len(pairs)
