"""Slowdowns that the product is not told of, as a loss that sleeps. Both sides meet the same."""

from __future__ import annotations

import collections
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

NAMES = ("paper", "changing", "mixed", "stalls", "even")
_PERIOD, _STALL_CHANCE, _STALL = 0.7, 0.04, 1.5
#: This process's seconds in each step so far. That is the machine's state and not the loss's, so it
#: is passed as `frozen`.
WORKED: collections.Counter[tuple[int, float]] = collections.Counter()


@dataclass
class Weather:
    #: Seconds for an even share (rows × workers). A row holds for a step, or else for a period.
    table: np.ndarray
    period: float | None = None
    #: After how many seconds of its work in a step a worker stalls (steps × workers).
    stalls: np.ndarray | None = None

    @classmethod
    def named(cls, name: str, workers: int, steps: int, seed: int, unit: float = 0.3) -> Weather:
        rng, even = np.random.default_rng(seed), np.full((steps, workers), unit)
        if name in ("paper", "changing"):
            drawn = unit * (0.1 + rng.exponential(1, (20 * steps, workers)))
            return cls(drawn, _PERIOD if name == "changing" else None)
        if name == "mixed":
            return cls(even * np.where(np.arange(workers) % 4 == 3, 7 / 3, 2 / 3))
        if name == "stalls":
            struck, when = rng.random((2, steps, workers))
            return cls(even, stalls=np.where(struck < _STALL_CHANCE, unit * when, np.inf))
        if name == "even":
            return cls(even)
        if name == "jitter":
            return cls(even * rng.lognormal(0, 0.1, even.shape))
        if name == "one-slow":
            return cls(even * np.where(np.arange(workers) == workers // 2, 2, 1))
        from bcgc_mpi.planning import parse_stragglers

        trace = parse_stragglers(f"trace:{Path(name)}")
        rows = [trace.at_step(seed, step + 1, workers) for step in range(steps)]
        return cls(np.array(rows) * unit / trace.median)

    def seconds(self, step: int, workers: Any, shares: float, start: float) -> float:
        """How long these workers take together for so many even shares, apart from stalls."""
        if self.period is None:
            return shares / np.sum(1 / self.table[step, workers])
        now, row = start, int(start / self.period)
        while True:
            rate, left = np.sum(1 / self.table[row, workers]), (row + 1) * self.period - now
            if shares <= rate * left:
                return now + shares / rate - start
            shares, now, row = shares - rate * left, now + left, row + 1

    def waits(self, steps: int) -> list[float]:
        """Each step when all wait for the slowest, with no cost but the sleeps."""
        found = []
        for step in range(steps):
            own = [self.seconds(step, n, 1, sum(found)) for n in range(self.table.shape[1])]
            stalled = 0 if self.stalls is None else _STALL * (self.stalls[step] < own)
            found.append(float(np.max(np.add(own, stalled))))
        return found

    def limits(self, steps: int) -> list[float]:
        """Each step under perfect sharing: speeds known, with no further pass and no message."""
        found, count = [], self.table.shape[1]
        back = np.zeros(count)
        for step in range(steps):
            seconds = self.seconds(step, slice(None), count, sum(found))
            if self.stalls is not None:
                times = np.linspace(0, 10 * _STALL, 30_000)[:, None]
                awake = np.maximum(times - back, 0)
                worked = awake - np.clip(awake - self.stalls[step], 0, _STALL)
                seconds = times[(worked / self.table[step]).sum(axis=1).searchsorted(count), 0]
                struck = back + self.stalls[step] < seconds
                back = np.maximum(
                    np.where(struck, back + self.stalls[step] + _STALL, back) - seconds, 0
                )
            found.append(float(seconds))
        return found


class SleepingLoss:
    """A pass over n samples sleeps for n + `overhead` units. The model's buffer `clock` has the
    step, and when the run began."""

    def __init__(self, weather: Weather, worker: int, share: int, overhead: int) -> None:
        self._weather, self._worker, self._share, self._overhead = weather, worker, share, overhead

    def __call__(self, model: nn.Module, batch: Any) -> torch.Tensor:
        seconds = self._seconds(model, len(batch[0]))
        outputs = model(batch[0])
        time.sleep(seconds)
        return nn.functional.cross_entropy(outputs, batch[1])

    def _seconds(self, model: nn.Module, samples: int) -> float:
        weather = self._weather
        step, began = getattr(model, "module", model).clock.tolist()
        shares = (samples + self._overhead) / (self._share + self._overhead)
        seconds = weather.seconds(int(step), self._worker, shares, time.time() - began)
        before = WORKED[step, began]
        WORKED[step, began] += seconds
        if weather.stalls is None:
            return seconds
        return seconds + _STALL * (0 <= weather.stalls[int(step), self._worker] - before < seconds)


class SleepingLayersLoss(SleepingLoss):
    """The same for `SleepingLayers`, in which either side can hide its messages."""

    def __call__(self, model: nn.Module, batch: Any) -> torch.Tensor:
        outputs = model(batch[0], self._seconds(model, len(batch[0])))
        return nn.functional.cross_entropy(outputs, batch[1])


class _Sleep(torch.autograd.Function):
    """Changes nothing, and takes a third of its seconds forwards and the rest backwards."""

    @staticmethod
    def forward(context: Any, values: torch.Tensor, seconds: float) -> torch.Tensor:
        context.seconds = seconds
        time.sleep(seconds / 3)
        return values.view_as(values)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        time.sleep(2 * context.seconds / 3)
        return gradient, None


class SleepingLayers(nn.Module):
    """Square layers that stand in for an accelerator: they take time, and leave the cores free.

    A layer needs its weights before it sleeps, and has its gradient only after it has slept.
    """

    def __init__(self, layers: int, width: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))

    def forward(self, values: torch.Tensor, seconds: float) -> torch.Tensor:
        for layer in self.layers:
            values = _Sleep.apply(layer(values.tanh()), seconds / len(self.layers))
        return values


def clocked(model: nn.Module) -> nn.Module:
    model.register_buffer("clock", torch.zeros(2, dtype=torch.float64))
    return model


def tick(model: nn.Module, step: int) -> None:
    model.clock[0] = step
    if not step:
        model.clock[1] = time.time()
