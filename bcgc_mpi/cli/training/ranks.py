"""How `train` and `sweep` run on all ranks: rank 0 leads, and the workers serve each run."""

from __future__ import annotations

import argparse
import contextlib
import gc
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from bcgc_mpi.cli.flags import run
from bcgc_mpi.cli.launcher.listening import add_listening_flags, listening_variables
from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.cli.training.signals import Requests, ignore_signals
from bcgc_mpi.cli.training.sweep_settings import Sweep
from bcgc_mpi.cluster import process
from bcgc_mpi.cluster.host.environment import give_way_if_crowded, has_company, is_guest, launched
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.notices import log

Flags = TypeVar("Flags", Settings, Sweep)


@contextlib.contextmanager
def _importing() -> Iterator[None]:
    """Collecting garbage among torch's new objects finds none, and costs a fifth of start-up."""
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


def run_on_all_ranks(
    argv: Sequence[str],
    read: Callable[[Sequence[str]], Flags],
    lead: Callable[[Job, Flags, Requests], None],
    may_listen: bool = False,
) -> int:
    """Return this rank's exit status. Rank 0 alone calls `read` on the flags, and then `lead`."""

    def check(flags: Sequence[str]) -> None:
        read(flags)

    rank = launched()[1]
    if may_listen:
        argv = _without_listening_flags(argv, make_key=rank == 0)
    if not has_company() or {"-h", "--help", "--version"} & set(argv):
        status = run(check, argv) if rank == 0 else 0
        if status or rank:
            return status
    if not is_guest():
        ignore_signals()
    # NumPy's threads would only compete with torch's, and starting them takes time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    job = process.start()
    if not job.is_master:
        _serve(job)
        return 0

    def begin(flags: Sequence[str]) -> None:
        requests = Requests()
        settings = read(flags)
        if count := len(job.workers):
            log.info("Starting %d workers. Each loads PyTorch, which takes a while.", count)
        job.announce(settings.injects)
        with _importing():
            import torch._dynamo  # noqa: F401  The optimizer would load it.

            import bcgc_mpi.cli.training.loop  # noqa: F401

        lead(job, settings, requests)

    if status := run(begin, argv):
        job.fail(status)
    return status


def _without_listening_flags(argv: Sequence[str], make_key: bool) -> list[str]:
    """Under a bare mpirun, do with them what `bcgc` would have done."""
    parser = argparse.ArgumentParser("bcgc train", add_help=False, allow_abbrev=False)
    add_listening_flags(parser)
    args, others = parser.parse_known_args(argv)
    os.environ.update(listening_variables(args, make_key))
    return others


def _serve(job: Job) -> None:
    """Take part in each run that rank 0 announces. Waiting for another ends with the job."""
    injects = job.announcement()  # The flags are good, so it is worth loading torch.
    if injects and not job.is_guest:
        give_way_if_crowded()
    with _importing():
        from bcgc_mpi.cli.training.models import work

    while True:
        recipe, is_last = job.announcement()
        work(recipe)
        gc.collect()  # A run's objects refer to each other, and hold its tensors.
        if is_last:
            return
