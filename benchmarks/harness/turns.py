"""Rivals take alternating turns, since a machine drifts by a fifth within a launch."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Spread:
    """A figure over several turns."""

    median: float
    low: float
    high: float
    turns: int

    @classmethod
    def of(cls, values: Iterable[float]) -> Spread:
        own = [float(value) for value in values]
        return cls(statistics.median(own), min(own), max(own), len(own))

    def __str__(self) -> str:
        extent = f"{self.low:.3g}–{self.high:.3g}" if self.turns > 1 else "one turn"
        return f"{self.median:.3g} ({extent})"


def ratio(above: Iterable[float], below: Iterable[float]) -> Spread:
    """Each side has a figure per turn."""
    return Spread.of(top / bottom for top, bottom in zip(above, below, strict=True))


def take_turns(
    rivals: Mapping[str, Callable[[int], Result]], turns: int
) -> dict[str, list[Result]]:
    """Call each rival with the turn's number. Every other turn goes backwards."""
    results: dict[str, list[Result]] = {name: [] for name in rivals}
    for turn in range(turns):
        for name in list(rivals)[:: -1 if turn % 2 else 1]:
            results[name].append(rivals[name](turn))
    return results
