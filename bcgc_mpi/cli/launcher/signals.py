"""What `bcgc` does with the signals that it gets while a job runs."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess

from bcgc_mpi.notices import log


class SignalRelay:
    """Passes signals on to the launcher, and gives rank 0 time to wind up after SIGTERM.

    Open MPI's launcher kills all ranks a second after SIGTERM, and MPICH's also sends it to their
    children. So each is sent another signal that it forwards, which rank 0 turns back into SIGTERM.
    """

    def __init__(self, open_mpi: bool, grace: float) -> None:
        """The job is killed `grace` seconds after the first SIGTERM or SIGHUP."""
        self.notice = signal.SIGUSR2 if open_mpi else signal.SIGQUIT
        self._grace = grace
        self._noticed = False
        self.launcher: subprocess.Popen[bytes] | None = None
        #: The job has been asked to end, and must not be started again.
        self.stopping = False
        signal.signal(signal.SIGINT, self._forward)
        signal.signal(signal.SIGUSR1, self._forward)
        signal.signal(signal.SIGTERM, self._give_notice)
        signal.signal(signal.SIGALRM, self._kill)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
            signal.signal(signal.SIGHUP, self._give_notice)

    def _forward(self, number: int, _: object = None) -> None:
        self.stopping |= number != signal.SIGUSR1
        if self.launcher is not None:
            self.launcher.send_signal(number)

    def _give_notice(self, *_: object) -> None:
        self._forward(self.notice)
        if not self._noticed:
            self._noticed = True
            signal.setitimer(signal.ITIMER_REAL, self._grace)

    def _kill(self, *_: object) -> None:
        log.warning("Rank 0 has had %g s to wind up (--grace). The job is killed.", self._grace)
        if self.launcher is not None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.launcher.pid, signal.SIGKILL)
