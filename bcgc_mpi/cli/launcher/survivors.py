"""Which of a job's hosts are alive, and the job that fits on those."""

from __future__ import annotations

import argparse
import contextlib
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

from bcgc_mpi.cli.launcher.command import Spread, launcher_flags
from bcgc_mpi.cli.launcher.installation import Installation
from bcgc_mpi.errors import TrainingError
from bcgc_mpi.notices import log

#: Seconds for a host to start a program, and how many hosts are asked at once.
PATIENCE = 15.0
_AT_ONCE = 32


def dead_hosts(mpi: Installation, args: argparse.Namespace, placement: Spread) -> list[str]:
    """Each is asked through the launcher itself, which knows how to reach it."""

    def ask(host: str) -> int | None:
        """Return the status of a trivial program there, or None if that does not end."""
        flags = launcher_flags(mpi, args, Spread({host: 1}, 1))
        quiet = subprocess.DEVNULL
        with subprocess.Popen(
            [*flags, "true"], stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
        ) as probe:
            with contextlib.suppress(subprocess.TimeoutExpired):
                return probe.wait(PATIENCE)
            end(probe)
            return None

    def is_dead(host: str) -> bool:
        # Now and then a launcher fails although its host is alive, so a failure is tried again.
        status = ask(host)
        return (ask(host) if status else status) != 0

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        verdicts = pool.map(is_dead, placement.hosts)
        return [host for host, dead in zip(placement.hosts, verdicts, strict=True) if dead]


def end(launcher: subprocess.Popen[bytes]) -> None:
    """A launcher passes SIGTERM on, but then waits for every host."""
    launcher.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        launcher.wait(2)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(launcher.pid, signal.SIGKILL)
    launcher.wait()


def without(dead: list[str], placement: Spread) -> Spread:
    if not dead:
        return placement
    if (first := next(iter(placement.hosts))) in dead:
        raise TrainingError(
            f"{first} does not answer, and as rank 0's host it has the run folder. If the others "
            "see that folder too, take it out of the hostfile and start again with --resume."
        )
    hosts = {host: slots for host, slots in placement.hosts.items() if host not in dead}
    slots = sum(hosts.values())
    before = sum(placement.hosts.values())
    # Spare slots are taken up. Where there were too few, the hosts stay as full as they were.
    ranks = max(min(placement.ranks, slots), placement.ranks * slots // before)
    if ranks < 2:
        raise TrainingError(f"No worker's host answers ({', '.join(dead)}). Bring one back.")
    log.warning("No answer from %s. Going on with %d ranks.", ", ".join(dead), ranks)
    return Spread(hosts, ranks)
