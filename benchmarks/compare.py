"""Races balanced steps, the paper's plan and DistributedDataParallel: `make compare`.

    bcgc run -n 13 benchmarks/compare.py

A CNN learns scikit-learn's handwritten digits, enlarged to 28×28. All meet the same injected
stragglers, the paper's, under two ways of charging for work. The paper's optimal plan runs twice:
by coordinates with the cyclic code, as published, and by samples with the repetition code.
"""

from __future__ import annotations

import argparse
import functools

import numpy as np
import torch
from against_ddp import FIXED, cnn, draws
from harness.peer import (
    Curve,
    Workload,
    begin,
    cross_entropy,
    gloo_group,
    shared,
    step_seconds,
    train_bcgc,
    train_ddp,
    world,
)
from harness.results import parser, report
from harness.turns import ratio, take_turns
from torch.utils.data import TensorDataset

from bcgc_mpi.options import PAPER_STRAGGLERS

COSTS = {
    "the paper's model": {"inject": "paper", "pass_seconds": 0.2},
    "real CPU time × 20": {"inject": "measured", "slowdown": 20},
}
SCHEMES = {
    "balanced": {"scheme": "balanced"},
    "the paper's plan, by samples": FIXED
    | {"scheme": "optimal", "split": "samples", "code": "repetition"},
    "the paper's plan, by coordinates": {"scheme": "optimal"},
}
WARM_UP = 1


def digits() -> TensorDataset:
    from sklearn.datasets import load_digits

    found = load_digits()
    images = torch.nn.functional.interpolate(
        torch.tensor(found.images[:, None]), 28, mode="bilinear"
    )
    return TensorDataset((images * 255 / 16).to(torch.uint8), torch.tensor(found.target))


def race(args: argparse.Namespace, costs: str, data: TensorDataset) -> dict[str, list[Curve]]:
    """Each turn has draws of its own."""
    options, workers = COSTS[costs] | {"stragglers": PAPER_STRAGGLERS}, world().size - 1

    def train(name: str, turn: int) -> Curve:
        work = Workload(cnn, cross_entropy, data, len(data) // workers * workers, args.seed + turn)
        if name != "DDP":
            return train_bcgc(work, args.steps, **SCHEMES[name], **options)
        if not world().rank:
            print(f"Turn {turn + 1} of {args.repeats}, charged by {costs} ...", flush=True)
        delays = shared(None if world().rank else draws(options, work.seed, args.steps, workers))
        return train_ddp(work, args.steps, delays, options["inject"])

    rivals = {name: functools.partial(train, name) for name in ("DDP", *SCHEMES)}
    return take_turns(rivals, args.repeats)


def main() -> None:
    flags = parser(__doc__, "compare", repeats=2)
    flags.add_argument("--steps", type=int, default=7, help="in each turn")
    args = flags.parse_args()
    folder, rows, warm_up = begin(args), [], min(WARM_UP, args.steps - 1)
    data = shared(digits() if folder else None)
    with gloo_group():
        for costs in COSTS:
            curves = race(args, costs, data)
            for name, own in curves.items() if folder else ():
                seconds, theirs = step_seconds(own, warm_up), step_seconds(curves["DDP"], warm_up)
                row = {"cost of work": costs, "scheme": name}
                row |= {"seconds per step": float(np.median(seconds))}
                row |= {"speed-up over DDP": ratio(theirs, seconds)}
                rows.append(row | {"last loss": f"{own[-1].losses[-1]:.5f}"})
    if folder:
        print(f"\n{world().size - 1} workers, with injected stragglers. Brackets span the turns.\n")
        report(folder, rows)


if __name__ == "__main__":
    main()
