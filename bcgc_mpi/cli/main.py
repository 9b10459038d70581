"""Block coordinate gradient coding over MPI.

    bcgc train -n 21 [flags]       train a model; starts mpirun itself
    bcgc sweep --workers 8 [flags] train for several schemes and seeds, and compare
    bcgc run --workers 8 SCRIPT    run your own script, with 8 workers
    bcgc join HOST:PORT [SCRIPT]   add this machine to a running job
    bcgc status RUN_DIR [--watch]  show a run's workers, and where the time goes
    bcgc plan [flags]              compute a plan, and say whether it would help
    bcgc predict RUN_DIR FILE      apply a trained model to new rows
    bcgc report RUN_DIR...         write an HTML page about runs
    bcgc doctor                    say which MPI is in use, and try it

Each command has its own --help.
"""

from __future__ import annotations

import argparse
import importlib
import itertools
import os
import shlex
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from bcgc_mpi.cli import sweep, train
from bcgc_mpi.cli.flags import Parser, run
from bcgc_mpi.cli.launcher.command import add_launch_flags
from bcgc_mpi.cli.launcher.installation import find_installation
from bcgc_mpi.cli.launcher.listening import add_listening_flags
from bcgc_mpi.cli.launcher.supervise import supervise
from bcgc_mpi.cli.training.settings import Settings, parser_for_train, read_settings
from bcgc_mpi.cli.training.sweep_settings import Sweep, parser_for_sweep, read_sweep
from bcgc_mpi.cluster.host.environment import in_slurm_shell, launched
from bcgc_mpi.errors import InputError
from bcgc_mpi.library.recording.provenance import LEFT_OUT

_MODULES = {
    "join": "launcher.join",
    "status": "status",
    "plan": "plan",
    "predict": "predict",
    "report": "report.command",
    "doctor": "launcher.doctor",
}


def _launch(args: argparse.Namespace, program: list[str], recorded: list[str]) -> int:
    """`recorded` are the arguments of `bcgc` that a run folder may keep."""
    _, rank, size = launched()
    if size > 1:
        time.sleep(2 * bool(rank))  # Let rank 0 speak before a failure ends it.
        if rank:
            return 2
        raise InputError("bcgc starts mpirun itself. Under mpirun or srun, use python instead.")
    if in_slurm_shell():
        # The shell's step holds the allocation, and its process manager is not the job's.
        os.environ.setdefault("SLURM_OVERLAP", "1")
        for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_"))]:
            del os.environ[name]
    return supervise(find_installation(args.mpirun), args, program, _without_secrets(recorded))


def _without_secrets(arguments: list[str]) -> str:
    """--mpirun-flags is how a variable reaches the ranks, so it may hold a token."""
    kept = []
    for before, word in itertools.pairwise(["", *arguments]):
        if word.startswith("--mpirun-flags="):
            kept.append(f"--mpirun-flags={LEFT_OUT}")
        else:
            kept.append(LEFT_OUT if before == "--mpirun-flags" else word)
    return shlex.join(["bcgc", *kept])


def _launch_training(
    command: str, parser: Parser, read: Callable[[list[str]], Settings | Sweep], argv: Sequence[str]
) -> int:
    """Check the flags of `train` or `sweep` here, and start it on all ranks."""
    add_launch_flags(parser)
    parser.parse_args(argv)
    launching = Parser(command, None)
    add_launch_flags(launching)
    if command == "train":
        add_listening_flags(launching)
    args, flags = launching.parse_known_args(argv)
    folder = read(flags).folder
    program = ["-m", f"bcgc_mpi.{command}", *flags]
    if args.max_restarts:  # A restart must find the first attempt's folder.
        program += [f"--out={folder}"]
    return _launch(args, program, [command, *argv])


def _run(argv: Sequence[str]) -> int:
    parser = Parser("run", "Run a Python script on every rank, under the right mpirun.")
    add_launch_flags(parser)
    add_listening_flags(parser)
    parser.add_argument("script", metavar="SCRIPT")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, metavar="...", help="its arguments")
    args = parser.parse_args(argv)
    if not Path(args.script).is_file():
        raise InputError(f"There is no script {args.script}. Check the path.")
    program = ["-m", "bcgc_mpi.run", args.script, *args.arguments]
    ours = argv[: len(argv) - len(args.arguments)]
    return _launch(args, program, ["run", *ours, *[LEFT_OUT] * bool(args.arguments)])


def _dispatch(argv: Sequence[str]) -> int | None:
    parser = Parser("", __doc__)
    parser.add_argument("command", choices=["train", "sweep", "run", *_MODULES])
    command = parser.parse_args(argv[:1]).command
    if command in _MODULES:
        return importlib.import_module(f"bcgc_mpi.cli.{_MODULES[command]}").main(argv[1:])
    if command == "train":
        return _launch_training(command, parser_for_train(train.__doc__), read_settings, argv[1:])
    if command == "sweep":
        return _launch_training(command, parser_for_sweep(sweep.__doc__), read_sweep, argv[1:])
    return _run(argv[1:])


def main() -> int:
    return run(_dispatch, sys.argv[1:])
