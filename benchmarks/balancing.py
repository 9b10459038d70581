"""The default options against DistributedDataParallel, in six kinds of weather, on one machine.

    bcgc run -n 17 benchmarks/balancing.py --weather paper changing mixed stalls even times.csv

A weather is a name or a file of measured times. An even share is 96 samples, and a pass over n
samples sleeps for n + 8 units.
"""

from __future__ import annotations

import numpy as np
import torch
from common import new_folder, parser, ratio, report
from peer import Workload, gloo_group, shared, train_bcgc, train_ddp, weight_gap, world
from torch import nn
from torch.utils.data import TensorDataset
from weather import NAMES, SleepingLoss, Weather, clocked, tick

SHARE, OVERHEAD, WARM_UP = 96, 8, 5


def build() -> nn.Module:
    return clocked(nn.Sequential(nn.Linear(32, 64), nn.Tanh(), nn.Linear(64, 10)))


def main() -> None:
    flags = parser(__doc__, "balancing")
    flags.add_argument("--weather", nargs="+", default=NAMES)
    flags.add_argument("--steps", type=int, default=65)
    args = flags.parse_args()
    rank, workers, rows = world().rank, world().size - 1, []
    folder = None if rank else new_folder(args)
    torch.manual_seed(0)
    data = TensorDataset(torch.randn(20_000, 32), torch.randint(10, (20_000,)))
    with gloo_group():
        for name in args.weather:
            weather = shared(None if rank else Weather.named(name, workers, args.steps, args.seed))
            loss = SleepingLoss(weather, rank - 1, SHARE, OVERHEAD)
            work = Workload(build, loss, data, SHARE * workers, args.seed, before=tick)
            theirs = train_ddp(work, args.steps)
            ours = train_bcgc(work, args.steps)
            if folder:
                ddp, own = theirs.seconds[WARM_UP:], ours.seconds[WARM_UP:]
                rows.append(
                    {
                        "weather": name,
                        "DDP, s": float(np.mean(ddp)),
                        "ours, s": float(np.mean(own)),
                        "speed-up": ratio(ddp, own),
                        "limit": sum(ddp) / sum(weather.limits(args.steps)[WARM_UP:]),
                        "gap in the weights": weight_gap(ours, theirs),
                    }
                )
                print(rows[-1], flush=True)
    if folder:
        report(folder, rows)


if __name__ == "__main__":
    main()
