"""Ordinary models on two even workers, with AdamW and nothing sleeping, beside DDP.

    bcgc run --workers 2 benchmarks/real_work.py

The whole step is timed, and the checks are on. With --accumulate, a worker's samples are so many
whole batches on both sides.
"""

from __future__ import annotations

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness import models
from harness.catalogue import FASHION_MNIST
from harness.peer import (
    Workload,
    begin,
    cross_entropy,
    fashion_mnist,
    gloo_group,
    shared,
    step_seconds,
    train_bcgc,
    train_ddp,
    weight_gap,
    world,
)
from harness.results import parser, report
from harness.turns import ratio, take_turns
from torch import nn
from torch.utils.data import TensorDataset

WARM_UP = 4
#: For each model, its samples per worker and its steps in a turn.
CASES = {"resnet": (32, 16), "transformer": (16, 16), "mlp": (256, 150)}
NAMES = {
    "resnet": "ResNet-18, 32×32 images",
    "transformer": "Transformer, 6 layers of 256, 64 tokens",
    "mlp": "MLP 784-512-512-10",
}


def next_word(model: nn.Module, batch: Any) -> torch.Tensor:
    total, count = model(batch[0])
    return total / count


def workload(name: str, images: TensorDataset, seed: int) -> Workload:
    how = {"batch": CASES[name][0] * (world().size - 1), "seed": seed, "lr": 3e-4, "adam": True}
    if name == "transformer":
        words = torch.cat(models.numbered(models.paragraphs()))
        windows = TensorDataset(words.unfold(0, 65, 16).clone())
        return Workload(functools.partial(models.Causal, 6, 256), next_word, windows, **how)
    if name == "mlp":
        return Workload(models.mlp, cross_entropy, images, **how)
    padded = nn.functional.pad(images.tensors[0][:8192], [2] * 4).repeat(1, 3, 1, 1)
    data = TensorDataset(padded, images.tensors[1][:8192])
    # BatchNorm sees the same samples as under DDP.
    return Workload(models.resnet18, cross_entropy, data, cut=CASES[name][0], **how)


def race(name: str, work: Workload, turns: int) -> dict[str, object]:
    steps = CASES[name][1]
    rivals = {"DDP": lambda _: train_ddp(work, steps), "ours": lambda _: train_bcgc(work, steps)}
    theirs, ours = take_turns(rivals, turns).values()
    short = train_bcgc(work, WARM_UP), train_ddp(work, WARM_UP)  # AdamW soon magnifies rounding.
    if world().rank:
        return {}
    ddp, own = step_seconds(theirs, WARM_UP), step_seconds(ours, WARM_UP)
    row = {
        "model": NAMES[name],
        "samples per worker": CASES[name][0],
        "DDP, s": float(np.median(ddp)),
    }
    return row | {"time over DDP's": ratio(own, ddp), "gap in the weights": weight_gap(*short)}


def main() -> None:
    flags = parser(__doc__, "real-work", repeats=5)
    flags.add_argument("--data", type=Path, default=FASHION_MNIST)
    flags.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    flags.add_argument("--accumulate", type=int, default=1, help="batches for each worker")
    args = flags.parse_args()
    folder = begin(args)
    images = shared(None if world().rank else fashion_mnist(args.data))
    with gloo_group():
        rows = []
        for name in args.cases:
            work = workload(name, images, args.seed)
            work = dataclasses.replace(work, accumulation=args.accumulate)
            rows.append(race(name, work, args.repeats))
    if folder:
        report(folder, rows)


if __name__ == "__main__":
    main()
