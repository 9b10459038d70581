"""Finds what has changed in a tree of Python objects: attributes, items, tensors and arrays.

Most of it is compared in every scan. What is too long or too deep for that is cut into parts, of
which each scan reads a few, so that all is covered over time.
"""

from __future__ import annotations

import collections
import functools
import itertools
import operator
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import nn

from bcgc_mpi.backend.randomness import GENERATORS
from bcgc_mpi.mirroring.digests import MOST_BYTES, checksum, contents, digest, raw_bytes
from bcgc_mpi.mirroring.holders import (
    CODE,
    MISSING,
    OPAQUE,
    PLAIN,
    UserCode,
    Variables,
    holder_of,
    refill,
)

#: Attribute names, keys and indices, from a root.
Path = tuple[Any, ...]
#: The root of the variables that the user's code uses.
VARIABLES = ""

#: By id, what no watcher looks into: a framework's trainer, and the state that only rank 0 keeps.
UNWATCHED: dict[int, Any] = {}

_OWN = ("_modules", "_parameters", "_buffers")
HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
# Modes travel with each step, and hooks are no data.
_MODULE_INTERNALS = frozenset(vars(nn.Module())) - set(_OWN)
# Beyond these, things are read part by part. Depth counts from a module.
_MOST_ITEMS, _DEEPEST, _MOST_HOLDERS = 1000, 6, 20_000
_PART_ITEMS, _PART_BYTES = 256, 8 << 20
# The share of the time that reading parts may take.
_BUDGET = 0.005


class Change(NamedTuple):
    in_place: bool
    #: What to call it. A dict's keys are data, and no part of a name.
    name: str
    value: Any
    #: Unless `in_place`: where the value is bound, and what was there.
    holder: Any = None
    before: Any = MISSING
    #: For how many earlier scans it may have gone unseen.
    late: int = 0
    key: Any = None


@dataclass(eq=False)
class _Holder:
    path: Path
    holder: Any
    before: Any
    #: Its keys are names of attributes or variables, of which some may be hidden.
    named: bool
    hidden: Collection[str] = ()


@dataclass(eq=False)
class _Whole:
    """An array or an object, with marks of its parts and the scan in which each was read."""

    path: Path
    value: Any
    content: Any = None
    parts: list[Callable[[], bytes]] = field(default_factory=list)
    marks: dict[int, tuple[bytes, int]] = field(default_factory=dict)


def name_of(path: Path) -> str:
    root, *keys = [key for key in path if key not in (VARIABLES, *_OWN)] or ["loss_fn"]
    return str(root) + "".join(f".{k}" if isinstance(k, str) else f"[{k!r}]" for k in keys)


def _same(holder: Any, before: Any) -> bool:
    holder = holder.copy() if type(holder) is Variables else holder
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


def _copied(holder: Any) -> Any:
    """A subclass's own `copy` may want arguments, or be missing."""
    return dict(holder) if isinstance(holder, dict) else holder.copy()


class Watcher:
    def __init__(
        self, roots: dict[str, Any], patience: float, code: UserCode | None = None
    ) -> None:
        """It spends `patience` seconds on new parts. With `code`, it looks into that too."""
        self._roots, self._patience, self._code = roots, patience, code
        self._ignored: set[int] = set()
        self._holders: list[_Holder] = []
        self._arrays: list[_Whole] = []
        self._parted: list[_Whole] = []
        #: The random generators among the objects.
        self.generators: list[Any] = []
        #: What was too large to read at first, so that an early change in it may be missed.
        self.unread: set[str] = set()
        self._turns: Iterator[tuple[_Whole, int]] = iter(())
        self._seen: set[int] = set()
        self.stale, self._scans, self._rest_until = True, 0, 0.0

    def ignore(self, objects: Collection[Any]) -> None:
        """These, and no others, are not watched."""
        self._ignored, self.stale = set(map(id, objects)), True

    def arrays(self) -> list[Any]:
        return [one.value for one in self._arrays]

    def plain_attributes(self, root: str) -> Iterator[Path]:
        for one in self._holders:
            if (
                one.path[0] == root
                and isinstance(one.before, dict)
                and len(one.before) <= _MOST_ITEMS
            ):
                plain = (key for key, value in one.holder.items() if isinstance(value, PLAIN))
                yield from ((*one.path, key) for key in plain if key not in one.hidden)

    def path_of(self, holder: Any) -> Path | None:
        return next((one.path for one in self._holders if one.holder is holder), None)

    def undo(self) -> None:
        """Put attributes and items back as they were at the last scan."""
        for one in self._holders:
            if not _same(one.holder, one.before):
                refill(one.holder, one.before)

    def changes(self, root: str | None = None, accept: bool = False) -> dict[Path, Change]:
        """What differs from the last scan, under one root or all. No part is read."""
        changed: dict[Path, Change] = {}
        for one in self._holders:
            if (
                root in (None, one.path[0])
                and id(one.holder) not in UNWATCHED
                and not _same(one.holder, one.before)
            ):
                changed |= self._compare(one, now := _copied(one.holder))
                one.before = now if accept else one.before
        arrays = [one for one in self._arrays if root in (None, one.path[0])]
        for own, content in zip(arrays, contents([own.value for own in arrays]), strict=True):
            if content != own.content:
                changed.setdefault(own.path, Change(True, name_of(own.path), own.value))
                own.content = content if accept else own.content
        return changed

    def scan(self, root: str | None = None, parts: bool = False) -> dict[Path, Change]:
        """The `changes`, which are then taken as they are. At first, every array has changed.

        With `parts`, it also reads as many of those as its share of the time allows.
        """
        changed = self.changes(root, accept=True)
        for path, (in_place, _, value, _, before, *_) in changed.items():
            if not (isinstance(value, PLAIN) and isinstance(before, PLAIN)):
                self.stale |= not (in_place and isinstance(value, torch.Tensor | np.ndarray))
            for one in self._parted:
                if one.path in (path, path[:-1]):
                    self._read_anew(one, time.monotonic() + self._patience)
        if self.stale:
            self._walk(changed)
        self._scans += parts
        if parts and self._parted and (started := time.monotonic()) > self._rest_until:
            credit = _BUDGET * (started - self._rest_until) if self._rest_until else 0.0
            changed = self.read_parts(min(credit, self._patience)) | changed
            overrun = max(time.monotonic() - started - credit, 0)
            self._rest_until = time.monotonic() + overrun / _BUDGET
        return changed

    def read_parts(self, seconds: float) -> dict[Path, Change]:
        """The next parts in turn, for so long, but one at least and each at most once."""
        changed, until = {}, time.monotonic() + seconds
        for _ in range(sum(len(one.parts) for one in self._parted)):
            if (turn := next(self._turns, None)) is None:
                self._turns = iter(
                    [(one, n) for one in self._parted for n in range(len(one.parts))]
                )
                turn = next(self._turns)
            one, number = turn
            if number < len(one.parts):
                mark, (before, when) = one.parts[number](), one.marks.get(number, (None, 0))
                one.marks[number] = mark, self._scans
                if before not in (None, mark):
                    late = max(self._scans - when - 1, 0)
                    changed[one.path] = Change(True, name_of(one.path), one.value, late=late)
                    self._read_anew(one, time.monotonic() + self._patience)
            if time.monotonic() > until:
                break
        return changed

    def _compare(self, one: _Holder, now: Any) -> dict[Path, Change]:
        if not isinstance(now, dict):
            equal = len(now) == len(one.before) and all(map(_equal, now, one.before))
            return {} if equal else {one.path: Change(True, name_of(one.path), one.holder)}
        changed = {}
        for key in [*now, *(one.before.keys() - now.keys())]:
            new, old = now.get(key, MISSING), one.before.get(key, MISSING)
            if not (_equal(new, old) or key in one.hidden):
                name = name_of((*one.path, key) if one.named else one.path)
                changed[(*one.path, key)] = Change(False, name, new, one.holder, old, key=key)
        return changed

    def _read_anew(self, one: _Whole, until: float) -> None:
        value, skipped = one.value, self._seen | self._ignored | UNWATCHED.keys()
        if isinstance(value, torch.Tensor | np.ndarray):
            starts = range(0, len(raw_bytes(value)), _PART_BYTES)
            one.parts = [functools.partial(_bytes_digest, value, start) for start in starts]
        elif isinstance(holder := holder_of(value), Variables) or len(holder) <= _MOST_ITEMS:
            one.parts = [functools.partial(digest, value, skipped - {id(value)})]
        else:
            items = list(holder.values() if isinstance(holder, dict) else holder)
            plain = all(issubclass(kind, PLAIN) for kind in set(map(type, items)))
            starts = range(0, 0 if plain else len(items), _PART_ITEMS)
            one.parts = [
                functools.partial(digest, items[n : n + _PART_ITEMS], skipped) for n in starts
            ]
        timely = itertools.takewhile(lambda _: time.monotonic() < until, enumerate(one.parts))
        one.marks = {number: (part(), self._scans) for number, part in timely}
        if len(one.marks) < len(one.parts):
            self.unread.add(name_of(one.path))

    def _walk(self, changed: dict[Path, Change]) -> None:
        known = {(one.path, id(one.value)): one for one in [*self._arrays, *self._parted]}
        self._holders, self._arrays, self._parted, self.generators = [], [], [], []
        self._seen, self.stale, code = set(), False, collections.deque[Any]()

        def whole(path: Path, value: Any) -> _Whole:
            return known.get((path, id(value))) or _Whole(path, value)

        def visit(path: Path, value: Any, depth: int) -> None:
            if (
                id(value) in self._ignored
                or id(value) in UNWATCHED
                or _is_machinery(cast(Any, type(value)))
            ):
                return
            if isinstance(value, OPAQUE):
                self.generators += [value] * isinstance(value, GENERATORS)
                code.extend([value] * isinstance(value, CODE))
            elif isinstance(value, torch.Tensor | np.ndarray):
                if getattr(value, "grad_fn", None) is None:
                    self._arrays.append(one := whole(path, value))
                    if value.nbytes > MOST_BYTES if _is_dense(value) else False:
                        self._parted += [one] * (raw_bytes(value) is not None)
            elif id(value) not in self._seen and (holder := holder_of(value)) is not None:
                self._seen.add(id(value))
                code.append(type(value))
                if isinstance(value, nn.Module):
                    code.extend(hook for kind in HOOKS for hook in holder.get(kind, {}).values())
                    enter(path, holder, 0, True, _MODULE_INTERNALS)
                elif path[-1] in _OWN:
                    enter(path, holder, depth, True)
                elif depth > _DEEPEST or len(self._holders) > _MOST_HOLDERS:
                    self._parted.append(whole(path, value))
                elif len(holder) > _MOST_ITEMS:
                    self._parted.append(whole(path, value))
                    enter(path, holder, None, holder is not value)
                else:
                    enter(path, holder, depth, holder is not value or type(value) is Variables)

        def enter(
            path: Path, holder: Any, depth: int | None, named: bool, hidden: Any = ()
        ) -> None:
            parts = holder if isinstance(holder, tuple) else _copied(holder)
            if parts is not holder:
                self._holders.append(_Holder(path, holder, parts, named, hidden))
            if depth is not None and not isinstance(parts, set | bytearray):
                for key, part in parts.items() if isinstance(parts, dict) else enumerate(parts):
                    if key not in hidden:
                        visit((*path, key), part, depth + 1)

        for name, root in self._roots.items():
            visit((name,), root, 1)
        while self._code and code:
            if not isinstance(one := code.popleft(), CODE):  # A hook that is an object.
                visit((VARIABLES, type(one).__name__), one, 1)
            elif id(one) not in self._seen:
                self._seen.add(id(one))
                for names, holder in self._code.variables(one):
                    enter((VARIABLES, *names), holder, 0, True)
        fresh, until = (
            [one for one in self._arrays if one.content is None],
            time.monotonic() + self._patience,
        )
        for one, content in zip(fresh, contents([one.value for one in fresh]), strict=True):
            one.content = content
            changed.setdefault(one.path, Change(True, name_of(one.path), one.value, before=None))
        for one in self._parted:
            if (one.path, id(one.value)) not in known:
                self._read_anew(one, until)


def _bytes_digest(array: Any, start: int) -> bytes:
    return checksum(raw_bytes(array)[start : start + _PART_BYTES])


def _is_dense(array: Any) -> bool:
    return getattr(array, "layout", torch.strided) == torch.strided


def _equal(new: Any, old: Any) -> bool:
    return new is old or (isinstance(new, PLAIN) and type(new) is type(old) and new == old)


@functools.cache
def _is_machinery(kind: type) -> bool:
    """Ours, or the compiler's. A compiled module still holds the user's."""
    module = str(getattr(kind, "__module__", ""))
    ours = module.startswith(("bcgc_mpi.", "torch._dynamo", "torch._inductor"))
    return ours and not issubclass(kind, nn.Module)
