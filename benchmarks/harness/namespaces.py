"""Hosts that are network namespaces on shaped links. They take root and iproute2."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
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


def launcher(
    prefix: str, ranks: int, folder: Path, python: str, open_mpi: bool, per_host: int = 1
) -> list[str]:
    """`bcgc run` on the first host, which rank 0 has alone. The script's name is to follow."""
    agent, listed = folder / "agent", folder / "hosts"
    agent.write_text(AGENT.format(prefix=prefix))
    agent.chmod(0o755)
    others = (f"10.77.0.{2 + worker // per_host}\n" for worker in range(ranks - 1))
    listed.write_text("".join(["10.77.0.1\n", *others]))
    more = f"--prtemca plm_ssh_agent {agent}"
    if not open_mpi:  # UCX would find that the hosts can share memory.
        more = f"-launcher ssh -launcher-exec {agent} -genv UCX_TLS tcp,self"
    command = ["ip", "netns", "exec", f"{prefix}1", "unshare", "--uts", "sh", "-c"]
    command += ['hostname 10.77.0.1 && exec "$@"', "sh", python, "-m", "bcgc_mpi", "run"]
    return [*command, "--hostfile", str(listed), "--interface", "net0", f"--mpirun-flags={more}"]


def set_link(prefix: str, host: int, state: str) -> None:
    """Set the host's port on the bridge "up" or "down"."""
    run("ip", "-n", f"{prefix}0", "link", "set", f"port{host}", state)


def signal_host(prefix: str, host: int, number: int) -> None:
    """Send a signal to every process in the host's namespace."""
    for pid in subprocess.check_output(["ip", "netns", "pids", f"{prefix}{host}"]).split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), number)


def kill_host(prefix: str, host: int) -> None:
    """As when its power is cut: the link goes first, so that nobody hears of the deaths."""
    set_link(prefix, host, "down")
    signal_host(prefix, host, signal.SIGKILL)
