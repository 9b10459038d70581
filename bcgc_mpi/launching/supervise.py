"""Runs mpirun: passes on signals and the exit status, and starts it again after a failure."""

from __future__ import annotations

import shlex
import signal
import subprocess
import time
from collections.abc import Sequence

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)
_BAD_INPUT = 2


def supervise(first: Sequence[str], again: Sequence[str], restarts: int, dry_run: bool) -> int:
    if restarts < 0:
        raise InputError(f"--max-restarts must be at least 0, not {restarts}.")
    if dry_run:
        print(shlex.join(first))
        return 0
    child: subprocess.Popen[bytes] | None = None
    stopping = False

    def forward(number: int, _: object) -> None:
        nonlocal stopping
        stopping |= number != signal.SIGUSR1
        if child is not None:
            child.send_signal(signal.SIGTERM if number == signal.SIGHUP else number)

    for number in _SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, forward)
    status = 1
    for attempt in range(restarts + 1):
        if attempt:
            log.warning("The job failed (status %d). Restart %d of %d.", status, attempt, restarts)
            time.sleep(1)  # The old ranks notice within a second that their launcher is gone.
        if stopping:
            break
        # A session of its own, or Ctrl-C would reach mpirun twice, which means "kill at once".
        child = subprocess.Popen(again if attempt else first, start_new_session=True)
        status = child.wait()
        if status in (0, _BAD_INPUT) or stopping:
            break
    return status if status >= 0 else 128 - status
