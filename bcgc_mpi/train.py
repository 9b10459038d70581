"""Train a model with block coordinate gradient coding. Rank 0 is the master.

mpirun -n 21 python -m bcgc_mpi.train                # the paper's setting, on digits
bcgc train -n 5 --data table.csv --target price --scheme auto --inject off
bcgc train -n 21 --resume runs/first
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence

from bcgc_mpi.errors import TrainingError
from bcgc_mpi.runtime import process
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.training.ranks import run_on_all_ranks
from bcgc_mpi.training.settings import Settings, read_settings
from bcgc_mpi.training.signals import Requests, Stopped


def _lead(job: Job, settings: Settings, requests: Requests) -> None:
    from bcgc_mpi.training.datasets import load_data
    from bcgc_mpi.training.loop import train

    try:
        train(job, settings, load_data(settings), requests)
    except Stopped as stop:
        raise TrainingError(f"{stop} Go on with --resume {settings.folder}") from None


def main(argv: Sequence[str]) -> int:
    return run_on_all_ranks(argv, functools.partial(read_settings, description=__doc__), _lead)


if __name__ == "__main__":
    process.run_program(main, sys.argv[1:])
