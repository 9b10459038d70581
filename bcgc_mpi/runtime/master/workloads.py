"""What each worker has done in the session, and how fast: for the report and for planning."""

from __future__ import annotations

import collections

from bcgc_mpi.runtime.protocol import Timing

_REMEMBERED = 48


class Workloads:
    """Counts each worker's passes and samples, and remembers how long they took."""

    def __init__(self, workers: int) -> None:
        #: The first step loads libraries and fills caches, so its times say little.
        self.warming_up = True
        #: Some pass has compiled code.
        self.compiled = False
        #: By rank: its passes, and in balanced steps the samples that were `counted` and `wasted`.
        self.counts: dict[int, collections.Counter[str]] = collections.defaultdict(
            collections.Counter
        )
        #: The latest seconds per sample, of any worker.
        self.paces: collections.deque[float] = collections.deque(maxlen=_REMEMBERED * workers)
        self._sums: dict[int, list[float]] = collections.defaultdict(lambda: [0.0, 0])
        self._unreported: dict[int, list[Timing]] = collections.defaultdict(list)
        self._recent: collections.deque[Timing] = collections.deque(maxlen=4 * workers)

    def add(self, rank: int, timing: Timing) -> None:
        self.counts[rank]["passes"] += timing.passes
        self.compiled |= timing.compiled
        if not (self.warming_up or timing.compiled):
            if not self.paces:
                self._recent.clear()
            self.paces.append(timing.seconds / timing.samples)
            self._sums[rank][0] += timing.seconds
            self._sums[rank][1] += timing.samples
            self._unreported[rank].append(timing)
        self._recent.append(timing)

    def handed_out(self, rank: int, samples: int, counted: bool) -> None:
        self.counts[rank]["counted" if counted else "wasted"] += samples

    def take_times(self, share: float) -> dict[int, float]:
        """By rank, the seconds for so many samples at the pace reported since the last call."""
        reports, self._unreported = self._unreported, collections.defaultdict(list)
        paces = (
            (rank, sum(one.seconds for one in own) / sum(one.samples for one in own))
            for rank, own in sorted(reports.items())
        )
        return {rank: float(f"{share * pace:.4g}") for rank, pace in paces}

    @property
    def seconds_per_sample(self) -> dict[int, float]:
        return {rank: seconds / samples for rank, (seconds, samples) in self._sums.items()}

    @property
    def cpu_per_sample(self) -> float:
        """Lately, over all ranks."""
        samples = sum(timing.samples for timing in self._recent)
        return sum(timing.cpu for timing in self._recent) / max(samples, 1)
