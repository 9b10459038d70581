"""What a frozen worker costs with the default time-out. All ranks must be on one machine.

bcgc run -n 21 benchmarks/faults.py lose-one
bcgc run -n 9 benchmarks/faults.py balanced
"""

from __future__ import annotations

import argparse
import functools
import os
import random
import signal
import statistics
import threading
import time
from typing import Any

import torch
from harness.peer import begin, meet, world
from harness.results import parser, report
from harness.turns import ratio, take_turns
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
    workers, pauses = len(pids) - 1, []

    def train(lost: int, turn: int) -> float:
        (model, data), victim = setting(256), pids[7 % workers + 1]
        pace = 0.2 * workers / (workers - lost)
        options = OPTIONS | {"inject": "paper", "pass_seconds": pace, "seed": args.seed + turn}
        meet()
        with bcgc_mpi.connect(model, loss_fn, data, **options) as master:
            if master is None:
                return 0.0
            seconds = []
            for step in range(args.steps + 10):
                if lost and step == 2:
                    os.kill(victim, signal.SIGSTOP)
                started = time.perf_counter()
                master.backward()
                seconds.append(time.perf_counter() - started)
        os.kill(victim, signal.SIGCONT)
        pauses.extend(seconds[2:3] * lost)
        return statistics.mean(seconds[10:])

    rivals = {"before": functools.partial(train, 0), "after": functools.partial(train, 1)}
    before, after = take_turns(rivals, args.repeats).values()
    if not pauses:
        return []
    row = {"seconds per step, before": statistics.median(before)}
    return [row | {"after, over before": ratio(after, before), "the pause, s": max(pauses)}]


def balanced(args: argparse.Namespace, pids: list[int]) -> Rows:
    """Every fourth step freezes a worker at a random moment, until that step has ended."""

    def sleeping(model: nn.Module, batch: Any) -> torch.Tensor:
        time.sleep(0.3 * (len(batch[0]) + 8) / 104)
        return loss_fn(model, batch)

    rng, rows = random.Random(args.seed), []
    for route, hidden in (("direct", 64), ("relay", 2000)):
        model, data = setting(hidden)
        meet()
        with bcgc_mpi.connect(model, sleeping, data, route=route, cut="always") as master:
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
    flags = parser(__doc__, "faults", repeats=2)
    flags.add_argument("case", choices=cases)
    flags.add_argument("--steps", type=int, default=80)
    args = flags.parse_args()
    ranks = world().allgather((os.uname().nodename, os.getpid()))
    if len({host for host, _ in ranks}) > 1:
        raise bcgc_mpi.InputError("This benchmark signals its ranks. Run it on one machine.")
    folder = begin(args)
    if rows := cases[args.case](args, [pid for _, pid in ranks]):
        report(folder, rows)


if __name__ == "__main__":
    main()
