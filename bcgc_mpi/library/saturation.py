"""Notices when the machine's cores, and not the stragglers, set the step time."""

from __future__ import annotations

from collections.abc import Callable

from bcgc_mpi.options import Options

# A stretch of so many steps and seconds is judged at a time.
_STEPS = 8
_SECONDS = 2.0
# Cores that are this busy set the pace. Less suffices where steps are late against a prediction,
# since workers queue for the cores in bursts.
_FULL = 0.85
_BURSTS = 0.5
_LATE = 1.1


class Saturation:
    """Watches how busy rank 0's cores are, and has a notice once they set the pace."""

    def __init__(
        self,
        options: Options,
        workers: int,
        cores: int,
        busy_seconds: Callable[[], float],
        clock: Callable[[], float],
    ) -> None:
        """So many `workers` share rank 0's `cores`, whose mean busy time `busy_seconds` reads."""
        self._options = options
        self._workers = workers
        self._cores = cores
        self._busy_seconds = busy_seconds
        self._clock = clock
        self._watching = workers > cores
        self._since: tuple[float, float] | None = None
        self._steps = 0
        self._measured = 0.0
        self._predicted = 0.0

    def step_took(self, seconds: float, predicted: float | None) -> str | None:
        """Return what to tell the user, once."""
        if not self._watching:
            return None
        self._steps += 1
        self._measured += seconds
        self._predicted += predicted or 0.0
        notice = None
        now = self._clock()
        if self._since is None or (self._steps >= _STEPS and now - self._since[0] >= _SECONDS):
            busy = self._busy_seconds()
            if self._since is not None:
                notice = self._notice((busy - self._since[1]) / (now - self._since[0]))
            self._since = (now, busy)
            self._watching = notice is None
            self._steps = 0
            self._measured = 0.0
            self._predicted = 0.0
        return notice

    def _notice(self, busy: float) -> str | None:
        options = self._options
        cores = f"{self._cores} core{'s' * (self._cores > 1)}"
        cause = (
            f"The cores, and not the stragglers, set the step time: {self._workers} workers share "
            f"{cores}, busy for {min(busy, 1):.0%} of the time"
        )
        if not self._predicted:
            remedy = f"Start {self._cores + 1} ranks on this machine, or add machines."
            return f"{cause}. {remedy}" if busy > _FULL else None
        late = self._measured / self._predicted
        if busy < _BURSTS or late < _LATE:
            return None
        paper = options.inject == "paper"
        name = "--pass-seconds"
        value = options.pass_seconds
        if not paper:
            name = "--slowdown"
            value = options.slowdown
        return (
            f"{cause}, and steps take {late:.2f} times the prediction. Use {name} "
            f"{2 * value * late * busy / _BURSTS:.2g}, fewer ranks or a quieter machine."
        )
