"""How long weights and sums take over the links, and how much of that a pass can hide."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

# Small chunks cost a message each, and large ones hold up each hop of a chain.
_LEAST_CHUNK = 24 << 10
_MOST_CHUNK = 4 << 20
# Filling a chain is to take this share of the transfer's time.
_FILLING = 1 / 8
#: The share of a pass's time that its forward pass is assumed to take.
FORWARD = 1 / 3
#: Predictions assume a model of so many equal layers, each of which is sent when it is ready.
LAYERS = 8
#: So this share of a last pass comes after its first layer's gradient, and can hide the sum.
HIDING = (1 - FORWARD) * (1 - 1 / LAYERS)


class Route(NamedTuple):
    """The times of moving a model one way: the weights to the workers, or their sums back."""

    #: From the first byte to the last, at any one place on the route.
    seconds: float = 0.0
    #: How much later each worker of a chain has a chunk than the one before it.
    hop: float = 0.0

    def weights_arrive(self, place: int) -> float:
        """Return how long after the step's start the worker at that place has all the weights."""
        return self.seconds + place * self.hop

    def head_start(self, pass_seconds: float) -> float:
        """Return for how long a pass has computed by the time that the last weights arrive."""
        return min(FORWARD * pass_seconds, self.seconds) * (1 - 1 / LAYERS)

    def hidden(self, pass_seconds: Any) -> Any:
        """Return how many seconds of the sum's transfer a last pass of that length hides."""
        return np.minimum(HIDING * pass_seconds, self.seconds * (1 - 1 / LAYERS))


#: For a small model, and for one that goes through shared memory.
NO_LINKS = Route()


def chunk_size(length: int, workers: int) -> int:
    size = min(max(int(_FILLING * length / workers), _LEAST_CHUNK), _MOST_CHUNK)
    return size - size % 64


def probe_size(length: int) -> int:
    return min(max(length // 16, 8 * _LEAST_CHUNK), 2 * _MOST_CHUNK)


def route_of(length: int, workers: int, latency: float, rate: float, relayed: bool) -> Route:
    """Return the times for a model of `length` bytes.

    `latency` is the time that any message takes, and `rate` is in bytes per second.
    """
    if not relayed:
        return Route(workers * length / rate + latency)
    hop = latency + min(chunk_size(length, workers), length) / rate
    return Route(length / rate + latency, hop)


def relay_is_faster(length: int, workers: int, latency: float, rate: float) -> bool:
    """Return whether it is clearly so. The direct route has fewer ways to fail."""
    relay = route_of(length, workers, latency, rate, relayed=True)
    direct = route_of(length, workers, latency, rate, relayed=False)
    return 1.2 * relay.weights_arrive(workers - 1) < direct.seconds


def worth_using(length: int, rate: float, usual_rate: float, step: float, workers: int) -> bool:
    """Return whether a worker's share of a step outweighs the delay of its sum on its link."""
    if 3 * rate > usual_rate or math.isinf(usual_rate):
        return True
    return length / rate - length / usual_rate < step / workers
