"""A sparse embedding of a million rows of 64 numbers, beside one process and DDP.

    bcgc run -n 3 benchmarks/sparse_embedding.py

Each sample looks up 8 random rows, and each worker has 256 samples. The optimizer is plain SGD.
"""

from __future__ import annotations

import time

import numpy as np
import torch
from harness.peer import (
    Curve,
    Workload,
    begin,
    gloo_group,
    meet,
    step_seconds,
    train_bcgc,
    train_ddp,
    weight_gap,
    world,
)
from harness.results import parser, report
from harness.turns import Spread, take_turns
from torch import nn
from torch.utils.data import TensorDataset

ROWS, WIDTH, LOOKUPS, SHARE, WARM_UP = 1_000_000, 64, 8, 256, 5


class SparseWorkload(Workload):
    def start(self) -> tuple[nn.Module, torch.optim.Optimizer]:
        model = super().start()[0]
        return model, torch.optim.SGD(model.parameters(), self.lr)


def build() -> nn.Module:
    embedding = nn.Embedding(ROWS, WIDTH, sparse=True)
    return nn.Sequential(embedding, nn.Flatten(), nn.Linear(LOOKUPS * WIDTH, 10))


def loss_fn(model: nn.Module, batch: list[torch.Tensor]) -> torch.Tensor:
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def train_alone(work: Workload, steps: int) -> Curve:
    """Train on rank 0 alone, while the other ranks sleep."""
    curve = Curve()
    if not world().rank:
        model, optimizer = work.start()
        for indices in work.batches(steps):
            started = time.perf_counter()
            optimizer.zero_grad()
            loss_fn(model, work.data[indices]).backward()
            optimizer.step()
            curve.seconds.append(time.perf_counter() - started)
        curve.ended(model)
    meet()
    return curve


def main() -> None:
    flags = parser(__doc__, "sparse-embedding", repeats=3)
    flags.add_argument("--steps", type=int, default=45, help="in each turn")
    args = flags.parse_args()
    folder = begin(args)
    torch.manual_seed(0)
    data = TensorDataset(torch.randint(ROWS, (50_000, LOOKUPS)), torch.randint(10, (50_000,)))
    work = SparseWorkload(build, loss_fn, data, SHARE * (world().size - 1), args.seed)
    rivals = {
        "one process": lambda _: train_alone(work, args.steps),
        "DDP": lambda _: train_ddp(work, args.steps),
        "ours": lambda _: train_bcgc(work, args.steps),
    }
    with gloo_group():
        curves = take_turns(rivals, args.repeats)
    if folder:
        rows = [
            {
                "trained by": name,
                "step, ms": Spread.of(1000 * np.array(step_seconds(own, WARM_UP))),
                "gap to one process": weight_gap(own[0], curves["one process"][0]),
            }
            for name, own in curves.items()
        ]
        report(folder, rows)


if __name__ == "__main__":
    main()
