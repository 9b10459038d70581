"""Values that cannot change: plain ones, and containers such as tuples, which only hold others."""

from __future__ import annotations

import datetime
import decimal
import enum
import fractions
import functools
import pathlib
import re
import types
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch


class _Missing(enum.Enum):
    MISSING = enum.auto()


#: The value of a variable or an attribute that has none.
MISSING: Any = _Missing.MISSING

_PLAIN = (
    *(type(None), bool, int, float, complex, str, bytes, range, slice, enum.Enum, enum.EnumType),
    *(np.generic, np.dtype, torch.dtype, torch.device, torch.layout, torch.memory_format),
    *(pathlib.PurePath, re.Pattern, decimal.Decimal, fractions.Fraction),
    *(datetime.date, datetime.time, datetime.timedelta),
)

#: For each kind of container that cannot change, how to get what it holds.
_CONTENTS: dict[type, Callable[[Any], Iterable[Any]]] = {
    tuple: lambda items: items if type(items) is tuple else (type(items), *items),
    frozenset: lambda items: sorted(items, key=repr),
    types.MethodType: lambda method: (method.__func__, method.__self__),
    types.BuiltinMethodType: lambda method: (method.__name__, _receiver(method)),
    functools.partial: lambda call: (call.func, call.args, *call.keywords.items()),
    property: lambda member: (member.fget, member.fset, member.fdel),
    classmethod: lambda member: (member.__func__,),
    staticmethod: lambda member: (member.__func__,),
    weakref.ref: lambda reference: (reference(),),
}


def _receiver(method: Any) -> Any:
    """Return the list of `history.append`, and None for a function such as `len`."""
    return None if issubclass(type(method.__self__), types.ModuleType) else method.__self__


@functools.cache
def is_plain(kind: type) -> bool:
    """Return whether values of this type are compared and sent as they are."""
    return issubclass(kind, _PLAIN)


@functools.cache
def contents_of(kind: type) -> Callable[[Any], Iterable[Any]] | None:
    """Return how to open a container of this type that cannot change, or None if it is none."""
    return next((_CONTENTS[base] for base in kind.__mro__ if base in _CONTENTS), None)


def objects_in(value: Any) -> Iterator[Any]:
    """Yield the value if it is an object that may change, and else all such that it holds."""
    kind: Any = type(value)
    if is_plain(kind):
        return
    if (contents := contents_of(kind)) is None:
        yield value
        return
    for part in contents(value):
        yield from objects_in(part)


def same(first: Any, other: Any) -> bool:
    """Return whether two values are equal, and any objects in them are the very same."""
    if first is other:
        return True
    if type(first) is not type(other):
        return False
    kind: Any = type(first)
    if is_plain(kind):
        return bool(first == other)
    if (contents := contents_of(kind)) is None:
        return False
    ones = list(contents(first))
    others = list(contents(other))
    return len(ones) == len(others) and all(map(same, ones, others))


def is_singleton(value: Any) -> bool:
    """Return whether code may test for this value with `is`, which no stand-in can notice."""
    return value is None or issubclass(type(value), bool | enum.Enum)
