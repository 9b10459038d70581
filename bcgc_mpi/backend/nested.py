"""The one walker of nested containers: mappings, lists, tuples and dataclasses."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any

import torch


def fields_of(value: Any) -> dict[Any, Any] | None:
    """Return what a container holds, by key, index or name. Anything else gives None."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def rebuilt(value: Any, fields: dict[Any, Any]) -> Any:
    """Return a container or an object like `value`, with these fields in place of its own."""
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(fields.values())
    if isinstance(value, Mapping) and not isinstance(value, MutableMapping):
        return fields
    twin = copy.copy(value)
    for key, part in fields.items():
        if isinstance(twin, MutableMapping):
            twin[key] = part
        else:
            object.__setattr__(twin, key, part)
    return twin


def tensors_in(value: Any) -> Iterator[torch.Tensor]:
    """Yield a batch's tensors, however they are nested."""
    if isinstance(value, torch.Tensor):
        yield value
    elif not isinstance(value, int | float | str):
        for part in (fields_of(value) or {}).values():
            yield from tensors_in(part)
