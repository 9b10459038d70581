"""From a file to a rectangle of text cells: encoding, separator, title and empty rows."""

from __future__ import annotations

import collections
import csv
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.dtypes import StringDType

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log, read_text

MOST_BYTES = 2 << 30
MOST_COLUMNS = 100_000
_HEAD_ROWS = 200
_CHUNK_CELLS = 100_000
_LINE = re.compile(r"[^\r\n]*(?:\r+\n|\n|\r)|[^\r\n]+")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg):?", re.I)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Grid:
    path: Path
    separator: str
    #: The header's cells; empty where the table has no header.
    names: list[str]
    #: Rows × columns, without outer spaces.
    cells: np.ndarray
    #: The line of the file on which each row ends.
    lines: np.ndarray
    #: The last line has no line ending, as when a file is cut short.
    open_ended: bool

    def name(self, column: int) -> str:
        return (self.names and self.names[column]) or f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.lines[row]}, {self.name(column)}"


def read_grid(
    path: Path,
    find_start: Callable[[list[list[str]]], tuple[int, bool]],
    encoding: str | None = None,
) -> Grid:
    """`find_start` sees the first rows. It says where the table starts, and if with a header."""
    text = read_text(path, MOST_BYTES, encoding)
    separator = _separator(text)
    rows = _rows(path, text, separator)
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if not head:
        raise InputError(f"{path} is empty. Give a table with a row per line.")
    start, headed = find_start([[cell.strip() for cell in cells] for _, cells in head])
    first = [cell.strip() for cell in head[start][1]]
    while len(first) > 1 and not first[-1] and headed:
        first.pop()
    if len(first) > MOST_COLUMNS:
        raise InputError(f"{path} has {len(first)} columns, over the limit of {MOST_COLUMNS}.")
    cells, lines = _rectangle(path, itertools.chain(head[start + headed :], rows), len(first))
    keep = (cells != np.array(first, StringDType())).any(axis=1) | (not headed)  # Repeated headers.
    if len(cells) > 1 and _is_summary(cells):
        log.warning("%s, line %d: the row %r is left out.", path, lines[-1], str(cells[-1, 0]))
        keep[-1] = False
    if not keep.any():
        raise InputError(f"{path} has a header and no rows. Add the data below it.")
    if not keep.all():
        cells, lines = cells[keep], lines[keep]
    return Grid(path, separator, first if headed else [], cells, lines, text[-1] not in "\r\n")


def _is_summary(cells: np.ndarray) -> bool:
    label = str(cells[-1, 0])
    return bool(_SUMMARY.fullmatch(label)) and (cells[:, 0] == label).sum() == 1


def _lines(text: str) -> Iterator[str]:
    return (match.group() for match in _LINE.finditer(text))


def _separator(text: str) -> str:
    """The separator that cuts most lines alike. A comma comes late: it may be a decimal one."""
    if declared := re.match(r'"?sep=(.)"?\s', text, re.I):
        return declared[1]
    filled = (line for line in _lines(text) if line.strip() and not line.startswith("#"))
    sample = [
        re.sub(r'"[^"]*"', "q", line.strip(" \r\n"))
        for line in itertools.islice(filled, _HEAD_ROWS)
    ]

    def agreement(separator: str) -> float:
        counts = collections.Counter(line.count(separator) for line in sample)
        counts.pop(0, None)
        return max(counts.values(), default=0) / max(len(sample), 1)

    best = max("\t;|,", key=lambda separator: agreement(separator) - 0.1 * (separator == ","))
    if any(best in line for line in sample[len(sample) // 2 :]):
        return best
    spaced = sum(bool(re.fullmatch(r"[-+.\deE]+( +[-+.\deE]+)+", line)) for line in sample)
    return " " if spaced * 2 >= len(sample) > 0 else ";"


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    # Spaces around a quoted cell are harmless, so the reader is not strict. An unclosed quote
    # swallows the extra line ending below, and so is noticed.
    lines = itertools.chain(_lines(text), ["\n", "\x1f"])
    if separator == " ":
        lines = itertools.chain(line.strip(" \r\n") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    ended = 0
    try:
        for cells in reader:
            if cells == ["\x1f"]:
                return
            if cells and cells[-1].endswith("\x1f"):
                raise csv.Error("a quote is never closed")
            ended = reader.line_num
            if any(map(str.strip, cells)) and not (ended == 1 and cells[0].lower()[:4] == "sep="):
                yield ended, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, line {ended + 1}: {error}. The file is cut short, or has a stray quote."
        ) from None


def _rectangle(path: Path, rows: Iterator[Row], width: int) -> tuple[np.ndarray, np.ndarray]:
    chunks, lines = [np.empty((0, width), StringDType())], [np.empty(0, int)]
    while chunk := list(itertools.islice(rows, _CHUNK_CELLS // width + 1)):
        chunk = [row for row in chunk if len(row[1]) == width or _trim(path, row, width)]
        cells = np.array([cells for _, cells in chunk], StringDType()).reshape(-1, width)
        chunks.append(np.strings.strip(cells))
        lines.append(np.array([line for line, _ in chunk], int))
    return np.concatenate(chunks), np.concatenate(lines)


def _trim(path: Path, row: Row, width: int) -> bool:
    """Drop empty cells past the table's width. False for a comment."""
    line, cells = row
    if cells[0].startswith("#"):
        return False
    if len(cells) < width or any(map(str.strip, cells[width:])):
        cause = "is the file cut short?" if len(cells) < width else "is a separator unquoted?"
        raise InputError(
            f"{path}, line {line} has {len(cells)} cells where the table has {width}: {cause} "
            "Mend or remove that line."
        )
    del cells[width:]
    return True
