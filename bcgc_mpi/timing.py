"""What a worker measures in a step. Workers send it, and the planner reads it."""

from __future__ import annotations

from typing import NamedTuple


class Timing(NamedTuple):
    #: 1 if the worker sent all its blocks; 0 if it was cut off.
    finished: float = 0
    samples: float = 0
    passes: float = 0
    #: Wall and CPU seconds in those passes.
    seconds: float = 0
    cpu: float = 0
    #: From the order's arrival to this report.
    elapsed: float = 0
    #: The smallest and the largest pass: samples and seconds.
    small: float = 0
    small_seconds: float = 0
    large: float = 0
    large_seconds: float = 0

    def pace(self, overhead: float) -> float:
        """Seconds per sample, if each pass costs `overhead` samples more than it has."""
        return self.seconds / (self.samples + overhead * self.passes)

    def with_pass(self, samples: int, seconds: float, cpu: float) -> Timing:
        small = (self.small, self.small_seconds) if 0 < self.small < samples else (samples, seconds)
        large = (self.large, self.large_seconds) if self.large > samples else (samples, seconds)
        sums = (self.samples + samples, self.passes + 1, self.seconds + seconds, self.cpu + cpu)
        return Timing(0, *sums, 0, *small, *large)
