"""Where a table starts, and whether its first row is a header."""

from __future__ import annotations

import collections
import re
from collections.abc import Collection

from bcgc_mpi.files.tables.cells import (
    PLACEHOLDERS,
    duration,
    is_comment,
    is_date,
    is_missing,
    is_number,
    key,
    split_unit,
)

Rows = list[list[str]]


def _is_value(cell: str) -> bool:
    return is_number(split_unit(cell)[0]) or is_date(cell) or duration(cell, ".") is not None


def _is_measured(cell: str) -> bool:
    return _is_value(cell) and not cell.isdecimal()


def _counts_up(cells: list[str]) -> bool:
    """As the names 0, 1, 2 or 2019, 2020 do."""
    numbers = [int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,6}", cell)]
    return len(numbers) > 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def table_start(rows: Rows, expected: Collection[str], headed: bool) -> tuple[int, bool]:
    """Return the first well-filled row that has an expected name, or else the first full one.

    `headed` is the answer where the cells do not tell.
    """
    usual = collections.Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    positions = {str(position + 1) for position in range(usual)}
    wanted = {key(name) for name in expected} - positions - {""}
    filled = [sum(map(bool, row)) for row in rows]
    most = max(count for count, row in zip(filled, rows, strict=True) if len(row) == usual)
    wide = [i for i, count in enumerate(filled) if count * 2 > most or count >= max(most - 1, 2)]
    named = [i for i in wide[:20] if not wanted.isdisjoint(map(key, rows[i]))]
    full = [i for i in named or wide if filled[i] >= most - 1 and not rows[i][0].startswith("# ")]
    complete = [i for i in full if len(rows[i]) >= usual]
    start = (full if named else complete or full or wide)[0] if full else (named or wide)[0]
    if named:
        return start, True
    if (data := _is_data(rows[start], rows[start + 1 :])) is None:
        return start, headed
    while (
        data and start and len(rows[start - 1]) == usual and _is_data(rows[start - 1], rows[start:])
    ):
        start -= 1  # A first row with missing cells.
    return start, not data


def _is_data(first: list[str], others: Rows) -> bool | None:
    """A header has words above numbers. A row of data is like the rows below it."""
    values = recurring = 0
    for index, cell in enumerate(first):
        if is_missing(cell) or key(cell) in PLACEHOLDERS:
            continue
        below = [row[index] for row in others[:30] if index < len(row)]
        below = [
            cells for cells in below if not is_missing(cells) and key(cells) not in PLACEHOLDERS
        ]
        if _is_value(cell):
            values += 1
        elif cell in below:
            recurring += 1
        elif sum(map(_is_value, below)) * 2 > len(below):
            return False
    if values >= max(len(first) - 1, 3) and _counts_up(first) and first[0] in ("", "0"):
        return False
    return True if values or recurring * 2 >= len(first) else None


def trace_start(rows: Rows) -> tuple[int, bool]:
    """Return the first row of times, or the header above it."""
    usual = collections.Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]

    def is_times(index: int) -> bool:
        row = rows[index]
        filled = [cell for cell in row if not is_missing(cell)]
        times = sum(is_number(cell) or duration(cell, ".") is not None for cell in filled)
        if not times or is_comment(row[0]):
            return False
        may_be_header = index == 0 and not any(map(_is_measured, filled))
        if all(map(_is_value, filled)) or (times * 2 > usual and not may_be_header):
            return True
        return len(filled) * 2 > usual and _is_data(row, rows[index + 1 :]) is not False

    first = next(filter(is_times, range(len(rows))), None)
    if first is None:
        return 0, len(rows) > 1
    numbered = [cell for cell in rows[first] if cell.isdecimal()]
    measured = any(map(_is_measured, rows[first]))
    if (
        len(numbered) >= max(usual - 1, 2)
        and not measured
        and _counts_up(numbered)
        and rows[first + 1 :]
    ):
        fractional = any(map(_is_measured, rows[first + 1]))
        if numbered[0] == "0" or (numbered[0] == "1" and fractional):  # The workers' numbers.
            return first, True
    if first and _is_header_of(rows[first - 1], rows[first:], usual):
        return first - 1, True
    return first, False


def _is_header_of(above: list[str], rows: Rows, usual: int) -> bool:
    """Return whether the row above some times names their columns, and is no title.

    `usual` is the commonest number of cells in a row.
    """
    names = sum(map(bool, above))
    # A separator may end each row of data, and not the header.
    width = usual - all(len(row) < usual or not row[usual - 1] for row in rows)
    if len(above) < width or not names or names < sum(map(bool, rows[0])) - 1:
        return False
    # A spreadsheet fills a title's row up with separators.
    is_filled_up = names == 1 < width and bool(above[0])
    # Where blanks separate the cells, each word of a title is one.
    is_too_long = names > max(map(len, rows))
    # Whole numbers may be steps or ranks, which only a header could tell.
    columns = zip(*(row[:width] for row in rows if len(row) >= width), strict=True)
    holds_only_times = all(any(map(_is_measured, column)) for column in columns)
    return not (holds_only_times and (is_filled_up or is_too_long))
