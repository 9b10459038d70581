"""The time and memory to load a table of 12 columns, beside `pandas.read_csv`.

pip install pandas && python benchmarks/large_table.py

Ours is the whole way to scaled, encoded training and test tensors. Each load has a new process.
"""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness.results import new_folder, parser, report
from harness.turns import ratio, take_turns

BLOCK = 100_000


def write(path: Path, rows: int, missing: float) -> None:
    rng = np.random.default_rng(0)
    for start in range(0, rows, BLOCK):
        numbers = rng.normal(size=(BLOCK, 10)).round(4)
        frame = pd.DataFrame(numbers, columns=[f"x{number}" for number in range(10)])
        frame["city"] = [f"city {int(abs(value) * 3)}" for value in numbers[:, 1]]
        frame = frame.mask(rng.random(frame.shape) < missing)
        frame["label"] = np.where(numbers[:, 0] > 0, "b", "a")
        frame.to_csv(path, index=False, header=not start, mode="a")


def measure(path: Path, ours: bool) -> tuple[float, int]:
    """The seconds, and the growth of the peak memory in MB."""
    import bcgc_mpi.cli.training.tables  # noqa: F401
    from bcgc_mpi.cli.training.datasets import load_data
    from bcgc_mpi.cli.training.settings import Settings

    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    load_data(Settings(data=str(path), target="label")) if ours else pd.read_csv(path)
    seconds = time.perf_counter() - started
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024


def main() -> None:
    args, table = parser(__doc__, "large-table").parse_args(), []
    with (
        tempfile.TemporaryDirectory() as scratch,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for rows, missing, repeats in ((10**6, 0, 6), (10**6, 0.05, 6), (10**7, 0.05, 2)):
            pool.apply(write, (path := Path(scratch, f"{rows}-{missing}.csv"), rows, missing))
            rivals = {
                "ours": lambda _, path=path: pool.apply(measure, (path, True)),
                "pandas": lambda _, path=path: pool.apply(measure, (path, False)),
            }
            ours, theirs = map(np.array, take_turns(rivals, repeats).values())
            table.append(
                {
                    "rows": rows,
                    "cells missing": f"{missing:.0%}",
                    "file, MB": round(path.stat().st_size / 1e6),
                    "ours, s": ours[:, 0].mean(),
                    "pandas, s": theirs[:, 0].mean(),
                    "ratio": ratio(ours[:, 0], theirs[:, 0]),
                    "ours, MB": ours[:, 1].max(),
                    "pandas, MB": theirs[:, 1].max(),
                }
            )
    report(new_folder(args), table)


if __name__ == "__main__":
    main()
