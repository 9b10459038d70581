"""What the default run costs: the time to its first step, and the CPU time of a step.

    git worktree add ../release 27621f0
    python benchmarks/first_run.py --beside ../release
    taskset -c 0 python benchmarks/first_run.py

Each checkout runs `mpirun -n 21 python -m bcgc_mpi.train` in turn, in this environment and with
its bytecode compiled. CPU time is that of every process, from the first step's line to the last's.
"""

from __future__ import annotations

import compileall
import functools
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from harness.results import new_folder, parser, report
from harness.turns import Spread, take_turns

from bcgc_mpi.cli.launcher.installation import find_installation
from bcgc_mpi.files.text import read_json

HERE = Path(__file__).resolve().parents[1]


def cpu_seconds(launcher: int) -> float:
    return sum(sum(one.cpu_times()[:2]) for one in psutil.Process(launcher).children(True))


def measure(checkout: Path, out: Path, flags: list[str]) -> dict[str, float]:
    mpi = find_installation()
    needed = ["--oversubscribe", "--allow-run-as-root"] * mpi.open_mpi
    command = ["timeout", "600", str(mpi.mpirun), *needed, "-n", "21"]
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
        "step, s": summary["mean_step_seconds"],
        "measured over predicted": summary["mean_step_seconds"] / summary["mean_predicted_seconds"],
        "test accuracy": summary["test_accuracy"],
    }


def main() -> None:
    flags = parser(__doc__, "first-run", repeats=3)
    flags.add_argument("--beside", type=Path, help="another checkout, to take turns with")
    flags.add_argument("--steps", type=int, default=60)
    args = flags.parse_args()
    folder, own = new_folder(args), [f"--seed={args.seed}", f"--steps={args.steps}"]
    checkouts = {"this": HERE} | ({"beside": args.beside.resolve()} if args.beside else {})
    for checkout in checkouts.values():
        compileall.compile_dir(checkout / "bcgc_mpi", quiet=1)

    def turn_of(name: str, turn: int) -> dict[str, float]:
        return measure(checkouts[name], folder / f"{name}-{turn + 1}", own)

    runs = take_turns({name: functools.partial(turn_of, name) for name in checkouts}, args.repeats)
    figures = {name: np.array([list(run.values()) for run in runs[name]]) for name in runs}
    if args.beside:
        figures["this over that"] = figures["this"] / figures["beside"]
    rows = [
        {"checkout": name} | dict(zip(runs["this"][0], map(Spread.of, table.T), strict=True))
        for name, table in figures.items()
    ]
    report(folder, rows)


if __name__ == "__main__":
    main()
