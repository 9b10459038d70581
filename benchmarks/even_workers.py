"""Even workers against DistributedDataParallel, where there is nothing to gain: a CNN as it is,
with slow data, and compiled.

    bcgc run -n 3 benchmarks/even_workers.py
"""

from __future__ import annotations

import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness.catalogue import FASHION_MNIST
from harness.peer import (
    Curve,
    Workload,
    begin,
    cross_entropy,
    fashion_mnist,
    gloo_group,
    shared,
    step_seconds,
    train_bcgc,
    train_ddp,
    world,
)
from harness.results import parser, report
from harness.turns import ratio, take_turns
from torch import nn
from torch.utils.data import Dataset

from bcgc_mpi.cli.training.models import cnn

WARM_UP = 10


class Slow(Dataset):
    def __init__(self, data: Dataset) -> None:
        self.data = data

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, index: int) -> Any:
        time.sleep(0.002)
        return self.data[index]


def build() -> nn.Module:
    return cnn((1, 28, 28), 10)


def race(work: Workload, steps: int, turns: int) -> dict[str, object]:
    def theirs(turn: int) -> Curve:
        torch.compiler.reset()
        return train_ddp(work, steps)

    def ours(turn: int) -> Curve:
        torch.compiler.reset()
        return train_bcgc(work, steps)

    ddp, own = take_turns({"DDP": theirs, "ours": ours}, turns).values()
    if world().rank:
        return {}
    ddp, own = step_seconds(ddp, WARM_UP), step_seconds(own, WARM_UP)
    row = {"DDP, s": float(np.median(ddp)), "ours, s": float(np.median(own))}
    return row | {"time over DDP's": ratio(own, ddp)}


def main() -> None:
    flags = parser(__doc__, "even-workers", repeats=3)
    flags.add_argument("--data", type=Path, default=FASHION_MNIST)
    flags.add_argument("--cases", nargs="+", default=["plain", "slow-data", "compiled"])
    flags.add_argument("--per-worker", type=int, default=256, help="images per worker and step")
    flags.add_argument("--steps", type=int, default=50)
    args = flags.parse_args()
    rank, folder = world().rank, begin(args)
    data = shared(None if rank else fashion_mnist(args.data))
    plain = Workload(build, cross_entropy, data, args.per_worker * (world().size - 1), lr=0.01)
    cases = {
        "plain": plain,
        "slow-data": dataclasses.replace(plain, data=Slow(data), loaders=4),
        "compiled": dataclasses.replace(plain, build=lambda: torch.compile(build())),
    }
    with gloo_group():
        rows = [{"case": name} | race(cases[name], args.steps, args.repeats) for name in args.cases]
    if folder:
        report(folder, rows)


if __name__ == "__main__":
    main()
