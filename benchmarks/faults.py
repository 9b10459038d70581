"""What a frozen worker costs with the default time-out. All ranks must be on one machine.

bcgc run -n 21 benchmarks/faults.py lose-one
bcgc run -n 9 benchmarks/faults.py balanced
"""

from __future__ import annotations

import argparse
import os
import random
import signal
import statistics
import threading
import time
from typing import Any

import torch
from common import new_folder, parser, ratio, report
from peer import meet, world
from torch import nn
from torch.utils.data import TensorDataset

import bcgc_mpi
from bcgc_mpi.options import PAPER_STRAGGLERS

OPTIONS = {"scheme": "optimal", "stragglers": PAPER_STRAGGLERS}
Rows = list[dict[str, Any]]


def setting(hidden: int) -> tuple[nn.Module, TensorDataset]:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, hidden), nn.Tanh(), nn.Linear(hidden, 10))
    return model, TensorDataset(torch.randn(1438, 64), torch.randint(10, (1438,)))


def loss_fn(model: nn.Module, batch: Any) -> torch.Tensor:
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def lose_one(args: argparse.Namespace, pids: list[int]) -> Rows:
    """The same draws before and after. Each survivor's subset is larger, and takes longer."""
    workers, times = len(pids) - 1, []
    for lost in (0, 1):
        model, data = setting(256)
        pace = 0.2 * workers / (workers - lost)
        options = OPTIONS | {"inject": "paper", "pass_seconds": pace, "seed": args.seed}
        meet()
        with bcgc_mpi.connect(model, loss_fn, data, **options) as master:
            seconds = []
            for step in range(args.steps + 10 if master else 0):
                if lost and step == 2:
                    os.kill(pids[7 % workers + 1], signal.SIGSTOP)
                started = time.perf_counter()
                master.backward()
                seconds.append(time.perf_counter() - started)
            times.append(seconds)
    if not times[0]:
        return []
    os.kill(pids[7 % workers + 1], signal.SIGCONT)
    before, after = times[0][10:], times[1][10:]
    return [
        {
            "seconds per step, before": sum(before) / len(before),
            "after, over before": ratio(after, before),
            "the pause, seconds": times[1][2],
        }
    ]


def balanced(args: argparse.Namespace, pids: list[int]) -> Rows:
    """Every fourth step freezes a worker at a random moment, until that step has ended."""

    def sleeping(model: nn.Module, batch: Any) -> torch.Tensor:
        time.sleep(0.3 * (len(batch[0]) + 8) / 104)
        return loss_fn(model, batch)

    rng, rows = random.Random(args.seed), []
    for route, hidden in (("direct", 64), ("relay", 2000)):
        model, data = setting(hidden)
        meet()
        with bcgc_mpi.connect(model, sleeping, data, route=route) as master:
            seconds = []
            for step in range(args.steps + 4 if master else 0):
                pid, started = rng.choice(pids[1:]), time.perf_counter()
                timer = threading.Timer(rng.uniform(0, 0.3), os.kill, (pid, signal.SIGSTOP))
                if step and step % 4 == 0:
                    timer.start()
                master.backward(range(96 * (len(pids) - 1)))
                seconds.append(time.perf_counter() - started)
                if timer.ident:
                    timer.join()
                    os.kill(pid, signal.SIGCONT)
        if seconds:
            usual, struck = statistics.median(seconds[7::4]), seconds[4::4]
            delays = {"median": statistics.median(struck), "worst": max(struck)}
            row = {"route": route, "usual step, s": usual, "freezes": len(struck)}
            rows.append(row | {f"{name} delay, s": own - usual for name, own in delays.items()})
    return rows


def main() -> None:
    cases = {"lose-one": lose_one, "balanced": balanced}
    flags = parser(__doc__, "faults")
    flags.add_argument("case", choices=cases)
    flags.add_argument("--steps", type=int, default=80)
    args = flags.parse_args()
    ranks = world().allgather((os.uname().nodename, os.getpid()))
    if len({host for host, _ in ranks}) > 1:
        raise bcgc_mpi.InputError("This benchmark signals its ranks. Run it on one machine.")
    if rows := cases[args.case](args, [pid for _, pid in ranks]):
        report(new_folder(args), rows)


if __name__ == "__main__":
    main()
