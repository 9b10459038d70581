"""The nodes of objects that hold others: instances, dicts, lists and sets."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import pickle
import re
import types
from collections.abc import Iterable
from typing import Any

from bcgc_mpi.state.node import Node, Recipe
from bcgc_mpi.state.values import MISSING, is_plain, same

_CONTAINERS = (collections.OrderedDict, collections.defaultdict, dict, list, set, collections.deque)
#: The dicts in which a module keeps what is read as its attributes.
MODULE_TABLES = ("_modules", "_parameters", "_buffers")


@functools.cache
def base_of(kind: type) -> Any:
    """Return the built-in class that makes this type's objects, or None if their state is in C."""
    for base in (*_CONTAINERS, types.SimpleNamespace):
        if issubclass(kind, base):
            return base
    made_in_c = (
        isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
        for base in kind.__mro__[:-1]
    )
    return None if any(made_in_c) or not _fields_of(kind)[1:] else object


@functools.cache
def _fields_of(kind: type) -> tuple[str, ...]:
    """Return the names of what an object of this type holds besides a container's items."""
    factory = ("default_factory",) * issubclass(kind, collections.defaultdict)
    if kind in _CONTAINERS:
        return factory
    slots = (
        name
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    )
    has_dict = any("__dict__" in vars(base) for base in kind.__mro__)
    return ("__class__", *("__dict__",) * has_dict, *factory, *slots)


def _blank(kind: type, longest: int | None) -> Any:
    base = base_of(kind)
    blank = base.__new__(kind)
    if base is collections.deque:
        base.__init__(blank, (), longest)
    return blank


class Instance(Node):
    """An object with a class, a dict of attributes or `__slots__`. A container's items follow."""

    takes_stand_ins = True
    stage = 1

    def __init__(self, value: Any) -> None:
        super().__init__(value)
        kind: Any = type(value)
        self.base = base_of(kind)
        self.fields = _fields_of(kind)
        self.named = self.base not in _CONTAINERS

    def read(self) -> list[Any]:
        parts = []
        for field in self.fields:
            try:
                parts.append(object.__getattribute__(self.value, field))
            except AttributeError:
                parts.append(MISSING)
        return parts

    def write(self, parts: list[Any]) -> None:
        for field, now, part in zip(self.fields, Instance.read(self), parts, strict=False):
            if part is MISSING and now is not MISSING:
                object.__delattr__(self.value, field)
            elif part is not now:
                object.__setattr__(self.value, field, part)

    def label(self, slot: int) -> Any:
        return self.fields[slot] if slot < len(self.fields) else slot - len(self.fields)

    def name_of(self, slot: int) -> str:
        if slot >= len(self.fields):
            return super().name_of(slot)
        return self.name if self.fields[slot] == "__dict__" else f"{self.name}.{self.fields[slot]}"

    def bindings(self) -> Iterable[int]:
        special = sum(field in ("__class__", "__dict__") for field in self.fields)
        return range(special, len(self.parts))

    def recipe(self) -> Recipe:
        if hasattr(type(self.value), "__del__"):  # A copy might close or delete what it shares.
            raise pickle.PicklingError(f"{self.name} owns a resource")
        if self.base is None:
            return super().recipe()
        longest = self.value.maxlen if self.base is collections.deque else None
        return _blank, (type(self.value), longest)


class Items(Instance):
    """A list, a deque or a set."""

    def read(self) -> list[Any]:
        return [*super().read(), *self.base.__iter__(self.value)]

    def write(self, parts: list[Any]) -> None:
        super().write(parts)
        self.base.clear(self.value)
        add = set.update if self.base is set else self.base.extend
        add(self.value, parts[len(self.fields) :])

    def is_rebound(self) -> bool:
        return bool(self.parts or self.value) and super().is_rebound()

    def bindings(self) -> Iterable[int]:
        return () if self.base is set else super().bindings()


class Entries(Instance):
    """A dict. Its keys and values take turns in its slots."""

    #: The object whose attributes these are, if they are.
    owner: Any = MISSING

    def read(self) -> list[Any]:
        entries = itertools.chain.from_iterable(self.base.items(self.value))
        return [*super().read(), *entries] if self.fields else [*entries]

    def write(self, parts: list[Any]) -> None:
        super().write(parts)
        keys = parts[len(self.fields) :: 2]
        now = list(self.base.keys(self.value))
        if len(now) > len(keys) or not all(map(same, now, keys)):
            self.base.clear(self.value)
        for key, part in zip(keys, parts[len(self.fields) + 1 :: 2], strict=True):
            self.base.__setitem__(self.value, key, part)

    def is_rebound(self) -> bool:
        return bool(self.parts or self.value) and super().is_rebound()

    def label(self, slot: int) -> Any:
        if slot < len(self.fields):
            return super().label(slot)
        key = self.parts[slot - (slot - len(self.fields)) % 2]
        kind: Any = type(key)
        return key if is_plain(kind) else (slot - len(self.fields)) // 2

    def name_of(self, slot: int) -> str:
        is_table = self.named and self.label(slot) in MODULE_TABLES
        return self.name if is_table else super().name_of(slot)

    def bindings(self) -> Iterable[int]:
        return range(len(self.fields) + 1, len(self.parts), 2)

    def belongs_to(self, owner: Any) -> None:
        """Note that this is `vars(owner)`, which some classes do not let anyone replace."""
        self.owner = owner
        self.named = True
        self.stage = 2

    def recipe(self) -> Recipe:
        return super().recipe() if self.owner is MISSING else (vars, (self.owner,))


class Scripted(Node):
    """A TorchScript module, which keeps its attributes in C."""

    named = True

    def __init__(self, module: Any) -> None:
        super().__init__(module)
        members = [
            *module.named_parameters(recurse=False),
            *module.named_buffers(recurse=False),
            *module.named_children(),
        ]
        self._names = [name for name, _ in members]
        mentioned = {"training"}
        with contextlib.suppress(AttributeError, RuntimeError):  # A list of modules has no code.
            mentioned.update(re.findall(r"\bself\.(\w+)", module.code))
        for name in sorted(mentioned):
            kind: Any = type(getattr(module, name, self))
            if is_plain(kind) and name not in self._names:
                self._names.append(name)

    def read(self) -> list[Any]:
        return [getattr(self.value, name) for name in self._names]

    def write(self, parts: list[Any]) -> None:
        for name, now, part in zip(self._names, self.read(), parts, strict=True):
            if part is not now:
                setattr(self.value, name, part)

    def label(self, slot: int) -> Any:
        return self._names[slot]
