"""What it costs to send batches in place of indices, and what sharing an evaluation gains.

    bcgc run --workers 2 benchmarks/batches.py

The model is the built-in CNN, on float32 images of 3×32×32 with 128 per worker. The evaluations
follow a step of training, as validation does.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness.catalogue import FASHION_MNIST
from harness.peer import begin, fashion_mnist, meet, shared, world
from harness.results import parser, report
from harness.turns import ratio, take_turns
from torch import nn
from torch.utils.data import TensorDataset

import bcgc_mpi
from bcgc_mpi.cli.training.models import cnn

SHARE, SAMPLES, WARM_UP = 128, 8192, 5


def loss_fn(model: nn.Module, batch: Any) -> torch.Tensor:
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def timed(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def train(data: TensorDataset, steps: int, by_index: bool) -> float:
    """Rank 0's time for making a batch counts."""
    torch.manual_seed(0)
    model, seconds = cnn((3, 32, 32), 10), []
    meet()
    with bcgc_mpi.connect(model, loss_fn, data if by_index else None, cut="always") as master:
        optimizer = master and torch.optim.AdamW(model.parameters())
        for _ in range(steps if master else 0):
            started, indices = (
                time.perf_counter(),
                torch.randint(SAMPLES, (SHARE * (world().size - 1),)),
            )
            optimizer.zero_grad()
            master.backward(
                indices if by_index else [one.index_select(0, indices) for one in data.tensors]
            )
            optimizer.step()
            seconds.append(time.perf_counter() - started)
    return float(np.mean(seconds[WARM_UP:] or [0]))


def evaluations(data: TensorDataset, turns: int) -> list[list[float]]:
    model = cnn((3, 32, 32), 10)

    @torch.no_grad()
    def alone() -> None:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        for batch in zip(*(field.split(SHARE) for field in data.tensors), strict=True):
            loss_fn(model, batch).item()
        torch.set_num_threads(threads)

    meet()
    with bcgc_mpi.connect(model, loss_fn, data, validation=data, cut="always") as master:
        if master is None:
            return []
        master.backward(range(SHARE * (world().size - 1)))  # It shows what size of pass fits.
        model.eval()
        master.evaluate(), alone()
        rivals = {"alone": lambda _: timed(alone), "shared": lambda _: timed(master.evaluate)}
        return list(take_turns(rivals, turns).values())


def main() -> None:
    flags = parser(__doc__, "batches", repeats=7)
    flags.add_argument("--data", type=Path, default=FASHION_MNIST)
    flags.add_argument("--steps", type=int, default=25, help="in each turn")
    args = flags.parse_args()
    folder = begin(args)
    images, labels = shared(
        None
        if world().rank
        else [one[:SAMPLES].clone() for one in fashion_mnist(args.data).tensors]
    )
    data = TensorDataset(nn.functional.pad(images / 255, [2] * 4).repeat(1, 3, 1, 1), labels)
    rivals = {
        "indices": lambda _: train(data, args.steps, True),
        "batch": lambda _: train(data, args.steps, False),
    }
    by_index, by_batch = take_turns(rivals, args.repeats).values()
    evaluated = evaluations(data, args.repeats)
    if folder:
        rows = [
            {
                "figure": "A step with a batch, over one with indices",
                "ratio": ratio(by_batch, by_index),
            },
            {
                "figure": "An evaluation on one core, over one on the workers",
                "ratio": ratio(*evaluated),
            },
        ]
        report(folder, rows)


if __name__ == "__main__":
    main()
