"""How fast the workers have been over the run, for the report and the predictions."""

from __future__ import annotations

import collections

from bcgc_mpi.timing import Timing


class Paces:
    def __init__(self, workers: int) -> None:
        self._seconds: dict[int, float] = collections.defaultdict(float)
        self._steps: collections.Counter[int] = collections.Counter()
        self._recent: collections.deque[Timing] = collections.deque(maxlen=4 * workers)

    def add(self, rank: int, timing: Timing, warming_up: bool) -> None:
        if not warming_up:
            if not self._steps:
                self._recent.clear()
            self._seconds[rank] += timing.pace(overhead=0)
            self._steps[rank] += 1
        self._recent.append(timing)

    @property
    def seconds_per_sample(self) -> dict[int, float]:
        """Each rank's mean over its steps."""
        return {rank: self._seconds[rank] / steps for rank, steps in self._steps.items()}

    @property
    def cpu_per_sample(self) -> float:
        """Lately, over all ranks."""
        samples = sum(timing.samples for timing in self._recent)
        return sum(timing.cpu for timing in self._recent) / max(samples, 1)
