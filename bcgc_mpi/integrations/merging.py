"""What each pass of a trainer's step has logged or returned, as one process would have it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from bcgc_mpi.gradients.outputs import in_order

#: For each pass, its slots and its value.
Parts = list[tuple[np.ndarray, Any]]


def detached(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: detached(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(map(detached, value))
    return value.detach() if torch.is_tensor(value) else value


def scalars(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Its floats, which are taken for means over the samples. The self-check tests that."""
    if isinstance(value, Mapping | tuple):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from scalars(part, f"{name}[{key!r}]")
    elif isinstance(value, float) or (
        torch.is_tensor(value) and not value.ndim and value.is_floating_point()
    ):
        yield name, value


def merged(parts: Parts, padding: float = 0) -> Any:
    """Rows are put in the batch's order. Fractions are averaged, and whole numbers added up."""
    first, values = parts[0][1], [value for _, value in parts]
    if len(parts) == 1 or first is None or isinstance(first, str | bool):
        return first
    if isinstance(first, Mapping):
        keys = dict.fromkeys(key for value in values for key in value)
        return {
            key: merged([(s, own[key]) for s, own in parts if key in own], padding) for key in keys
        }
    by_sample = all(
        getattr(own, "ndim", 1) and hasattr(own, "__len__") and len(own) == len(s)
        for s, own in parts
    )
    order = np.argsort(np.concatenate([slots for slots, _ in parts]))
    if isinstance(first, list | tuple):
        fields = len(set(map(len, values))) == 1 and (isinstance(first, tuple) or not by_sample)
        if fields and not (by_sample and all(isinstance(one, str) for one in first)):
            inner = (merged([(s, own[n]) for s, own in parts], padding) for n in range(len(first)))
            return getattr(first, "_make", type(first))(inner)
        joined = [one for value in values for one in value]
        return type(first)([joined[n] for n in order] if by_sample else joined)
    if isinstance(first, np.ndarray) and first.ndim:
        return np.concatenate(values)[order if by_sample else slice(None)]
    if torch.is_tensor(first) and first.ndim:
        if not by_sample:  # Tokens, or the samples that a mask has chosen.
            return torch.cat(values)
        places = np.sort(np.concatenate([slots for slots, _ in parts]))
        return in_order([(places.searchsorted(slots), own) for slots, own in parts], padding)
    if not (torch.is_tensor(first) or isinstance(first, int | float | np.number)):
        return first
    if not (
        first.is_floating_point()
        if torch.is_tensor(first)
        else isinstance(first, float | np.floating)
    ):
        return sum(values)
    return weighted(values, [len(slots) for slots, _ in parts])


def weighted(values: list[Any], weights: Sequence[float]) -> Any:
    """Their mean. A value that all passes agree on stays as it is, to the last bit."""
    counted = [(own, weight) for own, weight in zip(values, weights, strict=True) if weight]
    if all(own == counted[0][0] for own, _ in counted):
        return counted[0][0] if counted else values[0]
    return sum(own * (weight / sum(weights)) for own, weight in counted)
