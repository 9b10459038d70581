"""The loop of `sweep`, on rank 0: one run of `train` after another, on the same workers."""

from __future__ import annotations

import contextlib
import gc
import itertools
import logging
import time
from collections.abc import Iterator
from pathlib import Path

from bcgc_mpi.cli.training.datasets import Data, load_data
from bcgc_mpi.cli.training.loop import recipe_for, train
from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.cli.training.signals import Requests
from bcgc_mpi.cli.training.sweep_results import Entry, write_results
from bcgc_mpi.cli.training.sweep_settings import SWEEP_FILE, Sweep
from bcgc_mpi.cli.training.user_files import digests_of, edited_since
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files.run_folder import FORMAT_VERSION, RUN_PATTERNS, claimed, keep_copy, run_files
from bcgc_mpi.files.text import read_json
from bcgc_mpi.library.plans import first_plan, given_stragglers
from bcgc_mpi.notices import log
from bcgc_mpi.passes.layout import Layout
from bcgc_mpi.planning.planner import check_route

_PATTERNS = (
    SWEEP_FILE,
    "results.csv",
    "report.html",
    *(f"*/*/seed-*/{pattern}" for pattern in RUN_PATTERNS),
)
_START_ANEW = "Put it back as it was, or start again with --overwrite or a new --out."


def run_sweep(job: Job, sweep: Sweep, requests: Requests) -> None:
    """Make the runs that are not finished yet, and write the results of all in the folder."""
    runs = _runs_of(sweep)
    every = _runs_of(sweep.whole)
    workers = len(job.workers)
    files = {entry: digests_of(run) for entry, run in runs.items()}
    data = load_data(sweep.common)
    _check_plans(runs, sweep.common, data, workers)
    overwrite = sweep.common.overwrite
    with claimed(sweep.folder, overwrite, not overwrite, _PATTERNS):
        finished = {entry: run for entry, run in every.items() if _is_finished(run, workers)}
        _refuse_edits(list(finished.values()), sweep.common.seed, data)
        pending = [entry for entry in runs if entry not in finished]
        sweep.save()
        log.info("%d runs, of which %d are still to make.", len(finished | runs), len(pending))
        started = time.monotonic()
        loaded = sweep.common.seed
        for done, entry in enumerate(pending, 1):
            name = f"{entry.scheme}, seed {entry.seed}, {entry.stragglers}"
            run = runs[entry]
            if digests_of(run) != files[entry]:
                raise InputError(
                    f"{name}: a file that this run reads has changed since the sweep began. Put it "
                    f"back as it was, and go on with --resume {sweep.folder}"
                )
            if edited_since(run):  # Its checkpoint is of another experiment.
                _set_aside(run)
            try:
                with _only_warnings():
                    if entry.seed != loaded:  # The seed chooses the test part.
                        data = load_data(run)
                        loaded = entry.seed
                    summary = train(job, run, data, requests, in_sweep=True)
                gc.collect()  # A run's objects refer to each other, and hold its tensors.
                _refuse_fewer_workers(job, run)
                if requests.stop:
                    raise TrainingError(f"Stopped by {requests.stop}.")
            except TrainingError as error:
                raise TrainingError(
                    f"{name}: {error} Finished runs are kept: go on with --resume {sweep.folder}"
                ) from None
            left = (time.monotonic() - started) / done * (len(pending) - done)
            log.info(
                f"[{done}/{len(pending)}] {name}: {summary['mean_step_seconds']:.3f} s/step, loss "
                f"{summary['final_loss']:.4f}{', approximate' * summary['approximate']}. "
                f"About {left:.0f} s left."
            )
        entries = [entry for entry in every if entry in finished or entry in runs]
        log.info("\n%s", write_results(sweep.folder, entries, sweep.grid.target_loss))
    log.info("See results.csv and report.html in %s.", sweep.folder)


def _runs_of(sweep: Sweep) -> dict[Entry, Settings]:
    """Schemes take turns within each seed, so that a machine that drifts favours none of them."""
    runs = {}
    for seed, stragglers, scheme in itertools.product(sweep.seeds, sweep.stragglers, sweep.schemes):
        settings = sweep.settings(stragglers, scheme, seed)
        runs[Entry(stragglers, scheme, seed, settings.folder.relative_to(sweep.folder))] = settings
    return runs


def _check_plans(runs: dict[Entry, Settings], common: Settings, data: Data, workers: int) -> None:
    """Find a scheme or a plug-in that cannot work now, and not after hours of other runs."""
    layers = Layout(recipe_for(common, data).build()).layers()
    for entry, settings in runs.items():
        if entry.seed == common.seed:
            plan = first_plan(settings, given_stragglers(settings, workers), workers, layers)
            check_route(settings.route, plan)


def _is_finished(settings: Settings, workers: int) -> bool:
    if not (path := settings.folder / "run.json").exists():
        return False
    if (before := read_json(path, FORMAT_VERSION).get("workers")) != workers:
        raise InputError(
            f"{settings.folder} was run on {before} workers, and this job has {workers}. Resume "
            f"the sweep with --workers {before}."
        )
    return (settings.folder / "summary.json").exists()


def _refuse_edits(finished: list[Settings], seed: int, data: Data) -> None:
    """New runs would be compared with those of another experiment. `data` is that of `seed`."""
    for run in finished:
        record = read_json(run.folder / "run.json", FORMAT_VERSION)
        if edited := edited_since(run):
            by_date = " If only its date is new, set that back with `touch -d 2000-01-01 FILE`."
            raise InputError(
                f"{edited[0]} has changed since {run.folder} read it. {_START_ANEW}"
                + by_date * ("files_sha256" not in record)
            )
        if run.seed == seed and record.get("data_sha256") != data.digest:
            raise InputError(f"The data has changed since {run.folder} read it. {_START_ANEW}")


def _refuse_fewer_workers(job: Job, run: Settings) -> None:
    """A run that has lost a worker for good is none of the sweep's, and no later one would be."""
    if lost := job.absent | job.transport.dead:
        raise TrainingError(
            f"Rank {min(lost)} is lost, so this run had fewer workers than the others. It does not "
            f"count, and is set aside in {_set_aside(run)}."
        )


def _set_aside(run: Settings) -> Path:
    kept = keep_copy(run.folder)
    for path in run_files(run.folder):
        path.unlink()
    return kept


@contextlib.contextmanager
def _only_warnings() -> Iterator[None]:
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)
