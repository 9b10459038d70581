"""Runs a script with each rank in a network namespace of its own, on shaped links. Needs root,
iproute2 and Open MPI.

    .venv-openmpi/bin/python benchmarks/namespaces.py -n 9 benchmarks/relay.py
"""

from __future__ import annotations

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from harness.namespaces import hosts, launcher


def main() -> int:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("-n", type=int, required=True, help="the master and the workers")
    flags.add_argument("--megabits", type=float, default=100, help="each link's rate, both ways")
    flags.add_argument("--slow-link", type=float, help="the rate of rank 2's")
    flags.add_argument("--per-host", type=int, default=1, help="workers that share a namespace")
    flags.add_argument("--seconds", type=int, default=1800, help="the time-out")
    flags.add_argument("script", nargs=argparse.REMAINDER)
    args = flags.parse_args()
    rates = [(rank == 2 and args.slow_link) or args.megabits for rank in range(args.n)]
    with hosts(rates) as prefix, tempfile.TemporaryDirectory() as folder:
        command = launcher(prefix, args.n, Path(folder), sys.executable, True, args.per_host)
        variables = os.environ | {"GLOO_SOCKET_IFNAME": "net0", "OMP_NUM_THREADS": "1"}
        command = ["timeout", str(args.seconds), *command, *args.script]
        with subprocess.Popen(command, env=variables) as job:
            for number in (signal.SIGINT, signal.SIGTERM):  # The namespaces are removed after it.
                signal.signal(number, lambda *_: job.terminate())
            return job.wait()


if __name__ == "__main__":
    sys.exit(main())
