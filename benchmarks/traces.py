"""The scheduler on step times that were measured in production, beside two ideal rivals.

    bcgc run -n 11 benchmarks/traces.py --traces FOLDER

Each CSV file in the folder has a row for each step and a column for each worker. The times are
scaled so that the median share of 96 samples takes 0.5 s, and a pass over n samples sleeps for
n + 4 units. Our side really runs. The rivals are computed from the same times, and so pay for no
message: DDP, and DDP with each batch cut by the speeds of the step before.
"""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch
from balancing import build
from harness.peer import Workload, begin, shared, step_seconds, train_bcgc, world
from harness.results import parser, report
from harness.turns import ratio
from harness.weather import SleepingLoss, Weather, tick
from torch.utils.data import TensorDataset

SHARE, OVERHEAD, SECONDS, WARM_UP = 96, 4, 0.5, 5


def resized_steps(table: np.ndarray) -> np.ndarray:
    """Return each step but the first, if the shares are those that would have evened out the last.

    `table` has the seconds for an even share, by step and then by worker.
    """
    workers = table.shape[1]
    steps = []
    for before, now in itertools.pairwise(table):
        # Sample by sample, to whichever worker would be done with it first.
        ends = np.outer(before, np.arange(1, SHARE * workers + 1) + OVERHEAD)
        soonest = np.argsort(ends, axis=None, kind="stable")[: SHARE * workers]
        sizes = np.bincount(soonest // ends.shape[1], minlength=workers)
        steps.append((now * (sizes + OVERHEAD) * (sizes > 0)).max() / (SHARE + OVERHEAD))
    return np.array(steps)


def race(args: argparse.Namespace, path: Path, data: TensorDataset) -> dict[str, object]:
    """Each turn replays another stretch of the trace. Rank 0 returns the row."""
    rank = world().rank
    workers = world().size - 1
    steps = args.steps
    whole = (
        None
        if rank
        else Weather.named(str(path), workers, steps * args.repeats, args.seed, SECONDS)
    )
    weathers = [Weather(table) for table in np.split(shared(whole).table, args.repeats)]
    curves = []
    for weather in weathers:
        loss = SleepingLoss(weather, rank - 1, SHARE, OVERHEAD)
        work = Workload(build, loss, data, SHARE * workers, args.seed, before=tick)
        curves.append(train_bcgc(work, steps))
    if rank:
        return {}
    ours = step_seconds(curves, WARM_UP)
    ddp = [np.mean(weather.waits(steps)[WARM_UP:]) for weather in weathers]
    resized = [resized_steps(weather.table)[WARM_UP - 1 :].mean() for weather in weathers]
    limits = [np.mean(weather.limits(steps)[WARM_UP:]) for weather in weathers]
    return {
        "trace": path.stem,
        "DDP, s": float(np.median(ddp)),
        "our speed over DDP's": ratio(ddp, ours),
        "our speed over resizing's": ratio(resized, ours),
        "resizing's over DDP's": ratio(ddp, resized).median,
        "limit": ratio(ddp, limits).median,
    }


def main() -> None:
    flags = parser(__doc__, "traces", repeats=3)
    flags.add_argument("--traces", type=Path, required=True, help="a folder of CSV files")
    flags.add_argument("--steps", type=int, default=25, help="in each turn")
    args = flags.parse_args()
    paths = sorted(args.traces.glob("*.csv"))
    if not paths:
        raise SystemExit(f"error: {args.traces} has no CSV file. Name a folder of traces.")
    folder = begin(args)
    torch.manual_seed(0)
    data = TensorDataset(torch.randn(20_000, 32), torch.randint(10, (20_000,)))
    rows = [race(args, path, data) for path in paths]
    if folder:
        report(folder, rows)


if __name__ == "__main__":
    main()
