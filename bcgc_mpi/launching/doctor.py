"""Say which MPI is in use and what it survives, and try an exchange between two ranks."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from bcgc_mpi.flags import Parser
from bcgc_mpi.launching.command import add_launch_flags, mpirun_command
from bcgc_mpi.launching.installation import find_installation
from bcgc_mpi.runtime.transport.environment import core_count
from bcgc_mpi.runtime.transport.job import start
from bcgc_mpi.runtime.transport.notes import MASTER, Kind
from bcgc_mpi.version import __version__

_PATIENCE = 60
_MESSAGE = bytes(range(256)) * 16384


def main(argv: Sequence[str]) -> int:
    parser = Parser("doctor", __doc__)
    add_launch_flags(parser, supervised=False)
    parser.set_defaults(n=2)
    args = parser.parse_args(argv)
    mpi = find_installation(args.mpirun)
    on_path = shutil.which("mpirun")
    same = on_path is not None and Path(on_path).samefile(mpi.mpirun)
    killed = "ends the job; go on with --resume or --max-restarts"
    facts = {
        "bcgc-mpi": f"{__version__} on {sys.executable}, {core_count()} cores",
        "MPI": f"{mpi.name} {mpi.version} ({mpi.library})",
        "its mpirun": mpi.mpirun,
        "mpirun on PATH": "the same" if same else f"{on_path or 'none'}; use `bcgc train` or `run`",
        "a frozen worker": "is survived",
        "a killed worker": "is survived (ULFM)" if mpi.ulfm and not args.no_ulfm else killed,
    }
    for name, fact in facts.items():
        print(f"{name:<17}{fact}", flush=True)
    command = mpirun_command(mpi, args, ["-m", __name__])
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True) as job:
        try:
            status = job.wait(_PATIENCE)
        except (subprocess.TimeoutExpired, KeyboardInterrupt):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
            status = 1
    if status:
        print(f"{'exchange':<17}FAILED. Check ssh and --interface, and the messages above.")
    return min(abs(status), 1)


def exchange() -> None:
    """Each worker gets 4 MiB from the master, and sends it back."""
    job = start()
    channel, started = job.channel, time.monotonic()
    if not job.is_master:
        channel.tell(MASTER, Kind.RESULT, payloads=[job.announcement()])
        return
    job.announce(_MESSAGE)
    while sum(note.kind == Kind.RESULT for note, _ in channel.later) < channel.world.size - 1:
        job.put_aside()
    while channel.pending:
        job.put_aside()
    for note, transfers in channel.later:
        if note.kind == Kind.RESULT and transfers[0].buffer.tobytes() != _MESSAGE:
            raise RuntimeError(f"The message came back changed from rank {note.source}.")
    took = f"{time.monotonic() - started:.2f} s"
    print(f"{'exchange':<17}ok: {channel.world.size} ranks, 4 MiB each way, {took}")


if __name__ == "__main__":
    exchange()
