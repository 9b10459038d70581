"""Signals to a training job. A launcher sends them to every rank, and the master acts on them."""

from __future__ import annotations

import signal

from bcgc_mpi.errors import TrainingError

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class Stopped(TrainingError):
    """A signal has ended training after a checkpoint, from which the run can be resumed."""


def ignore_signals() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


class Requests:
    """SIGUSR1 asks for a checkpoint. SIGTERM and Ctrl-C ask for one, and then to stop."""

    def __init__(self) -> None:
        self.checkpoint = False
        self.stop = ""
        #: Until then there is nothing to save, and a stop is immediate.
        self.training = False
        for number in _SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, _: object) -> None:
        self.checkpoint = True
        if number != signal.SIGUSR1 and not self.stop:
            self.stop = signal.Signals(number).name
            if not self.training:
                raise TrainingError(f"Stopped by {self.stop}, before the first step.")
