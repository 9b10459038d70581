"""When the workers can begin to compute, if the weights take a while to reach them."""

from __future__ import annotations

import numpy as np

# The weight of the newest head start in their running mean, if every worker reports one.
_RECENCY = 0.5


class Arrivals:
    """Learns from earlier steps how long each worker's first pass is held up by its weights.

    A pass begins while they arrive. What it has computed by the end of that is its *head start*.
    """

    def __init__(self, workers: int) -> None:
        #: When each worker's pass is expected to begin in effect. It is 0 once the weights are in.
        self.starts = np.zeros(workers)
        # When each one's weights were sent, and how long they took the last time.
        self._sent = np.zeros(workers)
        self._took = np.zeros(workers)
        self._head_start = 0.0

    @property
    def delays(self) -> np.ndarray:
        """For each worker, how long after joining a step its pass would begin in effect."""
        return np.maximum(self._took - self._head_start, 0)

    def leads(self, hop: float) -> np.ndarray:
        """Return how much sooner than the chain's last worker each one has to end.

        The sums follow the way of the weights. So a worker that is fed sooner is that much further
        from the master, by one `hop` for each place.
        """
        if not hop:
            return np.zeros_like(self._took)
        last = np.median(self._took) + hop * len(self._took) / 2
        return np.clip(last - self._took, 0, 1.5 * hop * len(self._took))

    def sent(self, worker: int, now: float, has_weights: bool) -> None:
        """Note that a worker joins a step, with the weights or waiting for them."""
        self._sent[worker] = now
        self.starts[worker] = 0 if has_weights else now + self._took[worker] - self._head_start

    def arrived(self, worker: int, now: float, head_start: float) -> None:
        """Note that the worker has all the weights."""
        self.starts[worker] = 0
        self._took[worker] = now - self._sent[worker]
        self._head_start += _RECENCY / len(self.starts) * (head_start - self._head_start)
