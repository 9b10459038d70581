"""The solvers' time and memory, each case in a process of its own.

python benchmarks/planner_speed.py
"""

from __future__ import annotations

import multiprocessing
import resource
import time
from typing import Any

from harness.results import new_folder, parser, report
from harness.turns import Spread

from bcgc_mpi.planning import make_plan


def measure(scheme: str, workers: int, parameters: int, repeats: int) -> dict[str, Any]:
    options: dict[str, Any] = {"scheme": scheme}
    if scheme == "deadline":  # The paper's 10^6.5 cycles, at the scale of L = 40,000.
        deadline = 10**6.5 / (50 / workers * 40_000)
        options |= {"stragglers": "shifted-exp:mu=0.1,t0=1", "deadline": deadline}
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        plan = make_plan(workers, parameters, **options)
        seconds.append(time.perf_counter() - started)
    return {
        "scheme": scheme,
        "N": workers,
        "L": f"{parameters:.0e}",
        "seconds": Spread.of(seconds),
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "expected step time": plan.expected_runtime,
    }


def main() -> None:
    flags = parser(__doc__, "planner-speed", repeats=3)
    args = flags.parse_args()
    cases = [("optimal", 20), ("optimal", 100), ("optimal", 1000), ("deadline", 50)]
    work = [(*case, parameters, args.repeats) for case in cases for parameters in (20_000, 10**9)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        report(new_folder(args), pool.starmap(measure, work, chunksize=1))


if __name__ == "__main__":
    main()
