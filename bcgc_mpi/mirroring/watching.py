"""Finds what has changed in a tree of Python objects: attributes, items, tensors and arrays."""

from __future__ import annotations

import collections
import enum
import logging
import operator
import types
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from bcgc_mpi.backend.randomness import GENERATORS

#: Attribute names, keys and indices, from a root.
Path = tuple[Any, ...]

PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, enum.Enum, torch.dtype)
_LEAVES = (*PLAIN, type, types.ModuleType, types.FunctionType, logging.Logger, np.memmap)
_SEQUENCES = (list, set, collections.deque)
# Modes travel with each step, and hooks are no data.
_MODULE_INTERNALS = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}
# A longer container is compared as a whole, and not looked into. Depth counts from a module.
_MOST_ITEMS, _DEEPEST = 1000, 6
# Up to this many bytes are compared one by one. Of a longer array, so many are sampled.
_MOST_BYTES = 1 << 16


def holder_of(value: Any) -> Any:
    """What `value` keeps its parts in."""
    return value if isinstance(value, (dict, tuple, *_SEQUENCES)) else vars(value)


def refill(holder: Any, parts: Any) -> None:
    holder.clear()
    (getattr(holder, "extend", None) or holder.update)(parts)


def name_of(path: Path) -> str:
    keys = [key for key in path[1:] if key not in ("_modules", "_parameters", "_buffers")]
    return str(path[0]) + "".join(f".{k}" if isinstance(k, str) else f"[{k!r}]" for k in keys)


def content(array: torch.Tensor | np.ndarray, whole: bool = True) -> tuple[Any, ...]:
    """Differs when the values do, also after a write through `.data` or NumPy.

    Unless `whole`, a long array is only sampled.
    """
    if isinstance(array, torch.Tensor):
        if array.layout != torch.strided or array.is_quantized or array.is_meta:
            return (array.shape, array._version)
        flat = array.detach().resolve_conj().reshape(-1).contiguous()
        raw = flat.as_strided(flat.shape, (1,)).view(torch.uint8)
        if not array.is_cpu:
            return (array.shape, array.dtype, array._version, int(raw.sum()))
        head, data = (array.shape, array.dtype), raw.numpy()
        head += (array._version,) * (len(data) > _MOST_BYTES)  # type: ignore[assignment]
    elif array.dtype.kind in "OT":
        return (array.shape,)
    else:
        head, data = (array.shape, array.dtype), array.ravel("K").view(np.uint8)  # type: ignore[assignment]
    if len(data) <= _MOST_BYTES:
        return (*head, data.tobytes())
    words = data[: len(data) // 8 * 8].view(np.uint64)
    sample = words[:: len(words) // 256 | 1].tobytes() + data[-8:].tobytes()
    return (*head, sample, int(words.sum())) if whole else (*head, sample)


def _same(holder: Any, before: Any) -> bool:
    if len(holder) != len(before):
        return False
    if len(holder) > _MOST_ITEMS or isinstance(holder, set):
        try:
            return bool(holder == before)  # Quick, since it tries identity first.
        except (RuntimeError, ValueError):
            return False
    if isinstance(holder, dict):
        same_values = all(map(operator.is_, holder.values(), before.values()))
        return same_values and holder.keys() == before.keys()
    return all(map(operator.is_, holder, before))


class Watcher:
    def __init__(self, roots: dict[str, Any], sampled: Collection[str] = ()) -> None:
        """Long arrays under the `sampled` roots are read in full only by a `thorough` scan."""
        self._roots, self._sampled = roots, sampled
        self._ignored: set[int] = set()
        self._holders: list[list[Any]] = []
        #: Each tensor and array, with what it held at the last scan and the last thorough one.
        self.arrays: dict[Path, list[Any]] = {}
        #: The random generators among the objects.
        self.generators: list[Any] = []
        self._stale = True

    def ignore(self, objects: Collection[Any]) -> None:
        """These, and no others, are not watched."""
        self._ignored, self._stale = set(map(id, objects)), True

    def plain_attributes(self, root: str) -> Iterator[Path]:
        for path, holder, _, hidden in self._holders:
            if path[0] == root and isinstance(holder, dict) and len(holder) <= _MOST_ITEMS:
                plain = (key for key, value in holder.items() if isinstance(value, PLAIN))
                yield from ((*path, key) for key in plain if key not in hidden)

    def path_of(self, holder: Any) -> Path | None:
        return next((path for path, own, *_ in self._holders if own is holder), None)

    def undo(self, spared: str) -> None:
        """Put attributes and items back as they were at the last scan, except under one root."""
        for path, holder, before, _ in self._holders:
            if path[0] != spared and not _same(holder, before):
                refill(holder, before)

    def scan(self, thorough: bool = False) -> dict[Path, bool]:
        """What has changed since the last scan, and whether in place. At first, every array has."""
        changed: dict[Path, bool] = {}
        for entry in self._holders:
            if not _same(entry[1], entry[2]):
                self._compare(changed, *entry)
                entry[2] = entry[1].copy()
        for path, entry in self.arrays.items():
            sampled = path[0] in self._sampled
            now = (
                content(entry[0], not sampled),
                content(entry[0]) if sampled and thorough else None,
            )
            if now[0] != entry[1] or (now[1] and entry[2] and now[1] != entry[2]):
                changed.setdefault(path, True)
                entry[2] = None
            entry[1:] = now[0], now[1] or entry[2]
        if self._stale:
            self._walk(changed)
        return changed

    def _compare(
        self, changed: dict[Path, bool], path: Path, holder: Any, before: Any, hidden: Any
    ) -> None:
        if not isinstance(holder, dict):
            changed[path] = True
            self._stale |= len(before) <= _MOST_ITEMS
            return
        missing = object()
        for key in [*holder, *(before.keys() - holder.keys())]:
            new, old = holder.get(key, missing), before.get(key, missing)
            if new is old or key in hidden:
                continue
            plain = isinstance(new, PLAIN) and isinstance(old, PLAIN)
            if not (plain and type(new) is type(old) and new == old):
                changed[(*path, key)] = False
                self._stale |= not plain and len(holder) <= _MOST_ITEMS

    def _walk(self, changed: dict[Path, bool]) -> None:
        known, seen = self.arrays, set[int]()
        self._holders, self.arrays, self.generators, self._stale = [], {}, [], False

        def visit(path: Path, value: Any, depth: int) -> None:
            if isinstance(value, _LEAVES) or id(value) in self._ignored:
                return
            if isinstance(value, GENERATORS):
                self.generators.append(value)
                return
            if type(value).__module__.startswith("bcgc_mpi."):
                return
            if isinstance(value, torch.Tensor | np.ndarray):
                if path in known and known[path][0] is value:
                    self.arrays[path] = known[path]
                elif getattr(value, "grad_fn", None) is None:
                    self.arrays[path] = [value, content(value, path[0] not in self._sampled), None]
                    changed.setdefault(path, True)
                return
            holds = isinstance(value, (dict, tuple, *_SEQUENCES)) or hasattr(value, "__dict__")
            if (
                not holds
                or id(value) in seen
                or (depth > _DEEPEST and not isinstance(value, nn.Module))
            ):
                return
            seen.add(id(value))
            holder, hidden = holder_of(value), set[str]()
            if isinstance(value, nn.Module):
                depth, hidden = 0, _MODULE_INTERNALS
            if not isinstance(holder, tuple):
                self._holders.append([path, holder, holder.copy(), hidden])
            of_module = not depth or path[-1] in ("_modules", "_parameters", "_buffers")
            if of_module or (len(holder) <= _MOST_ITEMS and not isinstance(holder, set)):
                for key, part in holder.items() if isinstance(holder, dict) else enumerate(holder):
                    if key not in hidden:
                        visit((*path, key), part, depth + 1)

        for name, root in self._roots.items():
            visit((name,), root, 1)
