"""When the workers can begin to compute, if the weights take a while to reach them."""

from __future__ import annotations

import numpy as np

from bcgc_mpi.balanced.scheduling.seats import reseat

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
        #: For each worker, how long after joining a step its pass would begin in effect.
        self.delays = np.zeros(workers)

    def seat(self, worker: int) -> None:
        """Give this number to a worker that is unknown."""
        fresh = Arrivals(max(len(self.starts), worker + 1))
        reseat(self, fresh, ("starts", "delays", "_sent", "_took"), worker)

    def leads(self, hop: float) -> np.ndarray:
        """Return how much sooner than the chain's last worker each one has to end.

        The sums follow the way of the weights. So a worker that is fed sooner is that much further
        from the master, by one `hop` for each place.
        """
        last = np.median(self._took) + hop * len(self._took) / 2
        return np.clip(last - self._took, 0, 1.5 * hop * len(self._took))

    def sent(self, worker: int, now: float) -> None:
        """Note that a worker joins a step, and waits for the weights."""
        self._sent[worker] = now
        self.starts[worker] = now + self._took[worker] - self._head_start

    def arrived(self, worker: int, now: float, head_start: float) -> None:
        """Note that the worker has all the weights."""
        self.starts[worker] = 0
        self._took[worker] = now - self._sent[worker]
        self._head_start += _RECENCY / len(self.starts) * (head_start - self._head_start)
        self.delays = np.maximum(self._took - self._head_start, 0)
