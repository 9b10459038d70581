"""Races balanced steps, the paper's plan and DistributedDataParallel: `make compare`.

    bcgc run -n 13 benchmarks/compare.py

A CNN learns scikit-learn's handwritten digits, enlarged to 28×28. All three meet the same injected
stragglers, the paper's, under two ways of charging for work.
"""

from __future__ import annotations

import numpy as np
import torch
from against_ddp import cnn, draws
from common import new_folder, parser, ratio, report
from peer import Curve, Workload, cross_entropy, gloo_group, shared, train_bcgc, train_ddp, world
from torch.utils.data import TensorDataset

from bcgc_mpi.options import PAPER_STRAGGLERS

COSTS = {
    "the paper's model": {"inject": "paper", "pass_seconds": 0.3},
    "real CPU time × 20": {"inject": "measured", "slowdown": 20},
}
SCHEMES = {"balanced": "balanced", "the paper's plan": "optimal"}


def digits() -> TensorDataset:
    from sklearn.datasets import load_digits

    found = load_digits()
    images = torch.nn.functional.interpolate(
        torch.tensor(found.images[:, None]), 28, mode="bilinear"
    )
    return TensorDataset((images * 255 / 16).to(torch.uint8), torch.tensor(found.target))


def row(costs: str, name: str, curve: Curve, theirs: Curve) -> dict[str, object]:
    return {
        "cost of work": costs,
        "scheme": name,
        "seconds per step": round(float(np.mean(curve.seconds)), 3),
        "speed-up over DDP": "1" if curve is theirs else ratio(theirs.seconds, curve.seconds),
        "last loss": f"{curve.losses[-1]:.5f}",
    }


def main() -> None:
    flags = parser(__doc__, "compare")
    flags.add_argument("--steps", type=int, default=15)
    flags.set_defaults(stragglers=PAPER_STRAGGLERS)
    args = flags.parse_args()
    is_master, workers = world().rank == 0, world().size - 1
    folder, data = new_folder(args) if is_master else None, shared(digits() if is_master else None)
    work = Workload(cnn, cross_entropy, data, len(data) // workers * workers, args.seed)
    rows = []
    with gloo_group():
        for costs, injected in COSTS.items():
            options, args.inject = injected | {"stragglers": args.stragglers}, injected["inject"]
            delays = shared(draws(args, options, workers) if is_master else None)
            curves = {}
            for name in ("DDP", *SCHEMES):
                if is_master:
                    print(f"{args.steps} steps of {name}, charged by {costs} ...", flush=True)
                curves[name] = (
                    train_bcgc(work, args.steps, scheme=SCHEMES[name], **options)
                    if name in SCHEMES
                    else train_ddp(work, args.steps, delays, args.inject)
                )
            rows += [row(costs, *one, curves["DDP"]) for one in curves.items() if is_master]
    if folder:
        print(f"\n{workers} workers, with injected stragglers. Brackets hold a 95% interval.\n")
        report(folder, rows)


if __name__ == "__main__":
    main()
