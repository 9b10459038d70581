"""What each column of a timing log is: times, the round, the worker, or something else."""

from __future__ import annotations

import collections
import fnmatch
import re
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.tables.cells import (
    PLACEHOLDERS,
    SUMMARY_LABELS,
    duration,
    holds_dates,
    is_missing,
    key,
    number,
    seconds_in,
)
from bcgc_mpi.files.tables.grid import ROW_NAMES, Grid, listed
from bcgc_mpi.files.tables.marks import Marks
from bcgc_mpi.files.tables.numbers import distinct_of, read_numbers, sample_of


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ROUND = _words("round step iter iteration it epoch batch run trial repeat rep")
_WORKER = _words("rank worker host hostname node nodelist machine gpu device process proc pid")
_LABEL = _words("id no nr number num index idx name global local world row unnamed n list")
_TIME = _words("time times duration elapsed latency runtime walltime took dt delay zeit dauer")
_CLOCK = _words(
    "timestamp unix date datum day datetime ts start started end ended submit at clock utc "
    "created cumulative eta remaining limit timelimit"
)
_OTHER = _words(
    "loss lr learning rate acc accuracy error score norm grad perplexity ppl reward auc f top mem "
    "memory mb gb bytes size samples images tokens throughput speed temperature temp power util "
    "cpus ncpus nodes nnodes count seed code momentum precision recall fps val test"
)
_DERIVED = SUMMARY_LABELS | _words("max min median std slowest fastest")
# Columns whose names do not say that they are alike may differ by this factor.
_ALIKE = 30
# Times that rise so often in a row are a clock's.
_LONGEST_RISE = 6


@dataclass(frozen=True, eq=False)
class Times:
    """A column of numbers, in seconds if it names its unit."""

    index: int
    values: np.ndarray
    #: The first row that holds text.
    text: int | None
    unit: str


def words_of(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+", key(spaced))


def labels(grid: Grid, kind: frozenset[str]) -> list[int]:
    found = []
    for index, name in enumerate(grid.header):
        words_in_name = set(words_of(name)) - _LABEL
        if words_in_name and words_in_name <= kind and not re.search(r"\d", name):
            found.append(index)
    return found


def round_labels(grid: Grid) -> list[int]:
    return labels(grid, _ROUND)


def worker_labels(grid: Grid) -> list[int]:
    """A rank names a worker. A host and a local rank do so together."""
    found = labels(grid, _WORKER)
    whole = [i for i in found if set(words_of(grid.name(i))) - (_LABEL - {"local"}) == {"rank"}]
    return whole[:1] or found


def read_times(grid: Grid, marks: Marks, index: int) -> Times:
    cells = grid.columns[index]
    words = words_of(grid.header[index]) if grid.header else []
    # One letter is as likely a worker's name, and `min` a minimum.
    units = [w for w in words if seconds_in(w) and (len(w) > 1 or (w == "s" and len(words) > 1))]
    named = units[-1] if units and units[-1] not in _CLOCK | {"min"} else ""
    if not any(duration(cell, ".") or duration(cell, ",") for cell in sample_of(cells)):
        reading = read_numbers(grid, marks, index, {})
        return Times(index, reading.values * (seconds_in(named) or 1), reading.text, named)
    distinct, codes = distinct_of(cells)
    mark = marks.of_column(index, distinct)

    def seconds(cell: str) -> float | None:
        if is_missing(cell) or key(cell) in PLACEHOLDERS:
            return np.nan
        if named and (bare := number(cell, mark)) is not None:
            return bare * (seconds_in(named) or 1)
        return duration(cell, mark)

    values = [seconds(cell) for cell in distinct]
    text = np.array([value is None for value in values])[codes]
    first = int(text.argmax()) if text.any() else None
    return Times(index, np.array(values, float)[codes], first, "each cell's own unit")


def named_times(grid: Grid, marks: Marks, names: str) -> list[Times]:
    """Return those of `--times`: names, positions, or patterns such as `time_*`."""
    indices: list[int] = []
    for name in [names] if names in grid.names else filter(str.strip, names.split(",")):
        pattern = key(name).replace("[", "[[]")
        matches = [
            i for i, heading in enumerate(grid.names) if fnmatch.fnmatchcase(key(heading), pattern)
        ]
        indices += matches if matches and "*" in name else [grid.find(name, "--times")]
    if not indices:
        raise InputError(f"--times names no column. {grid.listing()}")
    return [read_times(grid, marks, index) for index in dict.fromkeys(indices)]


def rises(values: np.ndarray) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool((steps >= 0).all() and (steps > 0).sum() >= _LONGEST_RISE)


def _is_counter(values: np.ndarray) -> bool:
    """Whole numbers that go up by one stride. They may dwell on each, and start over."""
    steps = np.diff(values)
    if len(values) < 3 or (values % 1 != 0).any() or len(set(steps[steps > 0])) != 1:
        return False
    if (steps > 0).all():
        return True
    restarts = np.flatnonzero(steps < 0)
    regular = (values[restarts + 1] == values.min()).all() and values[0] == values.min()
    whole_laps = (values[restarts] == values.max()).all()
    return bool(regular and whole_laps and len(set(values)) > 2)


def _is_clock(times: Times) -> bool:
    """Unix time, in seconds or finer."""
    low = np.nanmin(times.values)
    high = np.nanmax(times.values)
    return bool(low > 1e9 and high < 1.01 * low)


def found_times(grid: Grid, marks: Marks) -> list[Times]:
    """Return the one set of columns that can be the workers' times.

    Anything less clear is an error.
    """
    labelling = {*round_labels(grid), *worker_labels(grid)}
    numeric = []
    measured = False
    families: dict[str, list[Times]] = collections.defaultdict(list)
    for index, name in enumerate(grid.names):
        words = set(words_of(name))
        sample = sample_of(grid.columns[index])
        unnamed = bool(grid.header) and index == 0 and grid.header[0] in ("", "#", ROW_NAMES)
        dates = holds_dates(sample) and not any(duration(cell, ".") for cell in sample)
        if index in labelling or (unnamed and len(grid.columns) > 1) or dates:
            continue
        times = read_times(grid, marks, index)
        if np.isnan(times.values).all():
            continue
        numeric.append(name)
        plain = len(words) == 1 and not re.search(r"\d", name)
        if (words & _OTHER and not words & _TIME and not times.unit) or "per" in words - _TIME:
            measured = True
        elif len(grid.columns) == 1 or not (
            words & _CLOCK
            or (grid.header and words and words <= _LABEL and not re.search(r"[1-9]|^n0", name))
            or (plain and words <= _DERIVED)
            or _is_clock(times)
            or ((index == 0 or not grid.header) and _is_counter(times.values))
        ):
            families[re.sub(r"\d+", "#", key(name))].append(times)
    sets = [
        family for family in families.values() if len(grid.columns) == 1 or not _runs_on(family)
    ]
    timed = [
        columns
        for columns in sets
        if columns[0].unit or _TIME & set(words_of(grid.name(columns[0].index)))
    ]
    workers = [
        columns
        for columns in sets
        if columns not in timed
        and len(columns) > 1
        and _WORKER & set(words_of(grid.name(columns[0].index)))
    ]
    rivalled = len(timed) == 1 and _may_be_of_all(
        timed[0], [columns for columns in sets if columns not in timed]
    )
    if len(timed) + len(workers) == 1 and (timed or len(sets) == 1) and not rivalled:
        return (timed or workers)[0]
    rest = sorted((times for columns in sets for times in columns), key=lambda times: times.index)
    # Names such as `alice` and `bob`, or none: each column may be a worker.
    worded = any(_TIME & set(words_of(grid.name(times.index))) for times in rest)
    hosts = not workers or len(workers) == len(sets) or all(len(columns) > 1 for columns in sets)
    free = hosts and not worded and len(timed) in (0, len(sets)) and not measured
    clear = _alike(rest) and (grid.header or not _labels_among(rest)) if rest else False
    if clear and (free or (len(sets) == 1 and len(rest) > 1)):
        return rest
    if not numeric:
        raise InputError(
            f"{grid.path} holds no times. Give a row per round and a column per worker. "
            + grid.listing()
        )
    candidates = [grid.name(times.index) for times in rest] or numeric
    raise InputError(
        f"{grid.path}: it is not clear which columns hold the workers' times. Name them with "
        f"--times COLUMN (or A,B, or 'time_*', or by position). The candidates are: "
        f"{listed(candidates)}."
    )


def _may_be_of_all(timed: list[Times], others: list[list[Times]]) -> bool:
    """Whether one column of times may be the whole round's, and other columns its workers'."""
    if len(timed) > 1:
        return False
    if any(len(family) > 1 and _alike([*family, *timed]) for family in others):
        return True
    columns = [times.values for family in others for times in family]
    if len(columns) < 2:
        return False
    # A round lasts little longer than its slowest worker, and as long as its phases together.
    usual = np.nanmedian(timed[0].values)
    slowest = np.nanmedian(np.fmax.reduce(columns))
    together = np.nanmedian(np.nansum(columns, axis=0))
    return bool(slowest <= usual < (slowest + together) / 2)


def _runs_on(family: list[Times]) -> bool:
    return all(rises(times.values) for times in family)


def _labels_among(columns: list[Times]) -> bool:
    """One clock gives every worker's time the same precision."""
    whole = [
        np.mean(times.values[np.isfinite(times.values)] % 1 == 0)
        for times in columns
        if np.isfinite(times.values).any()
    ]
    return (
        len(columns[0].values) > _LONGEST_RISE and max(whole, default=0) == 1 and min(whole) < 0.5
    )


def _alike(columns: list[Times]) -> bool:
    medians = [abs(np.nanmedian(times.values)) for times in columns]
    trend = any(rises(times.values) or rises(-times.values) for times in columns)
    return len(columns) == 1 or (max(medians) <= _ALIKE * min(medians) and not trend)
