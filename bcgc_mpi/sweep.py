"""Train once for each scheme, seed and straggler model, in one launch, and compare the runs.

bcgc sweep --workers 8 --schemes optimal,single-block,uncoded --seeds 3 --out runs/first
bcgc sweep --workers 8 --schemes optimal,erasurehead,mine.py:choose+mine.py:matrix --approximate
bcgc sweep --workers 8 --resume runs/first
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence

from bcgc_mpi.runtime import process
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.training.ranks import run_on_all_ranks
from bcgc_mpi.training.signals import Requests
from bcgc_mpi.training.sweep_settings import Sweep, read_sweep


def _lead(job: Job, sweep: Sweep, requests: Requests) -> None:
    from bcgc_mpi.training.sweep_loop import run_sweep

    run_sweep(job, sweep, requests)


def main(argv: Sequence[str]) -> int:
    return run_on_all_ranks(argv, functools.partial(read_sweep, description=__doc__), _lead)


if __name__ == "__main__":
    process.run_program(main, sys.argv[1:])
