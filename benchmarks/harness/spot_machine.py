"""One process of ../spot.py: ours, one of torchft's machines, or its lighthouse."""

from __future__ import annotations

import json
import os
import sys
import time
from datetime import timedelta
from typing import Any

MACHINES, BATCHES, BATCH_SECONDS, PORT = 4, 16, 0.1, 29400


def note(step: int, batches: float, machines: int) -> None:
    record = {"step": step, "batches": batches, "machines": machines, "at": time.monotonic()}
    with open("steps", "ab", buffering=0) as file:
        file.write(json.dumps(record).encode() + b"\n")


def workload() -> tuple[Any, Any, Any]:
    """The model, its loss, and a function that draws a batch."""
    import torch
    from torch import nn

    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 256), nn.Tanh(), nn.Linear(256, 10))

    def loss_fn(model: nn.Module, batch: Any) -> Any:
        time.sleep(BATCH_SECONDS * float(os.environ["SLOWNESS"]))
        return nn.functional.cross_entropy(model(batch[0]), batch[1])

    return model, loss_fn, lambda: (torch.randn(8, 64), torch.randint(10, (8,)))


def ours() -> None:
    import torch

    import bcgc_mpi

    model, plain_loss, draw = workload()

    def loss_fn(model: Any, batch: Any) -> Any:
        """One label of each batch that is in the gradient comes back, to be counted."""
        return {"loss": plain_loss(model, batch), "labels": bcgc_mpi.per_sample(batch[1][:1])}

    master = bcgc_mpi.start(model, loss_fn)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    while True:
        optimizer.zero_grad()
        master.accumulate([draw() for _ in range(BATCHES)])
        optimizer.step()
        note(master.step, len(master.outputs["labels"]), len(master.workers))


def lighthouse() -> None:
    """With short time-outs. Its defaults would wait for five seconds after each kill."""
    from torchft.coordination import LighthouseServer

    server = LighthouseServer(
        f"127.0.0.1:{PORT}", 1, join_timeout_ms=1000, quorum_tick_ms=10, heartbeat_timeout_ms=300
    )
    time.sleep(3600)
    server.shutdown()


def rival() -> None:
    """One all-reduce in each step, and a quorum that is found behind the passes."""
    import torch
    from torch import distributed, nn
    from torchft import Manager, ProcessGroupGloo
    from torchft.checkpointing.pg_transport import PGTransport

    model, loss_fn, draw = workload()
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    store = distributed.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    patience = timedelta(seconds=2)
    group = ProcessGroupGloo(patience)
    manager = Manager(
        group,
        model.load_state_dict,
        model.state_dict,
        min_replica_size=1,
        timeout=patience,
        rank=0,
        world_size=1,
        store_addr="127.0.0.1",
        store_port=store.port,
        lighthouse_addr=f"http://127.0.0.1:{PORT}",
        replica_id=os.environ["MACHINE"],
        hostname="127.0.0.1",
        heartbeat_interval=timedelta(milliseconds=50),
        checkpoint_transport=PGTransport(group, patience, torch.device("cpu")),
    )
    share = BATCHES // MACHINES
    while True:
        manager.start_quorum()
        optimizer.zero_grad()
        for _ in range(share):
            (loss_fn(model, draw()) / share).backward()
        gradients = [weight.grad for weight in model.parameters()]
        flat = nn.utils.parameters_to_vector(gradients)
        manager.allreduce(flat).wait()
        if manager.should_commit():
            nn.utils.vector_to_parameters(flat, gradients)
            optimizer.step()
            machines = manager.num_participants()
            note(manager.current_step(), share * machines, machines)


if __name__ == "__main__":
    {"ours": ours, "torchft": rival, "lighthouse": lighthouse}[sys.argv[1]]()
