"""Waits for a job, and does not take mpirun's word for how it went.

Open MPI can end with status 0 when its ranks were killed under ULFM, or when it has lost a host's
daemon. Either MPI waits at the end for a host that has fallen silent. So rank 0 says on stderr
when it begins, and with what status it ends.
"""

from __future__ import annotations

import contextlib
import os
import re
import select
import subprocess
import sys
import time
from collections.abc import Callable

from bcgc_mpi.cli.launcher.survivors import end
from bcgc_mpi.cluster.mpi.supervisor import WORD
from bcgc_mpi.notices import log

_WHOLE = re.compile(re.escape(WORD.encode()) + rb"(begun|\d+)\n")
# Seconds after rank 0's end at which the hosts are asked whether they are alive.
_LINGERING = 8.0


class JobWatch:
    """Copies a launcher's standard error to ours, and reads rank 0's lines out of it."""

    def __init__(self, launcher: subprocess.Popen[bytes]) -> None:
        assert launcher.stderr is not None
        self._launcher = launcher
        self._pipe = launcher.stderr.fileno()
        self._unsent = b""
        self._heard = 0.0
        #: Whether rank 0 has said that it has begun, and the status that it has said it ends with.
        self.begun = False
        self.status: int | None = None

    def wait(self, dead_hosts: Callable[[], list[str]]) -> int:
        launcher = self._launcher
        while launcher.poll() is None:
            self._pass_on(0.2)
            if self.status is not None and time.monotonic() - self._heard > _LINGERING:
                if dead := dead_hosts():
                    log.warning("Rank 0 has ended. Not waiting for %s.", ", ".join(dead))
                    end(launcher)
                    return self.status
                self._heard = time.monotonic()
        while self._pass_on(0):  # An ssh to a dead host may hold the pipe open.
            pass
        return self.status or launcher.returncode

    def _pass_on(self, seconds: float) -> bool:
        """Copy the job's stderr to ours, but for rank 0's words. False if there was none."""
        ready = select.select([self._pipe], (), (), seconds)[0]
        fresh = os.read(self._pipe, 1 << 16) if ready else b""
        if ready and not fresh:
            time.sleep(seconds / 10)
        text = _WHOLE.sub(self._hear, self._unsent + fresh)
        self._unsent = b""
        if fresh and (cut := text.find(WORD[0].encode(), -len(WORD) - 12)) >= 0:
            text, self._unsent = text[:cut], text[cut:]
        with contextlib.suppress(OSError):  # Rank 0 may wind up after the terminal has gone.
            sys.stderr.buffer.write(text)
            sys.stderr.buffer.flush()
        return bool(fresh)

    def _hear(self, word: re.Match[bytes]) -> bytes:
        self._heard = time.monotonic()
        self.begun = True
        self.status = None if word[1] == b"begun" else int(word[1])
        return b""
