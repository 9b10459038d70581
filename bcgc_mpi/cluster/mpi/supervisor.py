"""What passes between a rank and `bcgc`, the supervisor that has started its mpirun."""

from __future__ import annotations

import contextlib
import os
import signal
import threading

#: `bcgc`'s command line, as far as a run folder may keep it.
COMMAND = "BCGC_COMMAND"
#: The number of the signal that `bcgc` sends in place of SIGTERM.
NOTICE = "BCGC_NOTICE"
#: Set if `bcgc` will start the job again after a failure.
RESTARTS = "BCGC_RESTARTS"
#: The exit status for bad input, which no restart would mend.
BAD_INPUT = 2
#: How rank 0's lines for `bcgc` begin.
WORD = "\x1ebcgc:"
_stderr: int | None = None
_noticed = threading.Event()


def begin(is_master: bool) -> None:
    """Call this on each rank before it starts a thread. Without `bcgc` it does nothing.

    A launcher sends a signal to a rank's whole process group, where it would end a `DataLoader`'s
    processes. So the notice stays blocked, as it then is in every child, and one thread of rank 0
    waits for it.
    """
    global _stderr
    if NOTICE not in os.environ:
        return
    notice = int(os.environ[NOTICE])
    signal.pthread_sigmask(signal.SIG_BLOCK, [notice])
    if is_master:
        threading.Thread(target=_pass_on, args=(notice,), daemon=True).start()
        _stderr = os.dup(2)  # The script may redirect its own.
        tell("begun")


def _pass_on(notice: int) -> None:
    while signal.sigwait([notice]):
        _noticed.set()
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def tell(word: object) -> None:
    """On rank 0: write a line for `bcgc` to the standard error."""
    if _stderr is not None:
        with contextlib.suppress(OSError):
            os.write(_stderr, f"{WORD}{word}\n".encode())


def may_start_again(status: int | None) -> bool:
    """Return whether a job that ends so is restarted: by `bcgc`, or after a preemption."""
    return status not in (None, 0, BAD_INPUT) and (
        bool(os.environ.get(RESTARTS)) or _noticed.is_set()
    )
