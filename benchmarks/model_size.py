"""Time and memory against the model's size, with no stragglers.

    bcgc run -n 5 benchmarks/model_size.py

Memory is the peak resident size beyond that of plain training in the same process, in
model-sized buffers. It needs Linux and glibc.
"""

from __future__ import annotations

import ctypes
import functools
import gc
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness.peer import Curve, Workload, begin, meet, step_seconds, train_bcgc, world
from harness.results import parser, report
from harness.turns import ratio, take_turns
from torch import nn
from torch.utils.data import TensorDataset

from bcgc_mpi.options import PAPER_STRAGGLERS

WIDTH, PER_WORKER, WARM_UP = 100, 32, 12
REPETITION = {"scheme": "mean-times", "stragglers": PAPER_STRAGGLERS, "split": "samples"}
PLANS: dict[str, dict[str, Any]] = {
    "uncoded": {"scheme": "uncoded", "route": "direct"},
    "auto": {},
    "repetition": REPETITION | {"code": "repetition"},
}


def build(parameters: int) -> nn.Module:
    hidden = parameters // (2 * WIDTH)
    return nn.Sequential(nn.Linear(WIDTH, hidden), nn.ReLU(), nn.Linear(hidden, WIDTH))


def loss_fn(model: nn.Module, batch: Any) -> torch.Tensor:
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def plain(work: Workload) -> Curve:
    """What a rank would hold anyway: the model, its gradient, a pass, and rank 0's optimizer."""
    model, optimizer = work.start()
    for _ in range(3):
        optimizer.zero_grad()
        loss_fn(model, work.data[:PER_WORKER]).backward()
        if world().rank == 0:
            optimizer.step()
    return Curve()


def peak_growth(train: Callable[[], Curve]) -> tuple[Curve, np.ndarray]:
    def kilobytes(name: str) -> int:
        return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    curve = train()
    meet()
    return curve, np.array(world().allgather(1024 * (kilobytes("VmHWM") - before)))


def measure(work: Workload, steps: int, plan: str, turn: int) -> tuple[Curve, np.ndarray]:
    return peak_growth(lambda: train_bcgc(work, steps, **PLANS[plan]))


def main() -> None:
    flags = parser(__doc__, "model-size", repeats=4)
    flags.add_argument("--sizes", type=float, nargs="+", default=[1e5, 1e6, 1e7])
    args = flags.parse_args()
    folder = begin(args)
    torch.manual_seed(0)
    data = TensorDataset(torch.randn(4096, WIDTH), torch.randint(WIDTH, (4096,)))
    batch, rows = PER_WORKER * (world().size - 1), []
    warm = Workload(functools.partial(build, 10_000), loss_fn, data, batch)
    train_bcgc(warm, WARM_UP)  # Loads the libraries, which are no part of a model's cost.
    for size in map(int, args.sizes):
        work = Workload(functools.partial(build, size), loss_fn, data, batch, lr=1e-3)
        steps = WARM_UP + int(np.clip(1e8 / size, 20, 200))
        base = peak_growth(functools.partial(plain, work))[1]
        rivals = {name: functools.partial(measure, work, steps, name) for name in PLANS}
        turns = take_turns(rivals, args.repeats)
        for name in PLANS if folder else ():
            seconds, uncoded = (
                step_seconds([curve for curve, _ in turns[own]], WARM_UP)
                for own in (name, "uncoded")
            )
            extra = np.max([peak for _, peak in turns[name]], axis=0) - base
            rows.append(
                {
                    "parameters": f"{size:.0e}",
                    "plan": name,
                    "seconds per step": float(np.median(seconds)),
                    "over uncoded": ratio(seconds, uncoded),
                    "master, MB": round(extra[0] / 1e6, 1),
                    "master, buffers": round(extra[0] / (4 * size), 1),
                    "worker, MB": round(extra[1:].max() / 1e6, 1),
                    "worker, buffers": round(extra[1:].max() / (4 * size), 1),
                }
            )
    if folder:
        report(folder, rows)


if __name__ == "__main__":
    main()
