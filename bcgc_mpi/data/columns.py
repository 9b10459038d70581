"""A table's columns as model inputs: which to use, and how each is turned into numbers."""

from __future__ import annotations

import collections
import functools
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bcgc_mpi.data.cells import Numbers, holds_dates, is_missing, is_number, key
from bcgc_mpi.data.grid import Grid, read_grid
from bcgc_mpi.errors import InputError, suggestion
from bcgc_mpi.files import log

MOST_NUMBERS = 10**9
_MOST_CATEGORIES = 200
_IDENTIFIER = re.compile(r"(.*[ _.-])?(id|uuid|key|index|no|nr|row|#)\.?|unnamed: 0|column 1")
_CAMEL_ID = re.compile(r".*[a-z](Id|ID)")

#: One column's entry in preprocessing.json.
Column = dict[str, Any]


class Table:
    """A table with a header, whose columns are found in any letter case."""

    def __init__(self, path: Path, expected: Collection[str], encoding: str | None) -> None:
        self.grid = grid = read_grid(path, functools.partial(_header, expected), encoding)
        self.names = [grid.name(index) for index in range(len(grid.names))]
        self._numbers = Numbers(grid)
        self._places = collections.defaultdict(list)
        for index, name in enumerate(self.names):
            self._places[key(name)].append(index)
        _check_ending(grid)

    def find(self, name: str, role: str) -> int:
        found = self._places.get(key(name), [])
        exact = [index for index in found if self.names[index] == name.strip()]
        if len(exact) == 1 or len(found) == 1:
            return (exact or found)[0]
        if found:
            raise InputError(
                f"{self.grid.path} has {len(found)} columns named {name!r}. Rename one."
            )
        raise InputError(
            f"{self.grid.path} has no column {name!r} ({role}). {self.listing()}"
            + suggestion(name, self.names[:1000])
        )

    def listing(self) -> str:
        shown = ", ".join(self.names[:60]) + (", …" if len(self.names) > 60 else "")
        numeric = sum(map(is_number, self.names)) * 2 > len(self.names)
        return f"Its columns are: {shown}." + " Does it lack a header row?" * numeric

    def numbers(self, index: int, required: bool = False) -> np.ndarray | None:
        """The column's values; None if it is text. A few words among numbers are a mistake."""
        values, text = self._numbers.column(index)
        if not required and text.sum() > 0.2 * (text | ~np.isnan(values)).sum():
            return None
        for bad, fault in ((text, "is not a number"), (np.abs(values) > 1e150, "is not finite")):
            if bad.any():
                row = int(bad.argmax())
                raise InputError(
                    f"{self.grid.place(row, index)}: {str(self.grid.cells[row, index])!r} {fault}, "
                    "unlike the rest. Correct or empty the cell, or --ignore the column."
                )
        return values

    def words(self, index: int) -> tuple[list[str], list[str], np.ndarray]:
        """The distinct values (sorted; "" for missing), a spelling of each, and each row's."""
        cells = self.grid.cells[:, index].tolist()
        counts = collections.Counter(cells)
        keys = {cell: "" if is_missing(cell) else key(cell) for cell in counts}
        spellings = {keys[cell]: cell for cell, _ in reversed(counts.most_common())}
        distinct = sorted(spellings)
        place = {word: number for number, word in enumerate(distinct)}
        codes = np.array([place[keys[cell]] for cell in cells])
        return distinct, [spellings[word] for word in distinct], codes

    def describe(self, index: int, train: np.ndarray) -> Column:
        """How to encode a column, learnt from the rows `train`. Empty to leave it out."""
        name, rows = self.names[index], len(self.grid.cells)
        self.find(name, "")
        if holds_dates(self.grid.cells[:, index]):
            return self._left_out(name, "holds dates")
        if (values := self.numbers(index)) is not None:
            known = values[train][~np.isnan(values[train])]
            if not len(known):
                return self._left_out(name, "is empty")
            if _identifies(name, values):
                return self._left_out(name, "is an ID, with a value per row")
            self._count(name, int(np.isnan(values).sum()), "the column's mean")
            scale = float(known.std()) if known.min() < known.max() else 1.0
            return {"name": name, "mean": float(known.mean()), "scale": scale}
        distinct, _, codes = self.words(index)
        missing = int((codes == 0).sum()) if distinct[0] == "" else 0
        if len(distinct) > max(0.9 * (rows - missing), 9):
            return self._left_out(name, "is an ID or free text, with a value per row")
        self._count(name, missing, "a category of their own")
        counts = np.bincount(codes[train], minlength=len(distinct))
        common = sorted(np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES].tolist())
        if len(distinct) > _MOST_CATEGORIES:
            log.warning(
                "%r has %d values; the commonest %d count.", name, len(distinct), len(common)
            )
        return {"name": name, "categories": [distinct[code] for code in common if counts[code]]}

    def _left_out(self, name: str, reason: str) -> Column:
        log.warning("%s: the column %r %s, and is left out.", self.grid.path, name, reason)
        return {}

    def _count(self, name: str, missing: int, filling: str) -> None:
        if missing:
            path = self.grid.path
            log.warning("%s: %r has %d missing cells, which get %s.", path, name, missing, filling)

    def encoded(self, columns: Sequence[Column]) -> np.ndarray:
        """Rows × inputs: numbers standardised, text one-hot. An unseen category is all zeros."""
        widths = [len(column.get("categories", "1")) for column in columns]
        check_count(self.grid.path, len(self.grid.cells), sum(widths))
        inputs = np.zeros((len(self.grid.cells), sum(widths)), np.float32)
        for column, start in zip(columns, np.cumsum([0, *widths]), strict=False):
            index = self.find(column["name"], "an input of the model")
            if "categories" in column:
                distinct, _, codes = self.words(index)
                place = {word: number for number, word in enumerate(column["categories"])}
                hot = np.array([place.get(word, -1) for word in distinct])[codes]
                inputs[np.flatnonzero(hot >= 0), start + hot[hot >= 0]] = 1
            else:
                values = self.numbers(index, required=True)
                inputs[:, start] = np.nan_to_num((values - column["mean"]) / column["scale"])
        return inputs


def check_count(path: Path, rows: int, width: int) -> None:
    if rows * width > MOST_NUMBERS:
        raise InputError(
            f"{path} gives {rows} × {width} numbers, over the limit of {MOST_NUMBERS:.0e}. "
            "Load it with a Dataset of your own: --data FILE.py:FUNCTION."
        )


def _header(expected: Collection[str], rows: list[list[str]]) -> tuple[int, bool]:
    """The first well-filled row that has an expected name, or else the first full one."""
    wanted = {key(name) for name in expected}
    usual = collections.Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    filled = [sum(map(bool, row)) for row in rows]
    most = max(count for count, row in zip(filled, rows, strict=True) if len(row) == usual)
    wide = [i for i, count in enumerate(filled) if count * 2 > most or count >= max(most - 1, 2)]
    named = [i for i in wide[:20] if not wanted.isdisjoint(map(key, rows[i]))]
    full = [i for i in named or wide if filled[i] >= most - 1 and not rows[i][0].startswith("# ")]
    return (full or named or wide)[0], True


def _identifies(name: str, values: np.ndarray) -> bool:
    if len(values) < 10 or not (values % 1 == 0).all():
        return False
    named = _IDENTIFIER.fullmatch(key(name)) or _CAMEL_ID.fullmatch(name)
    steps = np.diff(np.sort(values))
    return bool((steps > 0).mean() > 0.9 if named else (steps == 1).all())


def _check_ending(grid: Grid) -> None:
    """A file that was cut inside its last cell has the right number of cells."""
    if not grid.open_ended or len(grid.cells) < 5:
        return
    *others, last = grid.cells[-1000:, -1].tolist()
    if last in others:
        return
    decimals = {len(re.sub(r"^[^.,]*", "", cell)) for cell in others}
    if is_number(last):
        cut = len(decimals) == 1 and len(re.sub(r"^[^.,]*", "", last)) < min(decimals)
    else:
        cut = len(set(others)) < len(others) / 2 and any(cell.startswith(last) for cell in others)
    place = grid.place(len(grid.cells) - 1, len(grid.names) - 1)
    if cut:
        raise InputError(
            f"{place}: the file ends in {last!r} and seems cut short. Copy it again, or if it "
            "is whole, end it with a line break."
        )
    log.warning("%s: the file ends in %r with no line break. Is it cut short?", place, last)
