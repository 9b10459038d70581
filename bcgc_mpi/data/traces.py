"""Reads a table of measured times: a row per round, a column per worker."""

from __future__ import annotations

import collections
import dataclasses
import re
from pathlib import Path

import numpy as np

from bcgc_mpi.data.cells import Numbers, holds_dates, is_date, is_missing, is_number, key
from bcgc_mpi.data.grid import Grid, read_grid
from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log

_LABEL = re.compile(
    r"(round|step|iter|iteration|epoch|index|row|run|trial|rank|worker|host|hostname|node|id|no"
    r"|nr|date|datum|day|timestamp|datetime|unnamed: 0|#)([ _](id|no|number|index|name))?\.?"
)


def read_trace(path: Path) -> np.ndarray:
    """Positive times (rounds × workers), with NaN for empty cells."""
    grid = _join_decimal_commas(read_grid(path, _find_start))
    numbers = Numbers(grid)
    columns = []
    for index in range(grid.cells.shape[1]):
        if holds_dates(grid.cells[:, index]) or _LABEL.fullmatch(key(grid.name(index))):
            continue
        times, text = numbers.column(index)
        if index == 0 and grid.cells.shape[1] > 1 and _labels_rounds(grid, times, text):
            log.warning("%s: %s is read as the rounds' labels.", path, grid.name(0))
            continue
        if text.any() and np.isnan(times).all() and grid.names and grid.cells.shape[1] > 1:
            log.warning("%s: %s holds text and no times, and is left out.", path, grid.name(index))
            continue
        for bad, fault in ((text, "is not a number"), (times <= 0, "is not a positive time")):
            if bad.any():
                row = int(bad.argmax())
                raise InputError(
                    f"{grid.place(row, index)}: {str(grid.cells[row, index])!r} {fault}. "
                    "Correct the cell, or leave it empty."
                )
        if not np.isnan(times).all():
            columns.append(times)
    if not columns:
        raise InputError(f"{path} holds no times. Give a row per round and a column per worker.")
    table = np.stack(columns, axis=1)
    return table[~np.isnan(table).all(axis=1)]


def _counts_up(values: np.ndarray) -> bool:
    return len(values) >= 3 and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())


def _labels_rounds(grid: Grid, times: np.ndarray, text: np.ndarray) -> bool:
    unnamed = bool(grid.names) and not grid.names[0]
    return unnamed or bool(text.all() and len(text) > 1) or _counts_up(times)


def _find_start(rows: list[list[str]]) -> tuple[int, bool]:
    widths = collections.Counter(len(row) for row in reversed(rows))
    usual = widths.most_common(1)[0][0]

    def is_data(row: list[str]) -> bool:
        filled = [cell for cell in row if not is_missing(cell)]
        numeric = sum(map(is_number, filled))
        words = len(filled) - numeric - sum(map(is_date, filled))
        return numeric > 0 and (words == 0 or (numeric >= words and len(filled) * 2 > usual))

    first = next((index for index, row in enumerate(rows) if is_data(row)), None)
    if first is None:
        return 0, len(rows) > 1
    numbered = [cell for cell in rows[first] if cell.isdecimal()]
    if len(numbered) >= max(usual - 1, 2) and len(rows) > first + 1:  # A header of worker numbers.
        ranks = np.array(numbered, float)
        fractional = any(is_number(cell) and not cell.isdecimal() for cell in rows[first + 1])
        if (np.diff(ranks) == 1).all() and (ranks[0] == 0 or (ranks[0] == 1 and fractional)):
            return first, True
    above = sum(map(bool, rows[first - 1])) if first else 0
    if above and above >= sum(map(bool, rows[first])) - 1 and len(rows[first - 1]) >= usual:
        return first - 1, True
    return first, False


def _join_decimal_commas(grid: Grid) -> Grid:
    """One column of `1,25` looks like two columns of whole numbers, with no header for them."""
    cells = grid.cells
    if grid.separator != "," or grid.names or cells.shape[1] != 2:
        return grid
    if not np.strings.isdecimal(cells).all():
        return grid
    if not any(len(cell) > 1 and cell.startswith("0") for cell in cells[:, 1].tolist()):
        raise InputError(
            f"{grid.place(0, 0)}: '{cells[0, 0]},{cells[0, 1]}' may be one time with a decimal "
            "comma or two times. Use a decimal point, or add a header with two names."
        )
    return dataclasses.replace(grid, cells=(cells[:, 0] + "." + cells[:, 1])[:, None])
