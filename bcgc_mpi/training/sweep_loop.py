"""The loop of `sweep`, on rank 0: one run of `train` after another, on the same workers."""

from __future__ import annotations

import collections
import contextlib
import itertools
import logging
import time
from collections.abc import Iterator
from pathlib import Path

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import log, read_json
from bcgc_mpi.gradients.layout import Layout
from bcgc_mpi.planning.planner import check_route
from bcgc_mpi.planning.stragglers import trace_path
from bcgc_mpi.runs.folder import FORMAT_VERSION, claimed, run_files
from bcgc_mpi.runs.sweep_results import Entry, write_results
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.master.plans import first_plan, given_stragglers
from bcgc_mpi.training.datasets import Data, load_data
from bcgc_mpi.training.loop import recipe_for, train
from bcgc_mpi.training.settings import Settings
from bcgc_mpi.training.signals import Requests
from bcgc_mpi.training.sweep_settings import Sweep
from bcgc_mpi.user_code import UserCode


def run_sweep(job: Job, sweep: Sweep, requests: Requests) -> None:
    """Make the runs that are not finished yet, and write the results of all.

    Schemes take turns within each seed, so that a machine that drifts favours none of them.
    """
    grid = itertools.product(sweep.seeds, sweep.stragglers, sweep.schemes)
    runs = {}
    for seed, stragglers, scheme in grid:
        settings = sweep.settings(stragglers, scheme, seed)
        runs[Entry(stragglers, scheme, seed, settings.folder.relative_to(sweep.folder))] = settings
    data = load_data(sweep.common)
    _check_plans(runs, sweep.common, data, len(job.workers))
    with claimed(sweep.folder, overwrite=False, resume=True):
        if sweep.common.overwrite:
            for folder in sweep.folder.glob("*/*/seed-*"):
                for path in run_files(folder):
                    path.unlink()
        pending = [entry for entry in runs if not _is_finished(runs[entry], len(job.workers))]
        _warn_of_edits([runs[entry] for entry in runs.keys() - set(pending)])
        sweep.save()
        log.info("%d runs, of which %d are still to make.", len(runs), len(pending))
        started = time.monotonic()
        loaded = sweep.common.seed
        for done, entry in enumerate(pending, 1):
            name = f"{entry.scheme}, seed {entry.seed}, {entry.stragglers}"
            try:
                with _only_warnings():
                    if entry.seed != loaded:  # The seed chooses the test part.
                        data = load_data(runs[entry])
                        loaded = entry.seed
                    summary = train(job, runs[entry], data, requests, in_sweep=True)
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
        log.info("\n%s", write_results(sweep.folder, list(runs), sweep.grid.target_loss))
    log.info("See results.csv and report.html in %s.", sweep.folder)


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


def _warn_of_edits(finished: list[Settings]) -> None:
    """Name each file of the user's that is newer than finished runs which have read it."""
    outdated: collections.Counter[Path] = collections.Counter()
    for run in finished:
        ended = (run.folder / "summary.json").stat().st_mtime
        outdated.update(path for path in _files_of(run) if path.stat().st_mtime > ended)
    for path, count in sorted(outdated.items()):
        log.warning(
            "%s has changed since %d finished runs read it, and their results are kept. If the "
            "change affects them, start again with --overwrite or a new --out.",
            *(path, count),
        )


def _files_of(run: Settings) -> set[Path]:
    """Return the user's files that a run's options name."""
    options = (run.scheme, run.code, run.plan, run.stragglers, run.model, run.data)
    paths = [code.path for value in options if (code := UserCode.named(str(value).strip()))]
    paths += [Path(str(value)).expanduser() for value in (run.plan, run.data) if value]
    if trace := trace_path(run.stragglers):
        paths.append(trace)
    return {path for path in paths if path.is_file()}


@contextlib.contextmanager
def _only_warnings() -> Iterator[None]:
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)
