"""A guest's view of the job, and what it tells `bcgc join`, which has started it."""

from __future__ import annotations

import atexit
import enum
import hashlib
import os
import sys
from pathlib import Path

from bcgc_mpi.cluster.channel import KINDS
from bcgc_mpi.cluster.guests.address import JOIN, KEY_FILE, PIPE, Address
from bcgc_mpi.cluster.guests.keys import read_key
from bcgc_mpi.cluster.guests.transport import GuestTransport
from bcgc_mpi.cluster.host.environment import deliver_output
from bcgc_mpi.cluster.host.system import SystemClock, SystemHost
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.cluster.protocol import MASTER
from bcgc_mpi.version import __version__


class Word(enum.StrEnum):
    """What a guest may say on its pipe, a line each."""

    JOINED = "joined"
    #: The connection is gone, so a new process is to join.
    CUT_OFF = "cut off"
    LEFT = "left"
    #: The job is over for good.
    FINISHED = "finished"
    FAILED = "failed"


def terms() -> dict[str, str]:
    """Return what a guest and the job must have in common before either unpickles anything."""
    fields = [(kind.__name__, *kind.__annotations__) for kind in KINDS]
    protocol = hashlib.sha256(repr(fields).encode()).hexdigest()[:6]
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    main = getattr(sys.modules["__main__"].__spec__, "name", "")
    return {
        "release": f"bcgc-mpi {__version__} (protocol {protocol}) on Python {python}",
        "program": "`bcgc train`" if main == "bcgc_mpi.train" else "a script",
    }


class GuestJob(Job):
    """Making it waits for the master. At its exit it waits to hear how the job has ended."""

    transport: GuestTransport

    def __init__(self) -> None:
        master = Address.parse(os.environ[JOIN])
        key = read_key(Path(os.environ[KEY_FILE]))
        super().__init__(GuestTransport(master, key, terms()), SystemClock(), SystemHost())
        #: This process's exit status, if that is known.
        self.status: int | None = None
        self._process = os.getpid()
        self._tell(Word.JOINED)
        atexit.register(self.end)

    def fail(self, status: int) -> None:
        """The job goes on without this guest."""
        self.status = status

    def exit_with(self, status: int) -> None:
        os._exit(status)

    def meet(self) -> None:
        """A guest comes late, and so waits for nobody."""

    def check_master(self) -> None:
        if MASTER in self.transport.dead:
            self._tell_how_it_ended()
            deliver_output()
            os._exit(0)  # It may be in the middle of a pass, or on the second thread.

    def end(self) -> None:
        if os.getpid() != self._process:
            return
        if self.leaving:
            self._tell(Word.LEFT)
        elif not self.status:
            while MASTER not in self.transport.dead:
                list(self.channel.received())
                self.transport.wait(1)
            self._tell_how_it_ended()
        self.transport.close()

    def _tell_how_it_ended(self) -> None:
        ended = self.transport.ended
        if ended is None:
            self._tell(Word.LEFT if self.leaving else Word.CUT_OFF)
        else:
            self._tell(Word.FAILED if ended else Word.FINISHED)

    def _tell(self, word: Word) -> None:
        os.write(int(os.environ[PIPE]), f"{word}\n".encode())
