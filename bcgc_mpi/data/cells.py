"""From text cells to numbers, in whatever way the table spells them."""

from __future__ import annotations

import contextlib
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from bcgc_mpi.data.grid import Grid
from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?", "-", "–", "—"})

_SIGNS: dict[int, Any] = str.maketrans({"−": "-"} | dict.fromkeys(" \xa0\u202f\u2009'’$€£¥%"))
_SIGNS |= {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}  # Full-width digits and marks.
_POINT = re.compile(r"[-+]?(([1-9]\d{0,2}(,\d{3})+|\d+)(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.I)
_COMMA = re.compile(r"[-+]?(([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?|,\d+)(e[-+]?\d+)?", re.I)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
    rf"|\d\d?(st|nd|rd|th|\.)?[- ]{_MONTH},?[- ]\d{{2,4}}|{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}}"
)
_DATE = re.compile(rf"([a-z]{{3,9}},? )?({_DAY})(,?[t ]{_CLOCK})?|{_CLOCK}", re.I)


def key(text: str) -> str:
    """What is left of a name without its letter case, its stray spaces and its Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_date(cell: str) -> bool:
    return len(cell) < 60 and bool(_DATE.fullmatch(cell))


def holds_dates(column: np.ndarray) -> bool:
    sample = list(itertools.islice((cell for cell in column if not is_missing(cell)), 50))
    return sum(map(is_date, sample)) > 0.8 * len(sample)


def number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark; NaN if it is missing; None if it is text."""
    if is_missing(cell):
        return np.nan
    bare = cell.translate(_SIGNS)
    if bare.startswith("(") and bare.endswith(")"):
        bare = "-" + bare[1:-1]
    if bare.lower().lstrip("+-") in ("inf", "infinity"):
        return float(bare)
    if not (_POINT if decimal == "." else _COMMA).fullmatch(bare):
        return None
    value = float(bare.replace("," if decimal == "." else ".", "").replace(",", "."))
    return value / 100 if cell.endswith("%") else value


def is_number(cell: str) -> bool:
    return not is_missing(cell) and any(number(cell, mark) is not None for mark in ".,")


def _proven_mark(cells: Iterable[str]) -> str | None:
    for cell in cells:
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
    return None


class Numbers:
    """Reads a grid's columns as numbers. `1,234` is settled by its column, then by the table."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._mark = _proven_mark(itertools.islice(grid.cells.flat, 20_000))
        self._told = False

    def column(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The values, with NaN for missing cells and text, and a mask of the text."""
        cells = self._grid.cells[:, index]
        if self._mark != "," and not (np.strings.find(cells, "_") >= 0).any():
            with contextlib.suppress(ValueError):
                plain = np.where(cells == "", "nan", cells).astype(np.float64)
                return plain, np.zeros(len(cells), bool)
        texts = cells.tolist()
        distinct = dict.fromkeys(texts)
        mark = _proven_mark(distinct) or self._mark or self._assumed_mark(index, texts)
        value = {cell: number(cell, mark) for cell in distinct}
        values = np.array([value[cell] for cell in texts], dtype=np.float64)
        return values, np.array([value[cell] is None for cell in texts])

    def _assumed_mark(self, index: int, texts: list[str]) -> str:
        filled = [cell for cell in dict.fromkeys(texts) if is_number(cell)]
        doubtful = [cell for cell in filled if "," in cell]
        if not doubtful:
            return "."
        if self._grid.separator == ",":
            mark, meaning = ".", "a thousands separator"
        elif self._grid.separator == ";" or len(doubtful) == len(filled):
            mark, meaning = ",", "a decimal comma"
        else:
            raise InputError(
                f"{self._grid.place(texts.index(doubtful[0]), index)}: the comma in "
                f"{doubtful[0]!r} may mark decimals or thousands. Save the numbers with a "
                "decimal point and no thousands separator."
            )
        if not self._told:
            self._told = True
            log.warning("%s: the comma in %r is read as %s.", self._grid.path, doubtful[0], meaning)
        return mark
