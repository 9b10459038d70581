"""Trains one workload with DistributedDataParallel or with bcgc-mpi, on the same ranks.

For DDP the N workers form a Gloo group and rank 0 sleeps, so both use the same N processes,
the same batches and the same draws.
"""

from __future__ import annotations

import argparse
import contextlib
import datetime
import functools
import inspect
import itertools
import os
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import distributed, nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

import bcgc_mpi
from bcgc_mpi.cluster.host.environment import machine, whole_cores
from bcgc_mpi.cluster.mpi.transport import library
from bcgc_mpi.cluster.process import start
from bcgc_mpi.native import keep_heap
from bcgc_mpi.passes.samples.ring import Epochs, Ring

from .results import new_folder, this_machine
from .turns import Spread, ratio
from .weather import WORKED

# Gloo must not give up on a straggler.
_PATIENCE = datetime.timedelta(minutes=30)
# No collective for the buffers in each forward pass. Newer releases have another name for this.
_NEW_NAME = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters
BEST_DDP = {
    "forward_sync_buffers" if _NEW_NAME else "broadcast_buffers": False,
    "gradient_as_bucket_view": True,
}


@dataclass(frozen=True)
class Workload:
    build: Callable[[], nn.Module]
    loss_fn: Callable[[nn.Module, Any], torch.Tensor]
    data: Any
    batch: int
    seed: int = 0
    lr: float = 0.05
    #: Called with the model and the step, from 0, wherever the optimizer runs.
    before: Callable[[nn.Module, int], None] = lambda model, step: None
    #: Processes that load each worker's samples.
    loaders: int = 0
    adam: bool = False
    #: With more than one, each worker's share of a step is so many whole batches.
    accumulation: int = 1
    #: The megabytes in each of DDP's buckets, if not its default.
    bucket: float | None = None
    #: How our side may cut a batch.
    cut: str | int = "always"

    def start(self) -> tuple[nn.Module, torch.optim.Optimizer]:
        torch.manual_seed(self.seed)
        model = self.build()
        if self.adam:
            return model, torch.optim.AdamW(model.parameters(), self.lr)
        return model, torch.optim.SGD(model.parameters(), self.lr, momentum=0.9)

    def batches(self, steps: int) -> list[list[int]]:
        epochs, found = Epochs(Ring(len(self.data)), self.seed), []
        while len(found) < steps:
            found += epochs.next_epoch(self.batch, drop_last=True)
        return found[:steps]


@dataclass
class Curve:
    """Whole steps, with the optimizer, by the clock of rank 0 or of DDP's first rank."""

    seconds: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    plan: str = ""
    weights: torch.Tensor | None = None

    def ended(self, model: nn.Module) -> None:
        self.weights = nn.utils.parameters_to_vector(model.parameters()).detach()


def step_seconds(curves: list[Curve], warm_up: int = 0) -> list[float]:
    """The mean of each turn."""
    return [float(np.mean(curve.seconds[warm_up:])) for curve in curves]


def beside_ddp(theirs: list[Curve], ours: list[Curve], warm_up: int) -> dict[str, float | Spread]:
    ddp, own = step_seconds(theirs, warm_up), step_seconds(ours, warm_up)
    medians = {"DDP, s": float(np.median(ddp)), "ours, s": float(np.median(own))}
    return medians | {"speed-up": ratio(ddp, own)}


def weight_gap(ours: Curve, theirs: Curve) -> float:
    return float((ours.weights - theirs.weights).norm() / theirs.weights.norm())


def world() -> Any:
    start()
    return library().COMM_WORLD


def meet() -> None:
    """A barrier that sleeps."""
    request = world().Ibarrier()
    while not request.Test():
        time.sleep(0.05)


def shared(value: Any) -> Any:
    meet()
    return world().bcast(value)


@functools.cache
def _threads() -> int:
    """This rank's share of its machine, as the runtime gives it to a worker."""
    meet()
    machines = world().allgather(own := machine()["machine"])
    share = max(whole_cores() // max(machines[1:].count(own), 1), 1)
    return int(os.environ.get("OMP_NUM_THREADS", share))


def begin(args: argparse.Namespace) -> Path | None:
    """All ranks call this. Rank 0 gets the folder for the results."""
    machines = world().gather(this_machine(_threads()))
    return new_folder(args, machines) if machines else None


def cross_entropy(model: nn.Module, batch: Any) -> torch.Tensor:
    return nn.functional.cross_entropy(model(batch[0].float() / 255 - 0.3), batch[1])


def fashion_mnist(folder: Path) -> TensorDataset:
    from bcgc_mpi.files.arrays import read_idx

    images, labels, tested = read_idx(folder)
    count = len(images) - tested
    return TensorDataset(torch.tensor(images[:count, None]), torch.tensor(labels[:count]).long())


def train_bcgc(work: Workload, steps: int, **options: Any) -> Curve:
    (model, optimizer), curve = work.start(), Curve()
    options |= {"seed": work.seed, "num_workers": work.loaders, "cut": work.cut}
    options["frozen"] = [WORKED, *options.get("frozen", ())]
    meet()
    with bcgc_mpi.connect(model, work.loss_fn, work.data, **options) as master:
        epochs = (master.batches(work.batch, drop_last=True) for _ in range(steps * bool(master)))
        for step, indices in zip(range(steps), itertools.chain.from_iterable(epochs), strict=False):
            started = time.perf_counter()
            work.before(model, step)
            optimizer.zero_grad()
            if work.accumulation == 1:
                curve.losses.append(master.backward(indices))
            else:
                batches = torch.tensor(indices).chunk(work.accumulation * (world().size - 1))
                curve.losses.append(master.accumulate([rows.tolist() for rows in batches]))
            optimizer.step()
            curve.seconds.append(time.perf_counter() - started)
            curve.plan = str(master.plan)
    if master:
        curve.ended(model)
    return curve


@contextlib.contextmanager
def gloo_group() -> Iterator[None]:
    """On the interface of `bcgc run --interface`, or that of GLOO_SOCKET_IFNAME."""
    comm, threads = world(), _threads()
    meet()
    hosts = comm.allgather(socket.gethostname())
    local = len(set(hosts)) == 1
    host, workers, listener = "127.0.0.1" if local else hosts[1], comm.size - 1, None
    chosen = os.environ.get("FI_TCP_IFACE") or os.environ.get("OMPI_MCA_btl_tcp_if_include")  # noqa: SIM112
    if local or chosen:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if local else chosen)
    if comm.rank == 1:
        listener = socket.create_server((host if local else "", 0), backlog=workers + 8)
    port = comm.bcast(listener and listener.getsockname()[1], root=1)
    if comm.rank:
        store = distributed.TCPStore(
            host,
            port,
            workers,
            comm.rank == 1,
            _PATIENCE,
            master_listen_fd=listener and listener.detach(),
        )
        distributed.init_process_group(
            "gloo", store=store, rank=comm.rank - 1, world_size=workers, timeout=_PATIENCE
        )
        torch.set_num_threads(threads)
    yield
    if comm.rank:
        distributed.destroy_process_group()


def train_ddp(
    work: Workload, steps: int, delays: np.ndarray | None = None, inject: str = "measured"
) -> Curve:
    """A pass for each batch, with `no_sync` on all but a step's last.

    `delays` (steps × workers) are a step's seconds if `inject` is "paper", and otherwise its wall
    time over its CPU time.
    """
    comm, curve = world(), Curve()
    meet()
    if comm.rank:
        keep_heap()  # As our workers do, or page faults would be charged to DDP alone.
        model, optimizer = work.start()
        ddp = DistributedDataParallel(model, bucket_cap_mb=work.bucket, **BEST_DDP)
        step = started = cpu = 0

        def slowed(
            state: Any, bucket: distributed.GradBucket
        ) -> torch.futures.Future[torch.Tensor]:
            unit = 1 if inject == "paper" else time.thread_time() - cpu
            due = started + delays[step, comm.rank - 1] * unit
            time.sleep(max(due - time.perf_counter(), 0) if bucket.is_last() else 0)
            return allreduce_hook(state, bucket)

        if delays is not None:
            slowed.__annotations__ = {}  # DDP compares them with classes, and ours are text.
            ddp.register_comm_hook(None, slowed)
        shares = [
            torch.tensor(batch).chunk(comm.size - 1)[comm.rank - 1] for batch in work.batches(steps)
        ]
        batches = [rows for share in shares for rows in share.chunk(work.accumulation)]
        loaded = ([field.index_select(0, rows) for field in work.data.tensors] for rows in batches)
        if work.loaders:
            sampler = [rows.tolist() for rows in batches]
            loaded = iter(DataLoader(work.data, batch_sampler=sampler, num_workers=work.loaders))
        distributed.barrier()
        for step in range(steps):
            work.before(model, step)
            started, cpu = time.perf_counter(), time.thread_time()
            optimizer.zero_grad()
            loss = torch.zeros(())
            for left in reversed(range(work.accumulation)):
                with ddp.no_sync() if left else contextlib.nullcontext():
                    part = work.loss_fn(ddp, next(loaded)) / work.accumulation
                    part.backward()
                loss += part.detach()
            optimizer.step()
            curve.seconds.append(time.perf_counter() - started)
            curve.losses.append(loss.item())
        if comm.rank == 1:
            curve.ended(model)
    meet()
    curves = comm.gather(curve)
    if comm.rank:
        return curve
    curves[1].losses = np.mean([own.losses for own in curves[1:]], axis=0).tolist()
    return curves[1]
