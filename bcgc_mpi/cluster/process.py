"""A real process in a job: how it starts MPI or joins as a guest, and how it ends."""

from __future__ import annotations

import atexit
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, NoReturn

from bcgc_mpi.cluster.guests.address import KEY_FILE, Address
from bcgc_mpi.cluster.guests.keys import read_key
from bcgc_mpi.cluster.host.environment import (
    LISTEN,
    deliver_output,
    has_company,
    in_slurm_shell,
    is_guest,
    is_hydras_child,
    launched,
    survives_kills,
)
from bcgc_mpi.cluster.host.threads import start_with_share
from bcgc_mpi.cluster.mpi import supervisor
from bcgc_mpi.cluster.mpi.job import MpiJob
from bcgc_mpi.cluster.mpi.loopback import keep_to_loopback
from bcgc_mpi.cluster.mpi.transport import MpiTransport, keep_from_finalizing, library
from bcgc_mpi.cluster.protocol import MASTER
from bcgc_mpi.errors import InputError

if TYPE_CHECKING:  # ZeroMQ is loaded only where there are guests.
    from bcgc_mpi.cluster.guests.job import GuestJob

# Launchers that `launched` does not know set one of these.
_OTHER_LAUNCHERS = {"PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "MV2_COMM_WORLD_RANK"}
#: An attribute of an exception that a worker raises only because rank 0 has raised it.
RAISED_ON_MASTER = "bcgc_raised_on_master"
_job: MpiJob | GuestJob | None = None
#: This process has tried to start MPI.
_tried = False
#: How the program has ended, if `run_program` has seen that.
_exit: SystemExit | None = None


def prepare() -> None:
    """Call this early on each rank. One that ends before `start` must not leave others waiting."""
    keep_to_loopback()
    start_with_share()
    catch_exceptions()
    if is_hydras_child():  # Other launchers notice that by themselves.
        atexit.register(_join_to_leave, os.getpid())


def _join_to_leave(process: int) -> None:
    if os.getpid() == process and not _tried and "mpi4py.MPI" not in sys.modules:
        MpiJob(MpiTransport()).end()


def run_program(program: Callable[[Sequence[str]], int | None], argv: Sequence[str]) -> NoReturn:
    """Run this rank's whole program, which may return a status. The job learns how it ends."""
    global _exit
    _, rank, size = launched()
    process = os.getpid()
    catch_exceptions()
    supervisor.begin(rank == MASTER)
    if has_company():
        keep_from_finalizing()  # The job does that.
    try:
        code: object = program(argv)
    except SystemExit as end:
        code = end.code
    if not isinstance(code, int | None):  # As Python does.
        print(code, file=sys.stderr, flush=True)
        code = 1
    status = (code or 0) % 256
    _exit = SystemExit(status)
    is_awaited = size > 1 and not is_guest() and os.getpid() == process
    if is_awaited and not (_tried or library().Is_finalized()):
        start()  # The other ranks may be waiting for this one in MPI_Init.
    if _job is not None:
        _job.status = status
    else:
        supervisor.tell(status)
    raise _exit


def outcome() -> BaseException | None:
    """While Python exits: the exception that has ended the program, if that is known.

    A SystemExit is known only if `run_program` has seen it.
    """
    interactive = hasattr(sys, "ps1")
    return _exit or (None if interactive else getattr(sys, "last_value", None))


def fail_late() -> None:
    """End with status 1, although Python is exiting already."""
    if _job is not None:
        _job.exit_with(1)
    else:
        deliver_output()
        os._exit(1)


def start() -> MpiJob | GuestJob:
    """This process's job. The first call starts MPI."""
    global _job, _tried
    if _job is None:
        catch_exceptions()
        _tried = True
        _job = _joined() if is_guest() else _launched()
    if not (_job.workers or _job.takes_guests or _job.is_guest):
        raise InputError(
            "Training needs a master and at least one worker, and this job has one rank. Start "
            "it with `mpirun -n 21 python ...`, `bcgc train -n 21` or `bcgc run -n 21 SCRIPT`."
        )
    return _job


def _joined() -> GuestJob:
    from bcgc_mpi.cluster.guests.job import GuestJob

    return GuestJob()


def _launched() -> MpiJob:
    global _job
    mpi = MpiTransport()
    door = None
    try:
        if mpi.rank == MASTER and LISTEN in os.environ:
            from bcgc_mpi.cluster.guests.door import Door
            from bcgc_mpi.cluster.guests.job import terms

            key = read_key(Path(os.environ[KEY_FILE]))
            door = Door(mpi, mpi.wake_ups.socket, Address.parse(os.environ[LISTEN]), key, terms())
    finally:  # The workers must be let go also if the door does not open.
        _job = MpiJob(mpi, door)
        _job.last_until_exit()
    return _job


def alone() -> bool:
    """Return whether this process is the whole job. Without a launcher, MPI is left alone."""
    if "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1":
        raise InputError("torchrun starts no MPI job. Use `bcgc run --workers N SCRIPT` instead.")
    if launched()[0] or in_slurm_shell() or not os.environ.keys() & _OTHER_LAUNCHERS:
        return not has_company()
    return False


def catch_exceptions() -> None:
    """Make an uncaught exception on any rank end the whole job."""
    if not isinstance(sys.excepthook, _Hook):
        sys.excepthook = _Hook(sys.excepthook)


class _Hook:
    """The `sys.excepthook` of a rank. It prints bad input as one line, and fails the job."""

    def __init__(self, previous: Any) -> None:
        self._previous = previous

    def __call__(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        _, rank, size = launched()
        if hasattr(sys, "ps1"):  # An interactive prompt carries on.
            self._previous(kind, error, trace)
            return
        if getattr(error, RAISED_ON_MASTER, False):  # Rank 0 says it, and ends the job.
            raise SystemExit(0)
        if isinstance(error, InputError):
            if _job is not None or rank == MASTER or is_guest():
                print(f"error: {error}", file=sys.stderr, flush=True)
            elif size > 1:
                time.sleep(2)  # The first rank to fail ends the rest, so let rank 0 speak.
        else:
            self._previous(kind, error, trace)
        if _job is not None:
            _job.fail(
                2 if isinstance(error, InputError) else 130 if kind is KeyboardInterrupt else 1
            )
        elif size > 1 and not (isinstance(error, InputError) or is_guest()):
            # The others wait in MPI_Init, and only death by a signal makes a launcher act.
            deliver_output()
            if survives_kills():
                MpiTransport().abort(1)
            os.kill(os.getpid(), signal.SIGKILL)
        if isinstance(error, InputError):
            raise SystemExit(2)
        if (
            kind is KeyboardInterrupt and _job is not None
        ):  # A launcher takes the signal for a crash.
            raise SystemExit(130)
