"""A table's columns as model inputs: which to use, and how each is turned into numbers."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.limits import check_count
from bcgc_mpi.files.tables.cells import SUMMARY_LABELS, holds_dates, is_missing, is_number, key
from bcgc_mpi.files.tables.grid import ROW_NAMES, Grid, read_grid
from bcgc_mpi.files.tables.header import table_start
from bcgc_mpi.files.tables.marks import Marks
from bcgc_mpi.files.tables.numbers import THREADS, Reading, distinct_of, read_numbers
from bcgc_mpi.notices import log

_MOST_CATEGORIES = 200
_HUGE = 1e150
_ROWS_IN_CACHE = 32_768
_IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|uuid|key|index|no|nr|row|#)\.?|unnamed: 0|column 1|__index_level_0__"
)
_POINT_ZERO = re.compile(r"(?<=\d)\.0$")
_CODE_NAME = re.compile(r"(.*[ _.-])?(id|code|zip|postcode|type|category|key|no|nr)\.?")
_CAMEL_ID = re.compile(r".*[a-z](Id|ID)")

#: One column's entry in preprocessing.json.
Column = dict[str, Any]


class Table:
    def __init__(self, grid: Grid, marks: Marks, learnt: Sequence[Column] = ()) -> None:
        self.grid = grid
        self.marks = marks
        self.names = grid.names
        self._places = {name: index for index, name in enumerate(self.names)}
        self._unique = len(self._places) == len(self.names)
        self._learnt = {self._find(column): column for column in learnt}
        self._readings: dict[int, Reading] = {}
        self._words: dict[int, tuple[list[str], list[str], np.ndarray]] = {}
        _check_ending(grid)

    @classmethod
    def to_learn_from(
        cls,
        path: Path,
        expected: Collection[str],
        encoding: str | None = None,
        decimal: str | None = None,
        no_header: bool = False,
    ) -> Self:
        def find_start(rows: list[list[str]]) -> tuple[int, bool]:
            start, headed = table_start(rows, () if no_header else expected, True)
            if not (headed or no_header):
                log.warning("%s: the first row looks like data, so it is not a header.", path)
            return start, headed and not no_header

        grid = read_grid(path, find_start, encoding).tidied()
        return cls(grid, Marks(grid, decimal))

    @classmethod
    def as_in_training(
        cls,
        path: Path,
        record: Mapping[str, Any],
        encoding: str | None = None,
        decimal: str | None = None,
        resuming: bool = False,
    ) -> Self:
        """Read with the conventions in preprocessing.json. To predict, every row is kept."""
        columns = record["columns"]
        headed = record.get("header", True)
        expected = [column["name"] for column in columns] if headed else []
        version_1 = record["format_version"] == 1
        grid = read_grid(
            path,
            lambda rows: table_start(rows, expected, headed),
            encoding,
            mend_quotes=not (resuming and version_1),
        )
        grid = grid.tidied() if resuming else _named_as_in_training(grid, record)
        marks = Marks(grid, decimal, guess_thousands=not version_1)
        if marks.proven not in (None, record.get("decimal")):  # Saved in another language.
            columns = [column | {"decimal": None} for column in columns]
        labels = [*SUMMARY_LABELS]
        columns = [column | {"missing": column.get("missing", []) + labels} for column in columns]
        return cls(grid, marks, columns)

    def _find(self, column: Column) -> int:
        if self._unique and column["name"] in self._places:
            return self._places[column["name"]]
        # By way of its name alone: a column that was called 3 is not the third.
        named = dataclasses.replace(self.grid, header=self.names)
        index = named.find(column["name"], "an input of the model")
        if key(self.names[index]) != key(column["name"]):
            raise InputError(
                f"{self.grid.path} has no column {column['name']!r}. {named.listing()}"
            )
        return index

    def reading(self, index: int) -> Reading:
        if index not in self._readings:
            learnt = self._learnt.get(index)
            self._readings[index] = read_numbers(self.grid, self.marks, index, learnt)
        return self._readings[index]

    def numbers(self, index: int, required: bool = False) -> np.ndarray | None:
        """Return the column's values; None if it is text.

        A few words among numbers are a mistake.
        """
        reading = self.reading(index)
        if not (required or reading.numeric):
            return None
        row = reading.text
        fault = "is not a number"
        if row is None and _largest(reading.values) > _HUGE:
            row = int((np.abs(reading.values) > _HUGE).argmax())
            fault = "is not finite"
        if row is not None:
            raise InputError(
                f"{self.grid.place(row, index)}: {self.grid.cell(row, index)[:60]!r} {fault}, "
                "unlike the rest. Correct or empty the cell, or --ignore the column."
            )
        return reading.values

    def words(self, index: int) -> tuple[list[str], list[str], np.ndarray]:
        """The distinct values (sorted; "" for missing), a spelling of each, and each row's."""
        if index not in self._words:
            cells, codes = distinct_of(self.grid.columns[index])
            keys = ["" if is_missing(cell) else key(cell) for cell in cells]
            by_count = np.argsort(-np.bincount(codes), kind="stable")[::-1].tolist()
            spellings = {keys[code]: cells[code] for code in by_count}
            distinct = sorted(spellings)
            place = {word: number for number, word in enumerate(distinct)}
            codes = np.array([place[word] for word in keys])[codes]
            self._words[index] = distinct, [spellings[word] for word in distinct], codes
        return self._words[index]

    def describe(
        self, index: int, train: np.ndarray, as_words: bool = False, as_codes: bool = False
    ) -> tuple[Column, str]:
        """How to encode a column, learnt from the rows that `train` marks, and that in a few words.

        The first is empty to leave the column out. `as_words` keeps one of sentences, and
        `as_codes` makes categories of whatever it holds.
        """
        name = self.names[index]
        cells = self.grid.columns[index]
        self._find({"name": name})
        if name == ROW_NAMES:
            return {}, "an ID"
        if not as_codes and holds_dates(cells[:5000].to_pylist()):
            return {}, "dates"
        if not as_codes and (values := self.numbers(index)) is not None:
            lacking = np.isnan(values)
            if not len(known := values.compress(train & ~lacking)):
                return {}, "empty"
            if _identifies(name, values):
                return {}, "an ID"
            self.warn_of_sentinel(index, values)
            if _looks_like_codes(name, known):
                log.warning(
                    "%s: %s looks like a column of codes, and is read as a quantity. To make "
                    "categories of it, pass --categorical %s.",
                    *(self.grid.path, name, shlex.quote(name)),
                )
            scale = float(known.std()) if known.min() < known.max() else 1.0
            conventions = self.reading(index).conventions
            unit = conventions.get("currency", "") + conventions.get("unit", "")
            column = {"name": name, "mean": float(known.mean()), "scale": scale} | conventions
            return column, _notes(unit and f"in {unit}", missing=int(lacking.sum()))
        distinct, _, codes = self.words(index)
        missing = int((codes == 0).sum()) if distinct[0] == "" else 0
        sentences = not as_words and np.mean([word.count(" ") for word in distinct[:1000]]) >= 4
        if not as_codes and len(distinct) > max(
            (0.25 if sentences else 0.9) * (len(cells) - missing), 9
        ):
            return {}, "an ID or free text"
        counts = np.bincount(codes.compress(train), minlength=len(distinct))
        common = sorted(np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES].tolist())
        categories = [distinct[code] for code in common if counts[code]]
        of_all = f" of {len(distinct)}" * (len(distinct) > len(categories))
        notes = _notes(f"{len(categories)}{of_all}", missing=missing)
        return {"name": name, "categories": categories}, notes

    def warn_of_sentinel(self, index: int, values: np.ndarray) -> None:
        """Surveys and sensors write nines for what they lack."""
        for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
            if re.fullmatch(r"-99+(\.9+)?|999+(\.9+)?", f"{extreme:.12g}"):
                rest = values[(values != extreme) & ~np.isnan(values)]
                if len(rest) > 1 and np.abs(rest - extreme).min() > np.ptp(rest):
                    log.warning(
                        "%s: %g looks like a missing value in %s (%d rows), and is read as a "
                        "number. If it is missing, empty those cells.",
                        *(self.grid.path, extreme, self.names[index], (values == extreme).sum()),
                    )

    def encoded(self, columns: Sequence[Column]) -> np.ndarray:
        """Rows × inputs: numbers standardised, text one-hot. An unseen category is all zeros."""
        widths = [len(column.get("categories", "1")) for column in columns]
        check_count(self.grid.path, len(self.grid.lines), sum(widths))
        inputs = np.zeros((len(self.grid.lines), sum(widths)), np.float32)
        numbers = []
        words = []
        for column, start in zip(columns, np.cumsum([0, *widths]), strict=False):
            index = self._find(column)
            if "categories" in column:
                distinct, _, codes = self.words(index)
                place = {word: start + at for at, word in enumerate(column["categories"])}
                # A spreadsheet or pandas may have saved the code 17 as 17.0, or the reverse.
                alike = {_POINT_ZERO.sub("", word): at for word, at in place.items()}
                found = (place.get(w, alike.get(_POINT_ZERO.sub("", w), -1)) for w in distinct)
                words.append((codes, np.array(list(found))))
            else:
                numbers.append((start, self.numbers(index, required=True), column))

        def fill(first: int) -> None:
            block = inputs[rows := slice(first, first + _ROWS_IN_CACHE)]
            for start, values, column in numbers:
                scaled = (values[rows] - column["mean"]) / column["scale"]  # type: ignore[index]
                scaled[np.isnan(scaled)] = 0
                block[:, start] = scaled
            for codes, places in words:
                hot = places[codes[rows]]
                block[hot >= 0, hot[hot >= 0]] = 1

        list(THREADS.map(fill, range(0, len(inputs), _ROWS_IN_CACHE)))
        return inputs


def _largest(values: np.ndarray) -> float:
    return max(np.fmax.reduce(values), -np.fmin.reduce(values))


def _notes(first: str, missing: int) -> str:
    return ", ".join(filter(None, [first, f"{missing} missing" * bool(missing)]))


def _named_as_in_training(grid: Grid, record: Mapping[str, Any]) -> Grid:
    """Where either table has no header, columns are matched by position. The target may lack."""
    names = record.get("names")
    if names is None or (grid.header and record["header"]):
        return grid
    inputs = [name for name in names if name != record["target"]]
    if len(grid.columns) not in (len(names), len(inputs)):
        raise InputError(
            f"{grid.path} has {len(grid.columns)} columns, which are matched by position. Give "
            f"the {len(names)} of the training table, with or without its target."
        )
    if record["header"]:
        log.warning("%s has no header, so its columns are taken in training's order.", grid.path)
    return dataclasses.replace(grid, header=names if len(grid.columns) == len(names) else inputs)


def _looks_like_codes(name: str, values: np.ndarray) -> bool:
    """Whole numbers that repeat, and that are named like codes or have five arbitrary digits."""
    if (values[:1000] % 1).any():
        return False
    distinct = np.unique(values[:100_000])
    if not 2 < len(distinct) <= min(len(values), 100_000) / 3:
        return False
    arbitrary = distinct[0] >= 10_000 and np.mean(distinct % 10 == 0) < 0.5
    return bool(_CODE_NAME.fullmatch(key(name)) or _CAMEL_ID.fullmatch(name) or arbitrary)


def _identifies(name: str, values: np.ndarray) -> bool:
    if len(values) < 10 or not ((values[:100] % 1 == 0).all() and (values % 1 == 0).all()):
        return False
    named = _IDENTIFIER.fullmatch(key(name)) or _CAMEL_ID.fullmatch(name)
    steps = np.diff(np.sort(values))
    if name == "column 1" and not (np.diff(values) > 0).all():  # No name says that it is one.
        named = None
    return bool((steps > 0).mean() > 0.9 if named else (steps == 1).all())


def _check_ending(grid: Grid) -> None:
    """A file that was cut inside its last cell has the right number of cells."""
    if not grid.open_ended or len(grid.lines) < 5:
        return
    *others, last = grid.columns[-1][-1000:].to_pylist()
    if last in others:
        return
    decimals = {len(re.sub(r"^[^.,]*", "", cell)) for cell in others}
    if is_number(last):
        cut = len(decimals) == 1 and len(re.sub(r"^[^.,]*", "", last)) < min(decimals)
    else:
        cut = len(set(others)) < len(others) / 2 and any(cell.startswith(last) for cell in others)
    place = grid.place(len(grid.lines) - 1, len(grid.columns) - 1)
    if cut:
        raise InputError(
            f"{place}: the file ends in {last!r} and seems cut short. Copy it again, or if it "
            "is whole, end it with a line break."
        )
    log.warning("%s: the file ends in %r with no line break. Is it cut short?", place, last)
