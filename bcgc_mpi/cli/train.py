"""Train a model with block coordinate gradient coding. Rank 0 is the master.

mpirun -n 21 python -m bcgc_mpi.train                # the paper's setting, on digits
bcgc train -n 5 --data table.csv --target price --scheme auto --inject off
bcgc train -n 21 --resume runs/first
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from bcgc_mpi.cli.training.ranks import run_on_all_ranks
from bcgc_mpi.cli.training.settings import Settings, read_settings
from bcgc_mpi.cli.training.signals import Requests, Stopped
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.errors import TrainingError


def _lead(job: Job, settings: Settings, requests: Requests) -> None:
    from bcgc_mpi.cli.training.datasets import load_data
    from bcgc_mpi.cli.training.loop import train

    try:
        train(job, settings, load_data(settings), requests)
    except Stopped as stop:
        raise TrainingError(f"{stop} Go on with --resume {settings.folder}") from None


def main(argv: Sequence[str]) -> int:
    return run_on_all_ranks(
        argv, functools.partial(read_settings, description=__doc__), _lead, may_listen=True
    )
