"""The scheduler's own CPU time, on simulated workers with 64 samples each and a slowness of
0.1 + Exp(1) that is drawn anew in each step. A pass's fixed cost is that of 4 samples.

    python benchmarks/scheduler_speed.py
"""

from __future__ import annotations

import functools
import time

import numpy as np
from harness.results import new_folder, parser, report
from harness.turns import Spread, ratio, take_turns

from bcgc_mpi.balanced.scheduling.simulator import simulate_steps

SHARE, OVERHEAD, WARM_UP = 64, 4, 3


def simulate(workers: int, steps: int, seed: int, turn: int) -> tuple[float, float]:
    """The CPU seconds of a step, and how much of the limit's speed the steps keep."""
    slowness = 0.1 + np.random.default_rng([seed, turn]).exponential(1, (steps, workers))
    table, began = slowness.tolist(), {}

    def duration(step: int, worker: int, samples: int, start: float) -> float:
        if step not in began:
            began[step] = time.process_time()
        return table[step][worker] * (samples + OVERHEAD) / (SHARE + OVERHEAD)

    rows = SHARE * workers
    times = simulate_steps(duration, steps, [[(0, rows)]] * workers, rows, SHARE)
    cpu = (time.process_time() - began[WARM_UP]) / (steps - WARM_UP)
    return cpu, float(np.sum(workers / (1 / slowness[WARM_UP:]).sum(axis=1)) / sum(times[WARM_UP:]))


def main() -> None:
    flags = parser(__doc__, "scheduler", repeats=3)
    flags.add_argument("--workers", type=int, nargs="+", default=[64, 256, 1024])
    flags.add_argument("--steps", type=int, default=13)
    args = flags.parse_args()
    folder = new_folder(args)
    rivals = {str(n): functools.partial(simulate, n, args.steps, args.seed) for n in args.workers}
    found = {int(n): np.array(own).T for n, own in take_turns(rivals, args.repeats).items()}
    first = found[args.workers[0]][0] / args.workers[0]
    rows = [
        {"workers": workers, "CPU per step, s": float(np.median(cpu))}
        | {f"per worker, over that at {args.workers[0]}": ratio(cpu / workers, first)}
        | {"share of the limit's speed": Spread.of(kept)}
        for workers, (cpu, kept) in found.items()
    ]
    report(folder, rows)


if __name__ == "__main__":
    main()
