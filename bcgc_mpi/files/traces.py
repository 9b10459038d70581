"""Reads measured times, however they are laid out, as a row per round and a column per worker."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import timings
from bcgc_mpi.files.limits import MOST_BYTES, fitting
from bcgc_mpi.files.tables.cells import SUMMARY_LABELS, holds_dates, is_number, key
from bcgc_mpi.files.tables.grid import Grid, listed, read_grid
from bcgc_mpi.files.tables.header import trace_start
from bcgc_mpi.files.tables.marks import Marks
from bcgc_mpi.files.tables.numbers import distinct_of
from bcgc_mpi.files.text import read_bytes
from bcgc_mpi.notices import log

# Up to so many first rounds are a warm-up, if they take so many times as long as any later one.
_MOST_WARM_UP = 5
_WARM_UP = 1.25
# A row's label is in one of the first so many columns.
_LABEL_COLUMNS = 4
# As in `Loss: 2.0` or `seconds = 6.1`.
_LABELLED = re.compile(r"[^\W\d]\s?[:=]\s?[-+.]?\d")


@np.errstate(over="ignore", invalid="ignore")  # A time may be infinite.
def read_trace(
    path: Path,
    times: str | None = None,
    decimal: str | None = None,
    no_header: bool = False,
    encoding: str | None = None,
) -> np.ndarray:
    """Positive times (rounds × workers), with NaN for empty cells. It says what it has read."""
    with fitting(path):
        if path.is_dir():
            table, source = _from_run(path)
        else:
            with _unless_a_printed_log(path):
                table, source = _from_table(path, times, decimal, no_header, encoding)
    table = table[~np.isnan(table).all(axis=1)][:, ~np.isnan(table).all(axis=0)]
    if not table.size:
        raise InputError(f"{path} holds no times. Give a row per round and a column per worker.")
    rounds, workers = table.shape
    found = f"{workers} workers × {rounds} rounds" if workers > 1 else f"a pool of {rounds} times"
    if empty := int(np.isnan(table).sum()):
        found += f", with {empty} missing"
    if endless := int(np.isinf(table).sum()):
        found += f", with {endless} infinite (a worker that never answered)"
    log.warning("%s: %s, from %s. The median is %.4g.", path, found, source, np.nanmedian(table))
    return table


@contextlib.contextmanager
def _unless_a_printed_log(path: Path) -> Iterator[None]:
    """What a program has printed often reads as a table. Where it does not, say what it is."""
    try:
        yield
    except InputError as error:
        if not path.is_file():
            raise
        with path.open("rb") as file:
            lines = file.read(1 << 16).decode(errors="replace").splitlines()[:200]
        labelled = [line for line in lines if len(_LABELLED.findall(line[:500])) > 1]
        if len(labelled) * 2 <= len(lines):
            raise
        raise InputError(
            f"{path} looks like a printed log, with lines such as {labelled[0][:80]!r}, and not "
            "like a table. Make one of it: keep only such lines, and of each the round, the worker "
            f"and the time, under the header step,rank,seconds. (As a table: {error})"
        ) from None


def _without_summaries(grid: Grid) -> Grid:
    """A log may have a row of totals after each round, in the place of a worker's name."""
    for index in range(min(len(grid.columns) - 1, _LABEL_COLUMNS)):
        if all(
            map(is_number, grid.columns[index][:1].to_pylist())
        ) and index not in timings.worker_labels(grid):
            continue
        cells, codes = distinct_of(grid.columns[index])
        rows = np.array([key(cell).rstrip(":") in SUMMARY_LABELS for cell in cells])[codes]
        if rows.any() and not rows.all():
            grid = grid.without(rows, f"a summary such as {grid.cell(int(rows.argmax()), index)!r}")
    return grid


def _from_table(
    path: Path, names: str | None, decimal: str | None, no_header: bool, encoding: str | None
) -> tuple[np.ndarray, str]:
    def find_start(rows: list[list[str]]) -> tuple[int, bool]:
        start, headed = trace_start(rows)
        return start, headed and not no_header

    grid = _join_decimal_commas(
        _without_summaries(read_grid(path, find_start, encoding).tidied()), decimal
    )
    keys = [key(name) for name in grid.header]
    if jobs := [index for index, name in enumerate(keys) if name in ("jobid", "jobidraw")]:
        grid = _completed_jobs(grid, jobs[0], keys)
        names = names or next((name for name in ("elapsed", "elapsedraw") if name in keys), None)
    marks = Marks(grid, decimal)
    columns = timings.named_times(grid, marks, names) if names else timings.found_times(grid, marks)
    for times in columns:
        _refuse(grid, times, times.text, "is not a number")
    used = {times.index for times in columns}
    workers = [index for index in timings.worker_labels(grid) if index not in used]
    rounds = [index for index in timings.round_labels(grid) if index not in used]
    table = np.stack([times.values for times in columns], axis=1)
    layout = ""
    if len(columns) == 1 and (workers or rounds):
        table = _pivoted(grid, columns[0], workers, rounds)
        layout = f" by {listed([grid.name(index) for index in rounds + workers])}"
        if not names and len(grid.columns) > 1 and all(map(timings.rises, table.T)):
            raise InputError(
                f"{path}: {grid.name(columns[0].index)} only rises, as a clock does. Log each "
                "round's own time, or if these are such, name the column with --times."
            )
    elif workers and not rounds and _codes(grid, workers).max() + 1 == len(table):
        table = table.T
        layout = " with a row per worker"
    for times in columns:  # After the layout, which may say why a time is 0.
        if (marked := times.values == -1).any():
            raise InputError(
                f"{grid.place(int(marked.argmax()), times.index)}: -1 looks like a worker that "
                "never answered. Write inf for that. An empty cell would count as a usual time."
            )
        bad = times.values <= 0
        _refuse(grid, times, int(bad.argmax()) if bad.any() else None, "is not a positive time")
    if not jobs:
        table = _without_warm_up(path, table)
    units = sorted({times.unit for times in columns} - {""})
    unit = f"converted to seconds from {listed(units)}" if units else "in the file's own unit"
    if units and all(timings.seconds_in(unit) == 1 for unit in units):
        unit = "in seconds"
    source = f"{listed([grid.name(times.index) for times in columns], 8)}{layout}, {unit}"
    known = used | {*workers, *rounds} if layout else used
    if others := [name for index, name in enumerate(grid.names) if index not in known]:
        source += f" (left out: {listed(others, 8)})"
    return table, source


def _refuse(grid: Grid, times: timings.Times, row: int | None, fault: str) -> None:
    if row is not None:
        raise InputError(
            f"{grid.place(row, times.index)}: {grid.cell(row, times.index)[:60]!r} {fault}. "
            "Correct the cell, or leave it empty."
        )


def _without_warm_up(path: Path, table: np.ndarray) -> np.ndarray:
    """The first rounds compile and fill caches. All are slow in them, and none straggles."""
    table = table[~np.isnan(table).all(axis=1)]
    usual = np.nanmedian(table, axis=1) if table.size else table
    for count in range(min(_MOST_WARM_UP, len(table) // 5), 0, -1):
        if np.inf > usual[:count].max() >= usual[:count].min() > _WARM_UP * usual[count:].max():
            rows = "row is" if count == 1 else f"{count} rows are"
            slower = usual[:count].min() / np.median(usual[count:])
            log.warning(
                "%s: the first %s left out as warm-up, at %.3g times the usual time.",
                path,
                rows,
                slower,
            )
            return table[count:]
    return table


def _codes(grid: Grid, indices: list[int], ordered: bool = False) -> np.ndarray:
    """Numbers the rows' labels as they first appear, or if `ordered` as in node2, node10."""
    joint = np.zeros(len(grid.lines), int)
    for index in indices:
        cells, codes = distinct_of(grid.columns[index])
        names = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), key(cell)) for cell in cells]
        codes = np.unique(names, return_inverse=True)[1][codes]
        joint = np.unique(joint * len(cells) + codes, return_inverse=True)[1]
    if ordered:
        return joint
    return np.argsort(np.argsort(np.unique(joint, return_index=True)[1]))[joint]


def _occurrences(codes: np.ndarray) -> np.ndarray:
    """Return how many earlier rows have the same code."""
    order = np.argsort(codes, kind="stable")
    counts = np.empty(len(codes), int)
    counts[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return counts


def _pivoted(grid: Grid, times: timings.Times, workers: list[int], rounds: list[int]) -> np.ndarray:
    """From a row per time. Whichever label is lacking is given by the order of the rows."""
    filled = ~np.isnan(times.values)
    if not filled.any():
        return times.values[:, None]
    grid = grid.rows(filled)
    values = times.values[filled]
    row = _codes(grid, rounds)
    column = _codes(grid, workers, ordered=True)
    repeats = _occurrences(row * len(row) + column)
    if repeats.any() and rounds:
        _check_one_kind(grid, {times.index, *workers, *rounds})
    if not workers:
        column = repeats
    elif repeats.any():
        row = np.unique(repeats * len(row) + row, return_inverse=True)[1]
    shape = (row.max() + 1, column.max() + 1)
    if shape[0] == 1 or shape[0] * shape[1] > 2 * len(values):  # Too few are side by side.
        return values[:, None]
    table = np.full(shape, np.nan)
    table[row, column] = values
    return table


def _check_one_kind(grid: Grid, known: set[int]) -> None:
    """Rows that share a round and a worker may be its phases, such as forward and backward."""
    for index in sorted(set(range(len(grid.columns))) - known):
        cells = grid.columns[index].unique()[:1000].to_pylist()
        recurring = 1 < len(cells) <= len(grid.lines) / 2
        if recurring and not holds_dates(cells) and not any(map(is_number, cells)):
            raise InputError(
                f"{grid.path}: a round has several rows, which differ in {grid.name(index)} "
                f"({listed(cells, 5)}). Keep the rows of one kind, or if these name the workers, "
                "call that column worker."
            )


def _completed_jobs(grid: Grid, job: int, keys: list[str]) -> Grid:
    """`sacct` lists each job and then its steps. The steps count only if there is one job."""
    names = grid.columns[job]
    steps = pc.match_substring_regex(names, r"\.\d+$").to_numpy()
    parts = pc.match_substring(names, ".").to_numpy()
    kept = steps if steps.any() and (~parts).sum() <= 1 else ~parts
    grid = grid.without(~kept & kept.any(), "a row that repeats part of another")
    if "state" in keys:
        states = pc.utf8_upper(grid.columns[keys.index("state")])
        grid = grid.without(pc.not_equal(states, "COMPLETED").to_numpy(), "a job not completed")
    if "jobname" in keys and len(kinds := grid.columns[keys.index("jobname")].unique()) > 1:
        log.warning(
            "%s pools jobs of several names (%s). For one kind, use sacct --name.",
            grid.path,
            listed(kinds.to_pylist(), 5),
        )
    return grid


def _join_decimal_commas(grid: Grid, decimal: str | None) -> Grid:
    """One column of `1,25` looks like two columns of whole numbers, with no header for them."""
    if grid.separator != "," or grid.header or len(grid.columns) != 2 or decimal == ".":
        return grid
    if not all(pc.all(pc.ascii_is_decimal(cells)).as_py() for cells in grid.columns):
        return grid
    if not (decimal or pc.any(pc.match_substring_regex(grid.columns[1], r"^0.")).as_py()):
        raise InputError(
            f"{grid.place(0, 0)}: '{grid.cell(0, 0)},{grid.cell(0, 1)}' may be one time with a "
            "decimal comma or two times. Pass --decimal , or --decimal ."
        )
    joined = pc.binary_join_element_wise(*grid.columns, ",")
    return dataclasses.replace(grid, columns=[joined], separator=";")


def _from_run(folder: Path) -> tuple[np.ndarray, str]:
    source = "each worker's time for an even share of the batch, in seconds"
    rounds = _by_rank(folder / "steps.jsonl", "worker_seconds")
    if not rounds and (folder / "timeline.jsonl").exists():
        rounds = _by_rank(folder / "timeline.jsonl", "seconds_per_sample")[-1:]
        source = "each worker's mean seconds per sample, as this run has not kept its steps' times"
    ranks = sorted({rank for times in rounds for rank in times})
    table = np.array([[times.get(rank, np.nan) for rank in ranks] for times in rounds])
    if np.isnan(table).any():
        source += (
            ". A worker that gave no result in a step counts as that step's slowest, which is only "
            "a lower bound"
        )
    return table.reshape(len(rounds), len(ranks)), source


def _by_rank(path: Path, name: str) -> list[dict[int, float]]:
    found = []
    for line in read_bytes(path, MOST_BYTES).splitlines():
        try:
            times = {int(rank): float(time) for rank, time in json.loads(line)[name].items()}
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            continue  # A line without them, or one that a running job has half written.
        if times := {rank: time for rank, time in times.items() if time > 0}:
            found.append(times)
    return found
