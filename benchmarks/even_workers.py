"""Even workers against DistributedDataParallel, where there is nothing to gain: a CNN as it is,
with slow data, and compiled. Also the time that the self-check takes.

    bcgc run -n 3 benchmarks/even_workers.py
"""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from common import new_folder, parser, ratio, report
from peer import (
    FASHION_MNIST,
    Workload,
    cross_entropy,
    fashion_mnist,
    gloo_group,
    shared,
    train_bcgc,
    train_ddp,
    world,
)
from torch import nn
from torch.utils.data import Dataset

from bcgc_mpi.library.selfcheck import SelfCheck
from bcgc_mpi.training.models import cnn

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


def timed(method: Callable[..., Any], times: list[float]) -> Callable[..., Any]:
    def wrapper(*arguments: Any) -> Any:
        started = time.perf_counter()
        result = method(*arguments)
        times.append(time.perf_counter() - started)
        return result

    return wrapper


def main() -> None:
    flags = parser(__doc__, "even-workers")
    flags.add_argument("--data", type=Path, default=FASHION_MNIST)
    flags.add_argument("--cases", nargs="+", default=["plain", "slow-data", "compiled"])
    flags.add_argument("--per-worker", type=int, default=256, help="images per worker and step")
    flags.add_argument("--steps", type=int, default=50)
    flags.add_argument("--repeats", type=int, default=3, help="take turns this many times")
    args = flags.parse_args()
    rank, rows = world().rank, []
    data = shared(None if rank else fashion_mnist(args.data))
    plain = Workload(build, cross_entropy, data, args.per_worker * (world().size - 1), lr=0.01)
    cases = {
        "plain": plain,
        "slow-data": dataclasses.replace(plain, data=Slow(data), loaders=4),
        "compiled": dataclasses.replace(plain, build=lambda: torch.compile(build())),
    }
    with gloo_group():
        for name in args.cases:
            ddp, own, checking = [], [], 0.0
            for _ in range(args.repeats):
                torch.compiler.reset()
                ddp += train_ddp(cases[name], args.steps).seconds[WARM_UP:]
                torch.compiler.reset()
                before, after = [], []
                with (
                    mock.patch.object(SelfCheck, "before", timed(SelfCheck.before, before)),
                    mock.patch.object(SelfCheck, "after", timed(SelfCheck.after, after)),
                ):
                    own += train_bcgc(cases[name], args.steps).seconds[WARM_UP:]
                checking += sum(before[WARM_UP:] + after[WARM_UP:])
            if not rank:
                row = {"case": name, "DDP, s": float(np.mean(ddp)), "ours, s": float(np.mean(own))}
                row |= {"time over DDP's": ratio(own, ddp)}
                rows.append(row | {"watching and checking, %": 100 * checking / sum(own)})
    if rows:
        report(new_folder(args), rows)


if __name__ == "__main__":
    main()
