"""A model that is large for its links, against DistributedDataParallel. See namespaces.py.

    .venv-openmpi/bin/python benchmarks/namespaces.py -n 9 benchmarks/relay.py

The model has eight layers of 250 × 250, which is 2 MB, and DDP's buckets have 0.2 MB. An even share
of 64 samples takes 0.6 s, of which 4 samples' worth is fixed. Each layer sleeps for its part of
that, a third forwards and two thirds backwards, so both sides can send meanwhile.
"""

from __future__ import annotations

import argparse
import functools
from pathlib import Path

import numpy as np
import torch
from harness.peer import (
    Curve,
    Workload,
    begin,
    beside_ddp,
    gloo_group,
    train_bcgc,
    train_ddp,
    weight_gap,
    world,
)
from harness.results import parser, report
from harness.turns import take_turns
from harness.weather import SleepingLayers, SleepingLayersLoss, Weather, clocked, tick
from torch import nn
from torch.utils.data import TensorDataset

SHARE, OVERHEAD, SECONDS, WARM_UP = 64, 4, 0.6, 5
LAYERS, WIDTH, BUCKET_MB = 8, 250, 0.2
PARAMETERS = LAYERS * WIDTH * (WIDTH + 1)
WEATHERS = ("even", "jitter", "one-slow", "paper")


def build() -> nn.Module:
    return clocked(SleepingLayers(LAYERS, WIDTH))


def random_data() -> TensorDataset:
    torch.manual_seed(0)
    return TensorDataset(torch.randn(8192, WIDTH), torch.randint(WIDTH, (8192,)))


def bytes_on_link() -> int:
    """In and out, by the counters of this namespace's interface."""
    (line,) = (line for line in Path("/proc/net/dev").read_text().splitlines() if "net0:" in line)
    fields = line.partition(":")[2].split()
    return int(fields[0]) + int(fields[8])


def predicted(name: str, workers: int, megabits: float, route: str) -> dict[str, float]:
    """Return what `bcgc plan` says of each side, for other draws of the same weather."""
    from bcgc_mpi.planning import Costs, make_plan
    from bcgc_mpi.planning.balanced import ddp_time

    bandwidth = megabits * 1e6 / 8 * 1448 / 1514  # TCP and IP take 66 bytes of each 1514.
    costs = Costs(
        pass_overhead=OVERHEAD / SHARE,
        batch_size=SHARE * workers,
        bandwidth=bandwidth,
        latency=0.001,
    )
    share_seconds = SECONDS * SHARE / (SHARE + OVERHEAD)
    times = Weather.named(name, workers, 1000, seed=2**20, unit=share_seconds).table
    plan = make_plan(workers, PARAMETERS, scheme="auto", stragglers=times, route=route, costs=costs)
    waiting = make_plan(workers, PARAMETERS, scheme="uncoded", stragglers=times)
    return {
        "DDP predicted, s": ddp_time(plan, waiting.expected_runtime, costs),
        "ours predicted, s": plan.expected_runtime,
    }


def race(args: argparse.Namespace, name: str, data: TensorDataset) -> list[dict[str, object]]:
    rank, workers, rows = world().rank, world().size - 1, []
    moved: dict[str, list[float]] = {route: [] for route in args.routes}

    def train(route: str, turn: int) -> Curve:
        weather, counters = Weather.named(name, workers, args.steps, args.seed + turn, SECONDS), []

        def before(model: nn.Module, step: int) -> None:
            tick(model, step)
            counters.append(bytes_on_link())

        loss = SleepingLayersLoss(weather, rank - 1, SHARE, OVERHEAD)
        work = Workload(
            build, loss, data, SHARE * workers, args.seed + turn, 0.005, before, bucket=BUCKET_MB
        )
        if route == "DDP":
            return train_ddp(work, args.steps)
        curve = train_bcgc(work, args.steps, route=route)
        moved[route] += np.diff(counters[WARM_UP:]).tolist()
        return curve

    rivals = {route: functools.partial(train, route) for route in ["DDP", *args.routes]}
    curves = take_turns(rivals, args.repeats)
    for route in () if rank else args.routes:
        row = {"workers": workers, "weather": name, "route": route}
        row |= beside_ddp(curves["DDP"], curves[route], WARM_UP)
        row |= predicted(name, workers, args.megabits, route)
        row["models on rank 0's link"] = float(np.mean(moved[route])) / (4 * PARAMETERS)
        rows.append(
            row | {"gap in the weights": max(map(weight_gap, curves[route], curves["DDP"]))}
        )
    return rows


def main() -> None:
    flags = parser(__doc__, "relay", repeats=3)
    flags.add_argument("--weather", nargs="+", choices=WEATHERS, default=WEATHERS)
    flags.add_argument("--routes", nargs="+", default=["auto"])
    flags.add_argument("--steps", type=int, default=15, help="in each turn")
    flags.add_argument("--megabits", type=float, default=100, help="for the prediction alone")
    args = flags.parse_args()
    folder = begin(args)
    data = random_data()
    with gloo_group():
        rows = [row for name in args.weather for row in race(args, name, data)]
    if folder:
        report(folder, rows)


if __name__ == "__main__":
    main()
