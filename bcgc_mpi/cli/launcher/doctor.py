"""Say which MPI is in use and what it survives, and try an exchange and a pass on each rank."""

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

from bcgc_mpi.cli.flags import Parser
from bcgc_mpi.cli.launcher.command import (
    add_launch_flags,
    fit_here,
    mpirun_command,
    placement_of,
    transports,
    uses_ulfm,
)
from bcgc_mpi.cli.launcher.installation import find_installation
from bcgc_mpi.cluster.host.environment import core_count
from bcgc_mpi.cluster.mpi.shared_memory import MB, Allowances
from bcgc_mpi.cluster.process import start
from bcgc_mpi.cluster.protocol import MASTER, Probe
from bcgc_mpi.version import __version__

_PATIENCE = 60
_PATIENCE_PER_RANK = 10
_MESSAGE = bytes(range(256)) * 16384


def main(argv: Sequence[str]) -> int:
    parser = Parser("doctor", __doc__)
    add_launch_flags(parser, supervised=False)
    parser.add_argument("--device", help="as for train (default: an accelerator if any, or cpu)")
    args = parser.parse_args(argv)
    if args.n is None and args.workers is None:
        args.n = 2
    mpi = find_installation(args.mpirun)
    on_path = shutil.which("mpirun")
    same = on_path is not None and Path(on_path).samefile(mpi.mpirun)
    host = Allowances.here()
    placement = placement_of(args)
    killed = "ends the job; go on with --resume or --max-restarts"
    facts = {
        "bcgc-mpi": f"{__version__} on {sys.executable}, {core_count()} cores",
        "MPI": f"{mpi.name} {mpi.version} ({mpi.library})",
        "its mpirun": mpi.mpirun,
        "mpirun on PATH": "the same" if same else f"{on_path or 'none'}; use `bcgc train` or `run`",
        "a frozen worker": "is survived",
        "a killed worker": "is survived (ULFM)" if uses_ulfm(mpi, args) else killed,
        "/dev/shm": f"{host.free / MB:.0f} MB free",
        "process_vm_readv": "allowed" if host.may_read_ranks else "forbidden; messages are copied",
    }
    if notice := transports(mpi, args):
        facts["network"] = notice
    for name, fact in facts.items():
        print(f"{name:<17}{fact}", flush=True)
    print(f"{'on one host':<17}ranks talk {fit_here(mpi, placement).way}", flush=True)
    command = mpirun_command(mpi, args, ["-m", __name__, args.device or ""], placement)
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True) as job:
        try:
            status = job.wait(_PATIENCE + _PATIENCE_PER_RANK * placement.ranks)
        except (subprocess.TimeoutExpired, KeyboardInterrupt):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
            status = 1
    if status:
        print(f"{'job':<17}FAILED. Check ssh, --interface, --device and the messages above.")
    return min(abs(status), 1)


def exchange() -> None:
    """Each worker gets 4 MiB from the master, and sends it back."""
    job = start()
    ranks = job.transport.size
    started = time.monotonic()
    others = []
    if not job.is_master:
        job.channel.send(MASTER, Probe(0, job.announcement()))
        return
    job.announce(_MESSAGE)
    awaited = set(range(1, ranks))
    while awaited:
        for source, message in job.listen():
            if not isinstance(message, Probe):
                others.append((source, message))
            elif bytes(message.data) == _MESSAGE:
                awaited.remove(source)
            else:
                raise RuntimeError(f"The message came back changed from rank {source}.")
    job.channel.deferred = others
    took = f"{time.monotonic() - started:.2f} s"
    print(f"{'exchange':<17}ok: {ranks} ranks, 4 MiB each way, {took}", flush=True)


def try_passes(wanted: str) -> None:
    """A step of a small model, in which each worker computes its share on its own device."""
    import torch
    from torch import nn
    from torch.utils.data import TensorDataset

    from bcgc_mpi.backend import devices
    from bcgc_mpi.library.session import connect

    job = start()
    seen = devices.accelerators()
    rank = job.transport.rank
    workers = job.transport.size - 1
    torch.manual_seed(0)
    model = nn.Linear(8, 3)
    data = TensorDataset(torch.randn(16 * workers, 8))

    def loss_fn(model: nn.Module, batch: list[torch.Tensor]) -> torch.Tensor:
        if rank:
            place = f"{batch[0].device} ({devices.hardware(batch[0].device)})"
            threads = f"threads: {torch.get_num_threads()}, of {core_count()} cores that it may use"
            print(f"{f'rank {rank}':<17}computes on {place}; {threads}\n", end="", flush=True)
        return model(batch[0]).square().mean()

    device = wanted or next(iter(seen), None)
    with connect(model, loss_fn, data, scheme="uncoded", device=device, check=False) as master:
        if master is not None:
            (plain,) = torch.autograd.grad(loss_fn(model, list(data.tensors)), model.weight)
            master.backward()
            error = float((plain - model.weight.grad).norm() / plain.norm())  # type: ignore[operator]
            if not error < 1e-2:
                raise RuntimeError(f"The gradient is {error:.2g} from plain autograd's.")
            print(f"{'pass':<17}ok: the gradient is {error:.1g} from plain autograd's")


if __name__ == "__main__":
    exchange()
    try_passes(sys.argv[1])
