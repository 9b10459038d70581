"""A seeded campaign of real faults, under both MPIs, with every gradient checked.

    python benchmarks/campaign.py --faults 1000
    python benchmarks/campaign.py --seeds 17      # repeat one job

It uses the two venvs of `make test`. A seed draws a job: its MPI, its sessions, and their faults
(harness/episode.py). Every other pair of seeds puts each rank in a network namespace, which
takes root. Every third job has guests that come and go instead (harness/visits.py).
The same seed gives the same faults, though not the same timing.
"""

from __future__ import annotations

import collections
import contextlib
import itertools
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import psutil
from harness import visits
from harness.episode import FAST, WORKERS, draw
from harness.namespaces import hosts, launcher
from harness.results import new_folder, parser, report

import bcgc_mpi

ROOT = Path(__file__).resolve().parents[1]
VENVS = {"mpich": ".venv", "openmpi": ".venv-openmpi"}
PATIENCE, TOLERANCE = 75, 1e-5
Record = dict[str, Any]


def processes(mark: str) -> list[psutil.Process]:
    every = psutil.process_iter(["environ"])
    return [one for one in every if (one.info["environ"] or {}).get("CAMPAIGN_JOB") == mark]


def launch(seed: int, folder: Path) -> tuple[int | None, float]:
    """The exit status, or None after a hang or with a process left over; and when it ended."""
    episode, mark = draw(seed), f"{os.getpid()}-{seed}"
    python, status = str(ROOT / VENVS[episode.mpi] / "bin" / "python"), None
    with hosts([FAST] * (WORKERS + 1 if episode.networked else 1)) as prefix:
        command = launcher(prefix, WORKERS + 1, folder, python, episode.mpi == "openmpi")
        if not episode.networked:
            command = ["ip", "netns", "exec", f"{prefix}1", python, "-m", "bcgc_mpi", "run"]
            command += ["-n", str(WORKERS + 1), "--interface", "lo"]
        variables = {"CAMPAIGN_JOB": mark, "CAMPAIGN_SWITCH": f"{prefix}0", "PYTHONPATH": str(ROOT)}
        variables["UCX_NET_DEVICES"] = "net0" if episode.networked else "lo"
        with (folder / "output.txt").open("w") as output:
            job = subprocess.Popen(
                [*command, str(ROOT / "benchmarks/harness/episode.py"), str(seed)],
                cwd=folder,
                env=os.environ | variables | {"OMP_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                status = job.wait(PATIENCE)
            ended = time.monotonic()
            while status is not None and processes(mark) and time.monotonic() < ended + 10:
                time.sleep(0.1)
        finally:
            for process in processes(mark):
                status = None
                with contextlib.suppress(psutil.Error):
                    process.kill()
            job.wait()
    return status, ended


def is_fatal(fault: Record, mpi: str) -> bool:
    before_mpi = fault["moment"] == "start" and fault["struck"].startswith("0.")
    return fault["kind"] == "kill" and (mpi == "mpich" or not fault["rank"] or before_mpi)


def failure(log: list[Record], status: int | None, fatal: bool, folder: Path) -> str | None:
    errors = [one["error"] for one in log if "error" in one]
    if max(errors, default=0) > TOLERANCE:
        return f"a gradient is off by {max(errors):.2g}"
    if status is None:
        return "it hangs, or leaves a process"
    if bool(status) != fatal or not (fatal or any("finished" in one for one in log)):
        return f"it ends with status {status}"
    if promised := [one["saved"] for one in log if "saved" in one]:
        totals = {one["saving"]: one["total"] for one in log if "saving" in one}
        saved = bcgc_mpi.load_checkpoint(folder / "checkpoints")
        total = saved and sum(float(one.double().sum()) for one in saved["model"].values())
        if not saved or saved["step"] < promised[-1] or abs(total - totals[saved["step"]]) > 1e-6:
            return f"the checkpoint of step {promised[-1]} is lost"
    return None


def play(seed: int, folder: Path) -> tuple[list[Record], list[float], str | None]:
    """The faults that struck, each gradient's error, and what went wrong."""
    folder.mkdir()
    (folder / "log.jsonl").touch()
    if seed % 3 == 2:
        return play_with_guests(seed, folder)
    episode, (status, ended) = draw(seed), launch(seed, folder.resolve())
    log = [json.loads(line) for line in (folder / "log.jsonl").read_text().splitlines()]
    delays = {one["delayed"]: one["seconds"] for one in log if "delayed" in one}
    faults = [one | {"mpi": episode.mpi} for one in log if "struck" in one]
    for fault in faults:
        fault["way"] = episode.sessions[int(fault["struck"].partition(".")[0])][0]
        fault["delay"] = delays.get(fault["struck"], 0.0)
    fatal = [fault for fault in faults if is_fatal(fault, episode.mpi)]
    for fault in fatal:
        fault |= {"kind": "kill that ends the job", "delay": ended - fault["at"]}
    errors = [one["error"] for one in log if "error" in one]
    return faults, errors, failure(log, status, bool(fatal), folder)


def play_with_guests(seed: int, folder: Path) -> tuple[list[Record], list[float], str | None]:
    mpi = draw(seed).mpi
    variables = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    faults, status = visits.play(
        seed, folder.resolve(), str(ROOT / VENVS[mpi] / "bin/python"), variables
    )
    log = visits.read_log(folder)
    errors = [step["error"] for step in log if "error" in step]
    return [fault | {"mpi": mpi} for fault in faults], errors, failure(log, status, False, folder)


def by(field: str, faults: list[Record]) -> list[Record]:
    delays = collections.defaultdict(list)
    for fault in faults:
        delays[fault[field]].append(fault["delay"])
    return [
        {field: name, "faults": len(own)}
        | {"median delay, s": round(statistics.median(own), 2), "worst, s": round(max(own), 2)}
        for name, own in sorted(delays.items())
    ]


def main() -> int:
    flags = parser(__doc__, "campaign")
    flags.add_argument("--faults", type=int, default=1000, help="go on until so many have struck")
    flags.add_argument("--seeds", type=int, nargs="+", help="just these jobs")
    args = flags.parse_args()
    folder, faults, errors, failed = new_folder(args), [], [], []
    for number, seed in enumerate(args.seeds or itertools.count(args.seed)):
        if not args.seeds and len(faults) >= args.faults:
            break
        started = time.monotonic()
        struck, own, wrong = play(seed, folder / f"{number}-seed-{seed}")
        faults, errors, failed = faults + struck, errors + own, failed + [seed] * bool(wrong)
        verdict = f"FAILED: {wrong}" if wrong else "passed"
        seconds = time.monotonic() - started
        print(f"seed {seed}: {len(struck)} faults in {seconds:.0f} s, {verdict}", flush=True)
    for field in ("kind", "moment", "way", "mpi") if faults else ():
        report(folder, by(field, faults), field)
    worst = max(errors, default=0.0)
    totals = {"faults": len(faults), "gradients": len(errors), "worst error": worst}
    report(folder, [totals | {"failed jobs": len(failed)}], "totals")
    print(f"{len(faults)} faults, {len(errors)} gradients, worst error {worst:.1g}")
    if failed:
        print(f"Failed: --seeds {' '.join(map(str, failed))}. Their output is in {folder}.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
