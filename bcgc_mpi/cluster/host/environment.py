"""What the launcher and the machine say about this process, without starting MPI."""

from __future__ import annotations

import contextlib
import fcntl
import math
import os
import platform
import socket
import stat
import sys
import termios
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_LAUNCHERS = {
    "Open MPI": ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    "MPICH": ("PMI_RANK", "PMI_SIZE"),
    "Slurm": ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
}
#: How many ranks are on this host. Each launcher sets one of these.
_LOCAL_RANKS = ("BCGC_GUESTS_HERE", "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
_CGROUP = Path("/sys/fs/cgroup")
_CPUS = Path("/sys/devices/system/cpu")
#: To be set before MPI starts with ULFM. This leaves out the TCP transport's "put": if the
#: receiver dies during one, Open MPI 5.0 takes a lock that it already holds, and the sender hangs.
ULFM_VARIABLES = {"OMPI_MCA_btl_tcp_flags": "send,inplace,need-ack,need-csum,hetero-rdma"}
#: `bcgc join` gives each guest its place among those that it starts, and their number.
GUEST_PLACE = "BCGC_GUEST_PLACE"
GUESTS_HERE = "BCGC_GUESTS_HERE"
#: Set where the job takes guests: the address at which rank 0 listens for them.
LISTEN = "BCGC_LISTEN"
_hidden: list[tuple[str, int, int]] = []


def launched() -> tuple[str, int, int]:
    """The family of the launcher that started this process, its rank, and how many there are."""
    if _hidden:
        return _hidden[0]
    if is_guest():  # Its real rank comes only with the connection. Until then, any but 0 will do.
        here = int(os.environ[GUESTS_HERE])
        return "bcgc join", here + int(os.environ[GUEST_PLACE]), 2 * here
    for name, (rank, size) in () if in_slurm_shell() else _LAUNCHERS.items():
        if rank in os.environ and size in os.environ:
            return name, int(os.environ[rank]), int(os.environ[size])
    return "", 0, 1


def is_guest() -> bool:
    """Return whether `bcgc join` has started this process."""
    return GUEST_PLACE in os.environ


def has_company() -> bool:
    """Return whether this process is one of several in a job, or may be joined by others."""
    return launched()[2] > 1 or LISTEN in os.environ


def hide_launcher() -> None:
    """Once MPI has started. Accelerate would take these for a call to start a group of its own."""
    _hidden[:] = [launched()]
    for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"):
        os.environ.pop(name, None)


def local_rank() -> int:
    names = (GUEST_PLACE, "OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
    return next((int(os.environ[name]) for name in names if name in os.environ), launched()[1])


def local_ranks() -> int:
    """Return how many of the job's ranks are on this host."""
    hosts = int(os.environ.get("SLURM_STEP_NUM_NODES", "1"))
    told = (int(os.environ[name]) for name in _LOCAL_RANKS if name in os.environ)
    return next(told, math.ceil(launched()[2] / hosts))


def on_one_host() -> bool:
    """Return whether the launcher says that all the job's ranks are on this host."""
    told = any(name in os.environ for name in (*_LOCAL_RANKS, "SLURM_STEP_NUM_NODES"))
    return told and local_ranks() == launched()[2]


def in_slurm_shell() -> bool:
    """`srun -n 21 --pty bash` makes a shell look like rank 0 of 21, and so all that it starts."""
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _LOCAL_RANKS):
        return False
    try:  # The tasks of an srun within that shell inherit the variable, but not the terminal.
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def survives_kills() -> bool:
    """Return whether Open MPI's mpirun was given `--with-ft ulfm`."""
    return os.environ.get("OMPI_MCA_mpi_ft_enable", "").lower() in ("1", "true")  # noqa: SIM112


def is_hydras_child() -> bool:
    """Return whether MPICH's launcher has started this very process.

    A rank's children look like it.
    """
    with contextlib.suppress(OSError):
        parent = Path(f"/proc/{os.getppid()}/comm").read_text()
        return "MPI_LOCALNRANKS" in os.environ and "pmi_proxy" in parent
    return False


def deliver_output() -> None:
    """Wait briefly for the launcher to read what was printed: on an abort it drops the rest."""
    deadline = time.monotonic() + 2
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
            while stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode) and time.monotonic() < deadline:
                if not any(fcntl.ioctl(stream, termios.FIONREAD, bytes(4))):
                    break
                time.sleep(0.005)
    time.sleep(0.05)  # It still has to pass that on.


def cores() -> list[int]:
    """Return the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def core_count() -> int:
    """Return how many cores' worth of time this process may use: a container can have a quota."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((_CGROUP / n).read_text() for n in names).split())
            if quota > 0:
                return min(len(cores()), math.ceil(quota / period))
    return len(cores())


def whole_cores() -> int:
    """Return the same, but a core's hardware threads count as one: they share its arithmetic."""
    with contextlib.suppress(OSError):
        files = (_CPUS / f"cpu{core}/topology/thread_siblings_list" for core in cores())
        return min(len({file.read_text() for file in files}), core_count())
    return core_count()


@contextlib.contextmanager
def priority_restored() -> Iterator[None]:
    """As far as the system allows: raising the priority again takes a privilege."""
    niceness = os.getpriority(os.PRIO_PROCESS, 0)
    try:
        yield
    finally:
        if os.getpriority(os.PRIO_PROCESS, 0) != niceness:
            _set_niceness(niceness)


def _set_niceness(niceness: int) -> None:
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, niceness)
    # MPICH gives each rank a session, and Linux may share a core out among sessions first.
    if os.getsid(0) == os.getpid():
        with contextlib.suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(min(niceness, 19)))


def give_way(master_niceness: int) -> None:
    """Let the master go first, where a few cores stand in for many machines.

    This is only for injected slowdowns. In real work it would give the cores to any neighbour.
    """
    _set_niceness(master_niceness + 10)


def give_way_if_crowded() -> None:
    """The same from the start, if the whole job is on this host and has too few cores there."""
    if on_one_host() and launched()[2] > (os.cpu_count() or 1) + 1:
        give_way(os.getpriority(os.PRIO_PROCESS, 0))


def busy_seconds() -> float:
    """A clock of how long this process's cores have been busy with any program, on average."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        if core_count() < len(cores()):  # Then the quota runs out first.
            return int((_CGROUP / "cpu.stat").read_text().split()[1]) / 1e6 / core_count()
        labels = {f"cpu{core}" for core in cores()}
        rows = (line.split() for line in Path("/proc/stat").read_text().splitlines())
        idle = [int(row[4]) + int(row[5]) for row in rows if row[0] in labels]
        return (
            time.monotonic() - sum(idle) / len(labels) / os.sysconf("SC_CLK_TCK") if idle else 0.0
        )
    return 0.0


def machine() -> dict[str, Any]:
    """Containers on one machine have their own host names, and share the boot id and the cores."""
    host = identity = socket.gethostname()
    with contextlib.suppress(OSError):
        identity = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    network = ""  # A network namespace has links of its own.
    with contextlib.suppress(OSError):
        network = os.readlink("/proc/self/ns/net")
    counts = {"network": network, "core_count": core_count(), "whole_cores": whole_cores()}
    return {"host": host, "machine": identity, "cpu": _cpu_name(), "cores": cores(), **counts}


def _cpu_name() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return (
            next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
        )
    return platform.machine()
