"""The time and memory to load a table, against its number of rows.

python benchmarks/large_table.py
"""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import new_folder, parser, report


def write(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        print(*(f"x{number}" for number in range(10)), "city", "label", sep=",", file=file)
        for _ in range(rows // 1000):
            for row in rng.normal(size=(1000, 10)).round(4).tolist():
                print(*row, f"city {int(abs(row[1]) * 3)}", "ab"[row[0] > 0], sep=",", file=file)


def measure(path: Path) -> dict[str, Any]:
    from bcgc_mpi.training.datasets import load_data
    from bcgc_mpi.training.settings import Settings

    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    data = load_data(Settings(data=str(path), target="label"))
    return {
        "rows": len(data.train) + len(data.test),
        "file, MB": round(path.stat().st_size / 1e6),
        "seconds": time.perf_counter() - started,
        "peak growth, MB": (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024,
    }


def main() -> None:
    args = parser(__doc__, "large-table").parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        paths = {rows: Path(scratch, f"{rows}.csv") for rows in (250_000, 500_000, 1_000_000)}
        for rows, path in paths.items():
            write(path, rows)
        report(new_folder(args), pool.map(measure, paths.values(), chunksize=1))


if __name__ == "__main__":
    main()
