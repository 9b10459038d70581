"""Runs the benchmarks, and writes results.json and index.html to a new folder.

python benchmarks/suite.py                        the quick set, in a few minutes
python benchmarks/suite.py --full                 all of them
python benchmarks/suite.py weather relay          just these; --list names them
python benchmarks/suite.py --hostfile hosts.txt   on those hosts
python benchmarks/suite.py --resume DIR           go on after an interruption
python benchmarks/suite.py --compare DIR DIR      two results side by side
"""

from __future__ import annotations

import argparse
import base64
import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from harness.catalogue import (
    BENCHMARKS,
    FASHION_MNIST,
    LAMBDA_TRACE,
    ROOT,
    Benchmark,
    Place,
    Run,
    images,
    lambda_trace,
    traces,
)
from harness.page import write_page
from harness.results import FORMAT_VERSION, about, free_folder

from bcgc_mpi import InputError
from bcgc_mpi.cli.flags import Parser, run
from bcgc_mpi.cli.launcher.command import add_launch_flags, placement_of
from bcgc_mpi.cluster.mpi.transport import vendor
from bcgc_mpi.errors import suggestion
from bcgc_mpi.files.text import read_json
from bcgc_mpi.files.writing import write_json

HERE = Path(__file__).resolve().parent
Record = dict[str, Any]


def parser() -> Parser:
    flags = Parser("", __doc__)
    flags.prog, add = "benchmarks/suite.py", flags.add_argument
    add("names", nargs="*", metavar="NAME")
    add("--full", action="store_true", help="every benchmark, at its full length")
    add("--list", action="store_true", help="name the benchmarks, and run none")
    add("--out", type=Path, metavar="DIR", help="a new folder (default: results/suite-NUMBER)")
    add("--seed", type=int, default=0)
    add("--data", type=Path, default=FASHION_MNIST, metavar="DIR", help="Fashion-MNIST, as IDX")
    add("--traces", type=Path, metavar="DIR", help="CSV files of measured step times")
    add("--timeout", type=float, default=3600, metavar="SECONDS", help="for each benchmark")
    add("--resume", type=Path, metavar="DIR", help="run what that suite has not done yet")
    add("--compare", type=Path, nargs=2, metavar="DIR", help="or their results.json")
    add_launch_flags(flags, supervised=False)
    add("-n", type=int, metavar="RANKS", help="the most to start (default: the slots, if any)")
    return flags


def main(argv: Sequence[str]) -> int:
    args = parser().parse_args(argv)
    for name in set(args.names) - set(BENCHMARKS):
        raise InputError(f"There is no benchmark {name}.{suggestion(name, BENCHMARKS)} See --list.")
    if args.list:
        for name, one in BENCHMARKS.items():
            print(f"{name:<18}{'quick' if one.quick else '':<7}{one.shows}")
        return 0
    if args.compare:
        sides = {
            f"{side}: {path}": read(path) for side, path in zip("AB", args.compare, strict=True)
        }
        write_page(page := free_folder(args.out, "comparison") / "index.html", sides)
        print(f"The page is {page}.")
        return 0
    results = about(args.seed) | {"arguments": list(argv), "benchmarks": {}}
    if folder := args.resume:
        now, results = results["versions"], read(folder)
        for name in [name for name in now if name != "platform"]:
            if (before := results["versions"].get(name)) != now[name]:
                raise InputError(
                    f"{folder} was begun with {name} {before}, and this is {now[name]}, so their "
                    "figures would not belong together. Start a new suite."
                )
        args = parser().parse_args(results["arguments"])
    place = place_of(args)
    return run_all(args, place, folder or free_folder(args.out, "suite"), results)


def read(path: Path) -> Record:
    results = read_json(path / "results.json" if path.is_dir() else path, FORMAT_VERSION)
    if "benchmarks" not in results:
        raise InputError(f"{path} holds no results of the suite. Name the folder that it wrote.")
    return results


def place_of(args: argparse.Namespace) -> Place:
    placement = placement_of(args)
    slots = args.n or sum(placement.hosts.values()) or int(os.environ.get("SLURM_NTASKS", "0"))
    folder = args.traces and args.traces.resolve()
    return Place(slots or None, placement.spans_hosts, args.data.resolve(), folder)


def run_all(args: argparse.Namespace, place: Place, folder: Path, results: Record) -> int:
    names = args.names or [name for name, one in BENCHMARKS.items() if args.full or one.quick]
    found = results["benchmarks"]
    write_json(folder / "results.json", results)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for name in [name for name in names if found.get(name, {}).get("status") != "done"]:
            benchmark = BENCHMARKS[name]
            print(f"{name}: {benchmark.shows}", flush=True)
            own = attempt(benchmark, args, place, (folder / name).resolve())
            found[name] = {"kind": benchmark.kind, "shows": benchmark.shows} | own
            if own["status"] != "done":
                print(f"{name}: {own['status']}: {own['reason']}.\n", flush=True)
            write_json(folder / "results.json", results)
    except KeyboardInterrupt:
        print(f"Interrupted. Go on with --resume {folder}", file=sys.stderr)
        return 130
    finally:
        write_page(folder / "index.html", {folder.name: results})
    print(f"The results are in {folder / 'results.json'}, and the page is {folder / 'index.html'}.")
    return any(own["status"] == "failed" for own in found.values())


def attempt(benchmark: Benchmark, args: argparse.Namespace, place: Place, out: Path) -> Record:
    size = benchmark.full if args.full else benchmark.quick or benchmark.full
    reasons = [need(place) for need in benchmark.needs]
    if size.ranks and place.slots and place.slots < benchmark.least_ranks:
        reasons.append(f"it needs {benchmark.least_ranks} ranks, and there are {place.slots}")
    if reason := next(filter(None, reasons), None):
        return {"status": "skipped", "reason": reason}
    shutil.rmtree(out, ignore_errors=True)  # What an interruption has left.
    command = [*launcher(benchmark, size, args, place), str(HERE / benchmark.script)]
    command += [*size.flags.split(), f"--seed={args.seed}", f"--out={out}"]
    command += [f"--data={place.data}"] * (images in benchmark.needs)
    command += [f"--traces={place.traces}"] * (traces in benchmark.needs)
    if place.traces and lambda_trace in benchmark.needs:
        command.append(f"--trace={place.traces / LAMBDA_TRACE}")
    started = time.monotonic()
    if reason := failure_of(command, args.timeout):
        return {"status": "failed", "reason": f"`{shlex.join(command)}` {reason}"}
    pictures = {one.name: base64.b64encode(one.read_bytes()).decode() for one in out.glob("*.png")}
    return read_json(out / "result.json", FORMAT_VERSION) | {
        "status": "done",
        "command": shlex.join(command),
        "arguments": f"{benchmark.script} {size.flags}".strip(),
        "seconds": round(time.monotonic() - started),
        "pictures": pictures,
    }


def launcher(benchmark: Benchmark, size: Run, args: argparse.Namespace, place: Place) -> list[str]:
    ranks = ["-n", str(min(size.ranks, place.slots or size.ranks))]
    if benchmark.links is not None:
        python = sys.executable if vendor()[0] == "Open MPI" else ROOT / ".venv-openmpi/bin/python"
        return [str(python), str(HERE / "namespaces.py"), *ranks, *benchmark.links.split()]
    if not size.ranks:
        return [sys.executable]
    if not (args.interface or args.hostfile or place.spans_hosts):
        args.interface = "lo"
    given = {
        name: getattr(args, name) for name in ("hostfile", "interface", "mpirun", "mpirun_flags")
    }
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value]
    return [sys.executable, "-m", "bcgc_mpi", "run", *ranks, *flags, *["--no-ulfm"] * args.no_ulfm]


def failure_of(command: list[str], timeout: float) -> str | None:
    variables = {"TORCH_CPP_LOG_LEVEL": "ERROR"} | dict(os.environ)
    # Signals are put off, since an exception in the middle of Popen would leave the job running.
    early: list[int] = []
    put_off = (signal.SIGINT, signal.SIGTERM)
    handlers = {one: signal.signal(one, lambda number, _: early.append(number)) for one in put_off}
    with subprocess.Popen(
        command, env=variables, stdin=subprocess.DEVNULL, start_new_session=True
    ) as job:
        try:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            if early:
                signal.raise_signal(early[0])
            return f"ended with status {job.returncode}" if job.wait(timeout) else None
        except subprocess.TimeoutExpired:
            return f"took over {timeout:g} s; raise --timeout"
        finally:
            while job.poll() is None:  # A launcher that is just starting may miss a signal.
                os.killpg(job.pid, signal.SIGTERM)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    job.wait(3)


if __name__ == "__main__":
    sys.exit(run(main, sys.argv[1:]))
