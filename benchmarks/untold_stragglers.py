"""`auto` against stragglers that it is not told of: a loss that sleeps for each sample.

    bcgc run -n 21 benchmarks/untold_stragglers.py

The fixed plans are told the distribution. `auto` runs with default options. The draws follow the
step, which rank 0 passes in a buffer of the model, so all plans meet the same ones.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import torch
from common import new_folder, parser, ratio, report
from peer import Workload, train_coded, world
from torch import nn
from torch.utils.data import TensorDataset

from bcgc_mpi.options import PAPER_STRAGGLERS
from bcgc_mpi.training.models import mlp

PER_WORKER = 64


def main() -> None:
    flags = parser(__doc__, "untold")
    flags.add_argument("--sleep", type=float, default=0.003, help="median seconds per sample")
    flags.add_argument("--steps", type=int, default=70)
    flags.add_argument("--warm-up", type=int, default=40, help="steps left out of the ratios")
    args = flags.parse_args()
    rank, workers, clock = world().rank, world().size - 1, torch.zeros(1, dtype=torch.int64)

    def build() -> nn.Module:
        model = mlp((64,), 10)
        model.register_buffer("step", clock)
        return model

    def loss_fn(model: nn.Module, batch: Any) -> torch.Tensor:
        slowness = 100 + np.random.default_rng([args.seed, int(model.step), rank]).exponential(1000)
        time.sleep(len(batch[0]) * args.sleep * slowness / (100 + 1000 * np.log(2)))
        return nn.functional.cross_entropy(model(batch[0]), batch[1])

    torch.manual_seed(0)
    data = TensorDataset(torch.randn(20_000, 64), torch.randint(10, (20_000,)))
    work = Workload(build, loss_fn, data, PER_WORKER * workers, args.seed)
    told = {"scheme": "optimal", "stragglers": PAPER_STRAGGLERS, "split": "samples"}
    plans: dict[str, dict[str, Any]] = {"uncoded": {"scheme": "uncoded"}}
    for blocks, micro_batch in ((None, 8), (None, 16), (4, 8), (4, 16)):
        name = f"repetition, {blocks or 'any number of'} blocks, micro-batches of {micro_batch}"
        plans[name] = told | {
            "code": "repetition",
            "max_blocks": blocks,
            "micro_batch": micro_batch,
        }
    plans["cyclic, 4 blocks, micro-batches of 8"] = told | {"max_blocks": 4, "micro_batch": 8}
    plans["auto"] = {}
    curves = {
        name: train_coded(work, args.steps, clock.fill_, **own) for name, own in plans.items()
    }
    if rank == 0:
        late = {name: curve.seconds[args.warm_up :] for name, curve in curves.items()}
        best = min((late[name] for name in late if name != "auto"), key=sum)
        rows = [
            {
                "plan": name,
                "seconds per step": float(np.mean(own)),
                "speed-up over uncoded": ratio(late["uncoded"], own),
                "share of the best fixed plan's": ratio(best, own),
                "last plan": curves[name].plan,
            }
            for name, own in late.items()
        ]
        report(new_folder(args), rows)


if __name__ == "__main__":
    main()
