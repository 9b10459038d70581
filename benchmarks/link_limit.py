"""Simulated: where the links become the limit. Nothing is timed.

    python benchmarks/link_limit.py

The median worker takes 0.25 s for its 128 samples. DDP is modelled as the slowest worker plus an
all-reduce (2·(N−1)/N model sizes and 2·log₂N latencies) for each of 8 layers. Both sides send while
they compute.
"""

from __future__ import annotations

import math

from harness.results import new_folder, parser, report

from bcgc_mpi.planning import Costs, make_plan
from bcgc_mpi.planning.balanced import ddp_time, route_taken

UNIT = 0.25 / (100 + 1000 * math.log(2))
STRAGGLERS = f"shifted-exp:mu={1e-3 / UNIT},t0={100 * UNIT}"
LATENCY, OVERHEAD = 50e-6, 0.05


def main() -> None:
    flags = parser(__doc__, "link-limit")
    flags.add_argument("--gigabits", type=float, default=10)
    args = flags.parse_args()
    bandwidth, rows = args.gigabits * 1e9 / 8, []
    for workers in (20, 100, 1000):
        slowest = make_plan(workers, 1, scheme="uncoded", stragglers=STRAGGLERS).expected_runtime
        costs = Costs(pass_overhead=OVERHEAD, latency=LATENCY, bandwidth=bandwidth)
        row: dict[str, object] = {"N": workers}
        for parameters in (10**power for power in range(5, 10)):
            plan = make_plan(workers, parameters, scheme="auto", stragglers=STRAGGLERS, costs=costs)
            speed_up = ddp_time(plan, slowest, costs) / plan.expected_runtime
            row[f"L={parameters:.0e}"] = f"{speed_up:.2f} {route_taken(plan, costs, 'auto')[1]}"
        rows.append(row)
    print("auto's speed-up over DDP, and its route")
    report(new_folder(args), rows)


if __name__ == "__main__":
    main()
