"""What the processes of a job in visits.py do."""

from __future__ import annotations

import random
import sys
import time
from pathlib import Path
from typing import Any

#: Each way to train: the model's hidden width, whether guests have the data, and the options.
WAYS: dict[str, tuple[int, bool, dict[str, Any]]] = {
    "guests, balanced": (16, True, {}),
    "guests, relayed": (2500, False, {"route": "relay"}),
    "guests, coded": (2500, True, {"scheme": "mean-times", "stragglers": "shifted-exp"}),
}


def way_of(seed: int) -> str:
    return random.Random(seed).choice(list(WAYS))


def main(seed: int) -> None:
    import torch
    from episode import BATCH, TIMEOUT, note
    from torch import nn
    from torch.utils.data import TensorDataset

    import bcgc_mpi

    hidden, has_data, options = WAYS[way_of(seed)]
    torch.manual_seed(seed)
    data = TensorDataset(torch.randn(400, 16), torch.randint(3, (400,)))
    model = nn.Sequential(nn.Linear(16, hidden), nn.Tanh(), nn.Linear(hidden, 3))
    flat = nn.utils.parameters_to_vector

    def loss_fn(model: nn.Module, batch: Any) -> torch.Tensor:
        time.sleep(0 if bcgc_mpi.is_master() else 0.002 * len(batch[0]))
        return nn.functional.cross_entropy(model(batch[0]), batch[1])

    given = data if has_data or bcgc_mpi.is_master() else None
    master = bcgc_mpi.start(model, loss_fn, given, cut="always", worker_timeout=TIMEOUT, **options)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    while not Path("stop").exists():
        indices = torch.randint(len(data), (BATCH,))
        plain = flat(torch.autograd.grad(loss_fn(model, data[indices]), list(model.parameters())))
        optimizer.zero_grad()
        started = time.monotonic()
        master.backward(indices)
        seconds = time.monotonic() - started
        gap = (flat(weight.grad for weight in model.parameters()) - plain).norm() / plain.norm()
        busy = sum(worker.state == "working" and bool(worker.speed) for worker in master.workers)
        note(error=float(gap.nan_to_num(torch.inf)), seconds=seconds, busy=busy)
        optimizer.step()
    note(finished=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
