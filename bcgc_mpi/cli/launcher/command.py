"""The mpirun command line for a job."""

from __future__ import annotations

import argparse
import itertools
import os
import shlex
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from bcgc_mpi.cli.launcher.hosts import read_hosts
from bcgc_mpi.cli.launcher.installation import Installation
from bcgc_mpi.cluster.host.environment import ULFM_VARIABLES
from bcgc_mpi.cluster.mpi.shared_memory import Allowances, Fit, fit
from bcgc_mpi.errors import InputError

# Slurm sets these for each node by itself.
_DEVICE_VARIABLES = (
    *("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"),
    *("ZE_AFFINITY_MASK", "GPU_DEVICE_ORDINAL"),
)


def add_launch_flags(parser: argparse.ArgumentParser, supervised: bool = True) -> None:
    group = parser.add_argument_group("launching")
    add = group.add_argument
    add(
        "-n",
        type=int,
        metavar="RANKS",
        help="the master and the workers (default: the slots, or 21)",
    )
    add("--workers", type=int, metavar="N", help="so many workers, and rank 0 besides, in no slot")
    add("--hostfile", type=Path, metavar="FILE", help="as for Open MPI or MPICH; node[1-4] too")
    add("--interface", metavar="NAME", help="the network interface for MPI, such as eth0 or lo")
    add(
        "--no-ulfm",
        action="store_true",
        help="allow Open MPI's UCX, but let a killed worker end the job",
    )
    add("--mpirun", metavar="FILE", help="the launcher to use (default: that of the loaded MPI)")
    add("--mpirun-flags", default="", metavar="TEXT", help="more flags: --mpirun-flags='-x NAME'")
    if supervised:
        add("--max-restarts", type=int, default=0, metavar="N", help="start again after a failure")
        add(
            "--grace",
            type=float,
            default=30.0,
            metavar="SECONDS",
            help="how long rank 0 may take to wind up after SIGTERM (default: 30)",
        )
        add("--dry-run", action="store_true", help="print the command, and run nothing")


class Spread(NamedTuple):
    #: The slots on each host, rank 0's first. With none, the launcher chooses.
    hosts: dict[str, int]
    ranks: int

    @property
    def spans_hosts(self) -> bool:
        return (len(self.hosts) or int(os.environ.get("SLURM_JOB_NUM_NODES", "1"))) > 1


def placement_of(args: argparse.Namespace) -> Spread:
    hosts = read_hosts(args.hostfile) if args.hostfile else {}
    least = 0 if getattr(args, "listen", None) else 1
    if (workers := getattr(args, "workers", None)) is not None:
        if args.n is not None or workers < least:
            raise InputError(
                "--workers takes 1 or more, or 0 with --listen, and stands in for -n. Give only "
                "one of them."
            )
        return Spread(_with_master(hosts, workers), workers + 1)
    ranks = args.n if args.n is not None else sum(hosts.values()) or 21
    if ranks <= least:
        raise InputError(f"-n {ranks} leaves no worker: rank 0 is the master. Use -n 2 or more.")
    return Spread(hosts, ranks)


def _with_master(hosts: dict[str, int], workers: int) -> dict[str, int]:
    """The workers fill the slots in order, as often as it takes. Rank 0 joins the first host."""
    laps, left = divmod(workers, sum(hosts.values()) or 1)
    counts: dict[str, int] = {}
    for host, slots in hosts.items():
        counts[host] = laps * slots + min(left, slots) + (not counts)
        left -= min(left, slots)
    return {host: count for host, count in counts.items() if count}


def mpirun_command(
    mpi: Installation,
    args: argparse.Namespace,
    program: Sequence[str],
    placement: Spread,
    variables: Iterable[str] = (),
) -> list[str]:
    """`variables` name those of the launcher's environment that the ranks must have too."""
    mpirun, *flags = launcher_flags(mpi, args, placement)
    # MPICH's launcher passes on the whole environment.
    passed = [word for name in variables for word in ("-x", name)] * mpi.open_mpi
    return [*_own_devices(mpi, placement), mpirun, *passed, *flags, sys.executable, *program]


def _own_devices(mpi: Installation, placement: Spread) -> list[str]:
    """Return a prefix that keeps MPICH's launcher from giving all nodes this node's devices."""
    if mpi.open_mpi or not (placement.spans_hosts and "SLURM_JOB_ID" in os.environ):
        return []
    unset = [word for name in _DEVICE_VARIABLES if name in os.environ for word in ("-u", name)]
    return ["env", *unset] if unset else []


def launcher_flags(mpi: Installation, args: argparse.Namespace, placement: Spread) -> list[str]:
    """Return the command line up to the program."""
    hosts, ranks = placement
    # NumPy's threads would only compete with torch's, which each worker sizes to its own machine.
    variables = {"OPENBLAS_NUM_THREADS": "1"}
    if mpi.open_mpi:
        flags = _open_mpi_flags(mpi, args)
        if "--with-ft" in flags:  # For scripts that start MPI themselves.
            variables |= ULFM_VARIABLES
    else:
        flags = ["-iface", args.interface] * bool(args.interface)
        if args.interface:
            variables |= {"FI_TCP_IFACE": args.interface, "FI_SOCKETS_IFACE": args.interface}
            variables["UCX_NET_DEVICES"] = args.interface
    variables = {name: os.environ.get(name, default) for name, default in variables.items()}
    # For scripts that start MPI themselves.
    variables |= fit_here(mpi, placement).variables()
    for name, value in variables.items():
        flags += ["-x", f"{name}={value}"] if mpi.open_mpi else ["-genv", name, value]
    flags += _host_flags(mpi, hosts) if hosts else []
    return [str(mpi.mpirun), *flags, *_extra(args), "-n", str(ranks)]


def _extra(args: argparse.Namespace) -> list[str]:
    try:
        return shlex.split(args.mpirun_flags)
    except ValueError as error:
        raise InputError(f"--mpirun-flags: {error}. Check its quotes.") from None


def _chosen_layer(args: argparse.Namespace) -> str | None:
    """Return the user's choice of Open MPI's messaging layer, if ULFM's own is not among it."""
    words = _extra(args)
    given = [value for name, value in itertools.pairwise(words) if name == "pml"]
    layer = given[-1] if given else os.environ.get("OMPI_MCA_pml", "ob1")  # noqa: SIM112
    return None if ("ob1" in layer.lstrip("^").split(",")) != layer.startswith("^") else layer


def uses_ulfm(mpi: Installation, args: argparse.Namespace) -> bool:
    return mpi.ulfm and not args.no_ulfm and not _chosen_layer(args)


def transports(mpi: Installation, args: argparse.Namespace) -> str | None:
    """Return what a user with a fast network must know."""
    if uses_ulfm(mpi, args):
        return (
            "ULFM survives killed workers, but turns off Open MPI's UCX, OFI and PSM2 layers. On "
            "InfiniBand, Omni-Path or EFA, --no-ulfm with --max-restarts may be much faster."
        )
    if mpi.ulfm and not args.no_ulfm:
        return (
            f"ULFM does not work with pml={_chosen_layer(args)}, so a killed worker ends the job."
        )
    return None


def _host_flags(mpi: Installation, hosts: dict[str, int]) -> list[str]:
    if not (addresses := [host for host in hosts if ":" in host]):
        listed = ",".join(f"{host}:{slots}" for host, slots in hosts.items())
        return ["--host" if mpi.open_mpi else "-hosts", listed]
    if not mpi.open_mpi:
        raise InputError(
            f"The launcher of {mpi.name} cannot take an IPv6 address such as {addresses[0]}. Give "
            "the host's name in the hostfile, or use Open MPI."
        )
    # --host would take the address's last group for the slots.
    with tempfile.NamedTemporaryFile("w", prefix="bcgc-hosts-", delete=False) as file:
        file.writelines(f"{host} slots={slots}\n" for host, slots in hosts.items())
    return ["--hostfile", file.name]


def fit_here(mpi: Installation, placement: Spread) -> Fit:
    """As if this host were the job's fullest. Each rank then fits itself to its own."""
    hosts = len(placement.hosts) or int(os.environ.get("SLURM_JOB_NUM_NODES", "1"))
    ranks = min(max(placement.hosts.values(), default=0), placement.ranks)
    ranks = max(ranks, -(-placement.ranks // hosts))
    # A hostfile may name a host that is not this one.
    return fit(
        Allowances.here(), mpi.open_mpi, ranks, not (placement.hosts or placement.spans_hosts)
    )


def _open_mpi_flags(mpi: Installation, args: argparse.Namespace) -> list[str]:
    flags = ["--oversubscribe", "--bind-to", "none"]
    if os.geteuid() == 0:
        flags.append("--allow-run-as-root")
    if uses_ulfm(mpi, args):
        flags += ["--with-ft", "ulfm"]
    if args.interface:
        flags += ["--mca", "btl_tcp_if_include", args.interface]
    if args.interface and args.interface != "lo":  # Open MPI 5's launcher refuses loopback.
        flags += ["--mca", "oob_tcp_if_include", args.interface]
    return flags
