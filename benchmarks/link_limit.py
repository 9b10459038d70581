"""Simulated: where the master's single link becomes the limit. Nothing is timed.

    python benchmarks/link_limit.py

The median worker takes 0.25 s for its 128 samples. DDP is modelled as the slowest worker plus a
ring all-reduce (2·(N−1)/N model sizes and 2·log₂N latencies) that overlaps nothing.
"""

from __future__ import annotations

import math

from common import new_folder, parser, report

from bcgc_mpi.planning import Costs, make_plan

UNIT = 0.25 / (100 + 1000 * math.log(2))
STRAGGLERS = f"shifted-exp:mu={1e-3 / UNIT},t0={100 * UNIT}"
AUTO = {"scheme": "auto", "split": "samples", "code": "repetition"}
LATENCY, OVERHEAD = 50e-6, 0.05


def main() -> None:
    flags = parser(__doc__, "link-limit")
    flags.add_argument("--gigabits", type=float, default=10)
    args = flags.parse_args()
    bandwidth, rows = args.gigabits * 1e9 / 8, []
    for workers in (20, 100, 1000):
        slowest = make_plan(workers, 1, scheme="uncoded", stragglers=STRAGGLERS).expected_runtime
        costs = Costs(
            pass_overhead=OVERHEAD, latency=LATENCY, bandwidth=bandwidth, batch_size=128 * workers
        )
        row: dict[str, object] = {"N": workers}
        for parameters in (10**4, 10**5, 10**6, 10**7, 10**8):
            plan = make_plan(workers, parameters, stragglers=STRAGGLERS, costs=costs, **AUTO)
            ring = 8 * parameters * (1 - 1 / workers) / bandwidth + 2 * math.log2(workers) * LATENCY
            speed_up = (slowest * (1 + OVERHEAD) + ring) / plan.expected_runtime
            row[f"L={parameters:.0e}"] = f"{speed_up:.2f}× ({len(plan.blocks)})"
        rows.append(row)
    print("auto's speed-up over DDP, and its number of blocks")
    report(new_folder(args), rows)


if __name__ == "__main__":
    main()
