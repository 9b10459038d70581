"""How long a model takes to reach the workers, directly or along a chain. The sums take as long."""

from __future__ import annotations

import math

# Small chunks cost a message each, and large ones hold up each hop of a chain.
_LEAST_CHUNK, _MOST_CHUNK = 48 << 10, 4 << 20
# Filling a chain is to take this share of the transfer's time.
_FILLING = 1 / 8


def chunk_size(length: int, workers: int) -> int:
    size = min(max(int(_FILLING * length / workers), _LEAST_CHUNK), _MOST_CHUNK)
    return size - size % 64


def probe_size(length: int) -> int:
    return min(max(length // 16, 4 * _LEAST_CHUNK), 2 * _MOST_CHUNK)


def direct_seconds(length: int, workers: int, latency: float, rate: float) -> float:
    """`latency` is the time that any message takes, and `rate` is in bytes per second."""
    return workers * length / rate + latency


def relayed_seconds(length: int, workers: int, latency: float, rate: float) -> float:
    hop = latency + min(chunk_size(length, workers), length) / rate
    return length / rate + latency + (workers - 1) * hop


def relay_is_faster(length: int, workers: int, latency: float, rate: float) -> bool:
    """Clearly so: the direct route has fewer ways to fail."""
    link = (length, workers, latency, rate)
    return 1.2 * relayed_seconds(*link) < direct_seconds(*link)


def worth_using(length: int, rate: float, usual_rate: float, step: float, workers: int) -> bool:
    """Whether a worker's share of a step outweighs the delay of its sum on its link."""
    if 3 * rate > usual_rate or math.isinf(usual_rate):
        return True
    return length / rate - length / usual_rate < step / workers
