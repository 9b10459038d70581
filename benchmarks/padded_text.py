"""Paragraphs of uneven length on two even workers: `lengths=` beside DDP, plain and sorted by hand.

    bcgc run --workers 2 benchmarks/padded_text.py

Each worker has 32 paragraphs of up to 192 words. The model is causal, with 4 layers of width 192.
"""

from __future__ import annotations

import contextlib
import functools
import time
from typing import Any

import numpy as np
import torch
from harness import models
from harness.peer import (
    BEST_DDP,
    Curve,
    Workload,
    begin,
    gloo_group,
    meet,
    step_seconds,
    train_bcgc,
    weight_gap,
    world,
)
from harness.results import parser, report
from harness.turns import ratio, take_turns
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from bcgc_mpi.native import keep_heap

SHARE, WARM_UP = 32, 4


def collate(texts: list[torch.Tensor]) -> torch.Tensor:
    return nn.utils.rnn.pad_sequence(texts, batch_first=True)


def loss_fn(model: nn.Module, batch: torch.Tensor) -> Any:
    return model(batch)


def train_ddp(work: Workload, steps: int, micro_batches: int) -> Curve:
    """With several micro-batches, the batch is sorted by length and dealt out to the ranks."""
    comm, curve = world(), Curve()
    meet()
    if comm.rank:
        keep_heap()
        (model, optimizer), workers = work.start(), comm.size - 1
        ddp, batches = DistributedDataParallel(model, **BEST_DDP), work.batches(steps)
        distributed.barrier()
        for batch in batches:
            started, texts = time.perf_counter(), [work.data[index] for index in batch]
            words = sum(len(text) - 1 for text in texts)
            own = (sorted(texts, key=len) if micro_batches > 1 else texts)[comm.rank - 1 :: workers]
            optimizer.zero_grad()
            for start in range(0, len(own), size := len(own) // micro_batches):
                with ddp.no_sync() if start + size < len(own) else contextlib.nullcontext():
                    (ddp(collate(own[start : start + size]))[0] * workers / words).backward()
            optimizer.step()
            curve.seconds.append(time.perf_counter() - started)
        curve.ended(model)
    meet()
    return comm.bcast(curve, root=1)


def main() -> None:
    flags = parser(__doc__, "padded-text", repeats=5)
    flags.add_argument("--steps", type=int, default=12, help="in each turn")
    args = flags.parse_args()
    folder, texts = begin(args), models.numbered([words[:192] for words in models.paragraphs()])
    build, batch = functools.partial(models.Causal, 4, 192), SHARE * (world().size - 1)

    def work(turn: int) -> Workload:
        return Workload(build, loss_fn, texts, batch, args.seed + turn, 3e-4, adam=True)

    options = {"collate_fn": collate, "lengths": [len(text) for text in texts]}
    rivals = {
        "DDP": lambda turn: train_ddp(work(turn), args.steps, 1),
        "DDP, sorted by hand into 4 micro-batches": lambda turn: train_ddp(
            work(turn), args.steps, 4
        ),
        "ours, with lengths": lambda turn: train_bcgc(work(turn), args.steps, **options),
    }
    with gloo_group():
        curves = take_turns(rivals, args.repeats)
    if folder:
        seconds = {name: step_seconds(own, WARM_UP) for name, own in curves.items()}
        rows = [
            {"rival": name, "step, s": float(np.median(seconds[name]))}
            | {"our speed-up over it": ratio(seconds[name], seconds["ours, with lengths"])}
            | {
                "gap in the weights": max(
                    map(weight_gap, curves["ours, with lengths"], curves[name])
                )
            }
            for name in list(rivals)[:2]
        ]
        report(folder, rows)


if __name__ == "__main__":
    main()
