"""bcgc-mpi against DistributedDataParallel over Gloo: a small CNN on Fashion-MNIST.

    bcgc run -n 21 benchmarks/against_ddp.py
    bcgc run -n 21 benchmarks/against_ddp.py --stragglers trace:times.csv --schemes auto
    bcgc run -n 3 benchmarks/against_ddp.py --inject off --schemes auto --steps 300 --repeats 5

`repetition` is `optimal` by samples with the repetition code.
The data is Debian's dataset-fashion-mnist, or any IDX folder. Only rank 0 reads it.
"""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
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
from harness.results import parser, report, write_csv
from harness.turns import ratio, take_turns
from torch import nn

from bcgc_mpi.options import PAPER_STRAGGLERS, Options

# Small micro-batches, so that stale work is dropped soon.
FIXED = {"micro_batch": 32}
SCHEMES: dict[str, dict[str, object]] = {
    "auto": {"scheme": "auto"},
    "repetition": FIXED | {"scheme": "optimal", "split": "samples", "code": "repetition"},
    "optimal": FIXED | {"scheme": "optimal"},
    "tandon-partial": FIXED | {"scheme": "tandon-partial"},
    "single-block": FIXED | {"scheme": "single-block"},
    "uncoded": {"scheme": "uncoded"},
}


def cnn() -> nn.Module:
    """13,610 parameters."""
    return nn.Sequential(
        nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(8 * 13 * 13, 10)
    )


def main() -> None:
    flags = parser(__doc__, "against-ddp", repeats=3)
    flags.add_argument("--data", type=Path, default=FASHION_MNIST)
    flags.add_argument("--schemes", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    flags.add_argument("--stragglers", default=PAPER_STRAGGLERS)
    flags.add_argument("--inject", choices=["measured", "off"], default="measured")
    flags.add_argument("--slowdown", type=float, default=Options.slowdown)
    flags.add_argument("--per-worker", type=int, default=128, help="images per worker and step")
    flags.add_argument("--steps", type=int, default=15)
    flags.add_argument("--warm-up", type=int, default=0, help="steps left out of the ratios")
    args = flags.parse_args()
    is_master, workers = world().rank == 0, world().size - 1
    folder = begin(args)
    data = shared(fashion_mnist(args.data) if is_master else None)
    work = Workload(cnn, cross_entropy, data, args.per_worker * workers, args.seed)
    options = {name: getattr(args, name) for name in ("inject", "slowdown", "stragglers")}
    delays = shared(draws(options, args.seed, args.steps, workers) if is_master else None)

    def race(name: str, turn: int) -> Curve:
        if name == "DDP":
            curve = train_ddp(work, args.steps, delays)
        else:
            kept = folder and args.inject != "off"
            out = {"out": folder / f"{name}-{turn + 1}"} if kept else {}
            curve = train_bcgc(work, args.steps, **options | SCHEMES[name] | out)
        if is_master:
            print(f"{name}: {np.mean(curve.seconds[args.warm_up :]):.4g} s per step", flush=True)
        return curve

    with gloo_group():
        rivals = {name: functools.partial(race, name) for name in ["DDP", *args.schemes]}
        curves = take_turns(rivals, args.repeats)
    if folder:
        conclude(folder, curves, args.warm_up)


def draws(options: dict[str, Any], seed: int, steps: int, workers: int) -> np.ndarray | None:
    """What the runtime will inject, for DDP to meet too."""
    from bcgc_mpi.library.injection import Injection
    from bcgc_mpi.planning import parse_stragglers

    if options["inject"] == "off":
        return None
    settings = Options.from_mapping(options | {"seed": seed})
    injection = Injection(settings, parse_stragglers(settings.stragglers), workers)
    ranks = tuple(range(1, workers + 1))
    return np.array([injection.delays(step + 1, ranks) for step in range(steps)])


def conclude(folder: Path, curves: dict[str, list[Curve]], warm_up: int) -> None:
    from bcgc_mpi.cli.report import charts

    seconds = {name: step_seconds(own, warm_up) for name, own in curves.items()}
    theirs = np.array(curves["DDP"][0].losses)
    rows = [
        {
            "scheme": name,
            "seconds per step": float(np.median(seconds[name])),
            "speed-up over DDP": ratio(seconds["DDP"], seconds[name]),
            "gap in the loss": float(np.abs(own[0].losses / theirs - 1).max()),
        }
        for name, own in curves.items()
    ]
    report(folder, rows)
    steps = [
        {"scheme": name, "repeat": repeat, "step": step, "seconds": seconds, "loss": loss}
        for name, own in curves.items()
        for repeat, curve in enumerate(own, 1)
        for step, (seconds, loss) in enumerate(zip(curve.seconds, curve.losses, strict=True), 1)
    ]
    write_csv(folder / "steps.csv", steps)
    lines = {name: (np.cumsum(own[0].seconds), own[0].losses) for name, own in curves.items()}
    charts.curves(lines, "wall time (s)", "training loss").savefig(folder / "loss.png", dpi=130)


if __name__ == "__main__":
    main()
