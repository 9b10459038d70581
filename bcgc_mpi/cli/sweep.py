"""Train once for each scheme, seed and straggler model, in one launch, and compare the runs.

bcgc sweep --workers 8 --schemes optimal,single-block,uncoded --seeds 3 --out runs/first
bcgc sweep --workers 8 --schemes optimal,erasurehead,mine.py:choose+mine.py:matrix --approximate
bcgc sweep --workers 8 --resume runs/first
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from bcgc_mpi.cli.training.ranks import run_on_all_ranks
from bcgc_mpi.cli.training.signals import Requests
from bcgc_mpi.cli.training.sweep_settings import Sweep, read_sweep
from bcgc_mpi.cluster.job import Job


def _lead(job: Job, sweep: Sweep, requests: Requests) -> None:
    from bcgc_mpi.cli.training.sweep_loop import run_sweep

    run_sweep(job, sweep, requests)


def main(argv: Sequence[str]) -> int:
    return run_on_all_ranks(argv, functools.partial(read_sweep, description=__doc__), _lead)
