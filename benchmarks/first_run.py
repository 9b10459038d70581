"""What the default run costs: the time to its first step, and the CPU time of a step.

    git worktree add ../release fe0a067
    python benchmarks/first_run.py --beside ../release
    taskset -c 0 python benchmarks/first_run.py

Each checkout runs `mpirun -n 21 python -m bcgc_mpi.train` in turn, in this environment and with
its bytecode compiled. CPU time is that of every process, from the first step's line to the last's.
"""

from __future__ import annotations

import compileall
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from common import new_folder, parser, report

from bcgc_mpi.files import read_json

HERE = Path(__file__).resolve().parents[1]


def cpu_seconds(launcher: int) -> float:
    return sum(sum(one.cpu_times()[:2]) for one in psutil.Process(launcher).children(True))


def measure(checkout: Path, out: Path, flags: list[str]) -> dict[str, float]:
    command = ["timeout", "600", str(Path(sys.prefix, "bin", "mpirun")), "-n", "21"]
    command += [sys.executable, "-m", "bcgc_mpi.train", "--out", str(out.resolve()), *flags]
    variables, marks = os.environ | {"PYTHONPATH": str(checkout)}, []
    started = time.monotonic()
    with subprocess.Popen(
        command, cwd=checkout, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as job:
        for line in job.stdout:
            if (step := re.match(rb"step +(\d+)/(\d+)", line)) and (
                not marks or step[1] == step[2]
            ):
                marks.append((int(step[1]), time.monotonic() - started, cpu_seconds(job.pid)))
    if job.returncode:
        raise SystemExit(f"error: the run in {checkout} failed. Start it by hand to see why.")
    (first, seconds, before), (last, _, after) = marks
    summary = read_json(out / "summary.json", 1)
    return {
        "to the first step, s": seconds,
        "CPU per step, s": (after - before) / (last - first),
        "measured over predicted": summary["mean_step_seconds"] / summary["mean_predicted_seconds"],
        "test accuracy": summary["test_accuracy"],
    }


def spread(values: np.ndarray) -> str:
    return f"{np.median(values):.4g} ({values.min():.4g}–{values.max():.4g})"


def main() -> None:
    flags = parser(__doc__, "first-run")
    flags.add_argument("--beside", type=Path, help="another checkout, to take turns with")
    flags.add_argument("--repeats", type=int, default=3)
    flags.add_argument("--steps", type=int, default=60)
    args = flags.parse_args()
    folder, own = new_folder(args), [f"--seed={args.seed}", f"--steps={args.steps}"]
    checkouts = {"this": HERE} | ({"beside": args.beside.resolve()} if args.beside else {})
    for checkout in checkouts.values():
        compileall.compile_dir(checkout / "bcgc_mpi", quiet=1)
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in checkouts}
    for repeat in range(args.repeats):
        for name, checkout in checkouts.items():
            runs[name].append(measure(checkout, folder / f"{name}-{repeat + 1}", own))
    figures = {name: np.array([list(run.values()) for run in runs[name]]) for name in runs}
    if args.beside:
        figures["this over that"] = figures["this"] / figures["beside"]
    rows = [
        {"checkout": name} | dict(zip(runs["this"][0], map(spread, table.T), strict=True))
        for name, table in figures.items()
    ]
    report(folder, rows)


if __name__ == "__main__":
    main()
