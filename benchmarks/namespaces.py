"""Runs a script with each rank in a network namespace of its own, on shaped links. Needs root,
iproute2 and Open MPI.

    .venv-openmpi/bin/python benchmarks/namespaces.py -n 9 benchmarks/relay.py
"""

from __future__ import annotations

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

# Stands in for ssh. A host's name is its address, which Gloo needs to resolve.
AGENT = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1
shift
exec ip netns exec {prefix}${{host##*.}} unshare --uts sh -c "hostname $host && $*"
"""


def run(*words: object) -> None:
    subprocess.run(list(map(str, words)), check=True)


@contextlib.contextmanager
def hosts(megabits: list[float]) -> Iterator[str]:
    """Host n is 10.77.0.n in the namespace PREFIXn, from 1. The bridge is in PREFIX0."""
    prefix = f"bcgc{os.getpid()}-"
    with contextlib.ExitStack() as made:
        for host in range(len(megabits) + 1):
            run("ip", "netns", "add", f"{prefix}{host}")
            made.callback(run, "ip", "netns", "delete", f"{prefix}{host}")
        switch = ("-n", f"{prefix}0")
        run("ip", *switch, "link", "add", "bridge0", "up", "type", "bridge")
        for host, rate in enumerate(megabits, 1):
            own, port = ("-n", f"{prefix}{host}"), f"port{host}"
            run("ip", *switch, "link", "add", port, "type", "veth", "peer", "net0", "netns", own[1])
            run("ip", *switch, "link", "set", port, "master", "bridge0", "up")
            run("ip", *own, "address", "add", f"10.77.0.{host}/24", "dev", "net0")
            for device in ("lo", "net0"):
                run("ip", *own, "link", "set", device, "up")
            shape = ("root", "tbf", "rate", f"{rate}mbit", "burst", "32kb", "latency", "100ms")
            for place, device in ((own, "net0"), (switch, port)):
                run("tc", *place, "qdisc", "add", "dev", device, *shape)
        yield prefix


def launcher(prefix: str, ranks: int, folder: Path, python: str, open_mpi: bool) -> list[str]:
    """`bcgc run` on the first host, with a rank on each. The script's name is to follow."""
    agent, listed = folder / "agent", folder / "hosts"
    agent.write_text(AGENT.format(prefix=prefix))
    agent.chmod(0o755)
    listed.write_text("".join(f"10.77.0.{rank + 1}\n" for rank in range(ranks)))
    more = f"--prtemca plm_ssh_agent {agent}"
    if not open_mpi:  # UCX would find that the hosts can share memory.
        more = f"-launcher ssh -launcher-exec {agent} -genv UCX_TLS tcp,self"
    command = ["ip", "netns", "exec", f"{prefix}1", "unshare", "--uts", "sh", "-c"]
    command += ['hostname 10.77.0.1 && exec "$@"', "sh", python, "-m", "bcgc_mpi", "run"]
    return [*command, "--hostfile", str(listed), "--interface", "net0", f"--mpirun-flags={more}"]


def main() -> int:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("-n", type=int, required=True, help="the master and the workers")
    flags.add_argument("--megabits", type=float, default=100, help="each link's rate, both ways")
    flags.add_argument("--slow-link", type=float, help="the rate of rank 2's")
    flags.add_argument("--seconds", type=int, default=1800, help="the time-out")
    flags.add_argument("script", nargs=argparse.REMAINDER)
    args = flags.parse_args()
    rates = [(rank == 2 and args.slow_link) or args.megabits for rank in range(args.n)]
    with hosts(rates) as prefix, tempfile.TemporaryDirectory() as folder:
        command = launcher(prefix, args.n, Path(folder), sys.executable, open_mpi=True)
        variables = os.environ | {"GLOO_SOCKET_IFNAME": "net0", "OMP_NUM_THREADS": "1"}
        command = ["timeout", str(args.seconds), *command, *args.script]
        return subprocess.run(command, env=variables, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
