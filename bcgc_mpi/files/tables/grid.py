"""From a file to a rectangle of text cells."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcgc_mpi.errors import InputError, suggestion
from bcgc_mpi.files.limits import check_width
from bcgc_mpi.files.tables import sources
from bcgc_mpi.files.tables.cells import SUMMARY_LABELS, is_comment, key
from bcgc_mpi.files.tables.delimited import Body, first_rows, parse, parse_plain
from bcgc_mpi.files.tables.dialect import (
    BLANKS,
    regular,
    separator_of,
    with_stray_quotes_as_text,
    without_ruler,
)
from bcgc_mpi.notices import log

_HEAD_ROWS = 200
ROW_NAMES = "row names"

#: Sees the first rows, and says at which the table starts, and whether that is a header.
FindStart = Callable[[list[list[str]]], tuple[int, bool]]


@dataclass(frozen=True)
class Grid:
    path: Path
    #: A name for each column, which may be empty. There are none if the table has no header.
    header: list[str]
    #: Text without outer spaces.
    columns: list[pa.ChunkedArray]
    #: The line of the file on which each row starts.
    lines: np.ndarray
    #: None where the format has real numbers, which are then spelt with a decimal point.
    separator: str | None = None
    #: The last line has no line ending, as when a file is cut short.
    open_ended: bool = False

    @property
    def names(self) -> list[str]:
        return [self.name(column) for column in range(len(self.columns))]

    def name(self, column: int) -> str:
        return (self.header and self.header[column]) or f"column {column + 1}"

    def cell(self, row: int, column: int) -> str:
        return self.columns[column][row].as_py()

    def place(self, row: int, column: int) -> str:
        unit = "line" if self.separator else "row"
        return f"{self.path}, {unit} {self.lines[row]}, {self.name(column)}"

    def listing(self) -> str:
        return f"Its columns are: {listed(self.names)}."

    def find(self, name: str, role: str) -> int:
        """Return a column by its name in any letter case, or else by its position from 1."""
        names = self.names
        found = [index for index, heading in enumerate(names) if key(heading) == key(name)]
        exact = [index for index in found if names[index] == name.strip()]
        if len(exact) == 1 or len(found) == 1:
            return (exact or found)[0]
        if found:
            raise InputError(f"{self.path} has {len(found)} columns named {name!r}. Rename one.")
        if re.fullmatch(r"[0-9]{1,6}", name.strip()) and 1 <= int(name) <= len(names):
            return int(name) - 1
        hint = suggestion(name, names[:1000]) if self.header else " Name one by its position."
        raise InputError(f"{self.path} has no column {name!r} ({role}). {self.listing()}{hint}")

    def rows(self, kept: np.ndarray) -> Grid:
        if kept.all():
            return self
        if not kept.any():
            raise InputError(f"{self.path} has a header and no rows. Add the data below it.")
        columns = [cells.filter(kept) for cells in self.columns]
        return dataclasses.replace(self, columns=columns, lines=self.lines[kept])

    def equal_to(self, row: list[str]) -> np.ndarray:
        """Return a mask of the rows that hold just these cells."""
        same = np.ones(len(self.lines), bool)
        for cells, cell in zip(self.columns, row, strict=True):
            found = pc.equal(cells, cell) if cell else pc.equal(pc.binary_length(cells), 0)
            if not (same := same & found.to_numpy()).any():
                break
        return same

    def without(self, rows: np.ndarray, reason: str) -> Grid:
        if rows.any():
            numbers = listed([str(line) for line in self.lines[rows][:6]], 5)
            log.warning("%s: left out %d × %s (line %s).", self.path, rows.sum(), reason, numbers)
        return self.rows(~rows)

    def tidied(self) -> Grid:
        """Without its empty rows, and without a last row of totals."""
        grid = self.without(self.equal_to([""] * len(self.columns)), "an empty row")
        label = grid.cell(-1, 0)
        if len(grid.lines) > 1 and key(label).rstrip(":") in SUMMARY_LABELS:
            labelled = pc.equal(grid.columns[0], label).to_numpy()
            if labelled.sum() == 1:
                return grid.without(labelled, f"the row {label!r}")
        return grid


def listed(names: list[str], most: int = 60) -> str:
    return ", ".join(name[:60] for name in names[:most]) + (", …" if len(names) > most else "")


def read_grid(
    path: Path, find_start: FindStart, encoding: str | None = None, mend_quotes: bool = True
) -> Grid:
    raw = sources.unpacked(path)
    if sources.is_workbook(raw):
        grid = _from_text(path, sources.workbook_as_csv(path, raw), ",", find_start, False)
        return dataclasses.replace(grid, separator=None)
    if raw.startswith(b"PAR1") and b"\0" in raw:
        columns = sources.parquet_columns(path, raw)
    elif sources.is_json(raw := sources.utf8(path, raw, encoding)):
        columns = sources.json_columns(path, raw)
    elif (aligned := without_ruler(raw)) is not None:
        return _from_text(path, aligned, "\t", find_start, mend_quotes)
    else:
        return _from_text(path, raw, separator_of(raw), find_start, mend_quotes)
    rows = max(map(len, columns.values()), default=0)
    if not rows:
        raise InputError(f"{path} is empty. Give a table with a row per sample.")
    return Grid(path, list(columns), list(columns.values()), np.arange(rows) + 1)


def _from_text(path: Path, text: bytes, separator: str, find_start: FindStart, mend: bool) -> Grid:
    text, between = regular(text, separator)
    head = list(itertools.islice(first_rows(text, between), _HEAD_ROWS))
    if not head:
        raise InputError(f"{path} is empty. Give a table with a row per line.")
    check_width(path, max(len(row.cells) for row in head))
    rows = _with_whole_header([row.cells for row in head], separator)
    start, headed = find_start(rows)
    header = rows[start] if headed else []
    least = max((index + 1 for index, name in enumerate(header) if name), default=len(rows[start]))
    usual = _usual_width(rows[start + headed :] or rows[start:])
    width = max(usual, least) if headed else least
    offset = head[start].stop if headed else head[start].start
    line = text.count(b"\n", 0, offset) + 1
    body = parse_plain(text, offset, between, line, width)
    body = body or _body(path, text[offset:], between, line, (width, least), mend)
    header = (header + [""] * width)[:width] if headed else []
    grid = Grid(path, header, body.columns, body.lines, separator, text[-1:] not in b"\n")
    if not len(grid.lines):
        raise InputError(f"{path} has a header and no rows. Add the data below it.")
    if above := [row for row in rows[:start] if not is_comment(row[0])]:
        first = next(filter(None, above[0]))[:40]
        log.warning("%s: left out %d × a line above the table (%r).", path, len(above), first)
    grid = _without_blank_lines(grid, text)
    if headed:
        grid = grid.without(grid.equal_to(header), "the header again")
    return _without_spare_columns(grid, least)


def _usual_width(rows: list[list[str]]) -> int:
    return collections.Counter(map(len, reversed(rows))).most_common(1)[0][0]


def _with_whole_header(rows: list[list[str]], separator: str) -> list[list[str]]:
    """numpy.savetxt puts `#` before its header, and R gives its row names no heading."""
    width = _usual_width(rows)
    comments = list(itertools.takewhile(lambda row: is_comment(row[0]), rows))
    if comments and comments[-1][0] != "#" * (separator != BLANKS):
        last = comments[-1]
        bare = last[1:] if last[0] == "#" else [last[0].removeprefix("# "), *last[1:]]
        below = rows[len(comments) :][:1]
        if len(bare) == width > 1 and below and any(re.match(r"[-+.]?\d", c) for c in below[0]):
            return [*comments[:-1], bare, *rows[len(comments) :]]
    first = rows[0]
    others = rows[1:]
    if len(first) == width - 1 > 1 and all(len(row) == width for row in others):
        labels = {row[0] for row in others}
        numbers = any(re.match(r"[-+.]?\d", cell) for row in others[:1] for cell in row)
        if numbers and len(labels) == len(others) and any(row[-1] for row in others):
            return [[ROW_NAMES, *first], *others]
    return rows


def _body(
    path: Path, text: bytes, separator: str, line: int, widths: tuple[int, int], mend: bool
) -> Body:
    """A quote either joins lines into one cell, or is a stray one. Both readings are tried."""
    try:
        strict: Body | InputError = parse(path, text, separator, line, *widths)
    except InputError as error:
        strict = error
    failed = isinstance(strict, InputError)
    if isinstance(strict, Body) and not len(strict.spanning):
        return strict
    # With so few separators, the lines of a real quoted cell could pass for rows.
    telling = failed or widths[0] > 2 or (widths[0] == 2 and separator == "\t")
    if mend and telling and (mended := with_stray_quotes_as_text(text, separator, widths[0])):
        try:
            body = parse(path, mended[0], separator, line, *widths)
        except InputError:
            pass
        else:
            lines = listed([str(line + number) for number in mended[1][:6]], 5)
            log.warning("%s, line %s: a quote that is not closed is read as text.", path, lines)
            return body
    if isinstance(strict, InputError):
        raise strict
    lines = listed([str(number) for number in strict.spanning[:6]], 5)
    log.warning("%s, line %s: a quoted cell runs over several lines.", path, lines)
    return strict


def _without_blank_lines(grid: Grid, text: bytes) -> Grid:
    """A line of nothing but separators is a row. So is a blank one within a single column."""
    blank = grid.equal_to([""] * len(grid.columns))
    if blank.any():
        ends = np.flatnonzero(np.frombuffer(b"\n" + text + b"\n", np.uint8) == ord("\n"))
        numbers = grid.lines[blank] - 1
        spans = zip(ends[numbers].tolist(), ends[numbers + 1].tolist(), strict=True)
        blank[blank] = [not text[start : stop - 1].strip(b" ") for start, stop in spans]
        if len(grid.columns) == 1 and not blank.all():
            blank[: np.flatnonzero(~blank)[-1]] = False
    return grid.rows(~blank)


def _without_spare_columns(grid: Grid, least: int) -> Grid:
    """Separators at the end of each line give columns with no name, which must be empty."""
    for cells in grid.columns[least:]:
        if (filled := pc.not_equal(cells, "").to_numpy()).any():
            raise InputError(
                f"{grid.path}, line {grid.lines[filled.argmax()]} has {len(grid.columns)} cells "
                f"where the header has {least}: is a separator unquoted? Name each column."
            )
    return dataclasses.replace(grid, header=grid.header[:least], columns=grid.columns[:least])
