"""Reads a column as numbers, with its decimal mark, its unit and its words for "missing"."""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.tables.cells import MISSING, PLACEHOLDERS, key, number, split_unit
from bcgc_mpi.files.tables.grid import Grid, listed
from bcgc_mpi.files.tables.marks import Marks, proven_mark
from bcgc_mpi.notices import log

_SAMPLE = 2000
# A column may have this share of cells that are unlike the rest, and still be one of numbers.
_ODD_SHARE = 0.2
# With no more values than this, numbers among words are categories: 0, 1, 2, 3+.
_FEW_VALUES = 10
_SCALES = {"": 1.0, "k": 1e3, "thousand": 1e3, "lakh": 1e5, "cr": 1e7, "crore": 1e7}
_SCALES |= {"m": 1e6, "mn": 1e6, "million": 1e6, "b": 1e9, "bn": 1e9, "billion": 1e9}
#: For work on whole arrays, during which NumPy and pyarrow let other threads run.
THREADS = ThreadPoolExecutor(pa.cpu_count())
_ABSENT = MISSING | PLACEHOLDERS
_ABSENT_SPELLINGS = pa.array(
    sorted({spell(word) for word in _ABSENT for spell in (str, str.upper, str.title)} | {"NaN"})
)


@dataclass(frozen=True)
class Reading:
    #: NaN for missing cells and for text.
    values: np.ndarray
    #: The first row that holds text.
    text: int | None = None
    #: Whether it is a column of numbers, in which any text is a mistake.
    numeric: bool = True
    #: What a later file must be read with: `decimal`, and maybe `currency`, `unit` and `missing`.
    conventions: dict[str, Any] = field(default_factory=dict)


def sample_of(cells: pa.ChunkedArray) -> list[str]:
    """Distinct cells from all over the column."""
    rows = np.arange(0, len(cells), max(len(cells) // _SAMPLE, 1))
    starts = np.cumsum([0, *map(len, cells.chunks)])
    parts = zip(cells.chunks, np.split(rows, rows.searchsorted(starts[1:-1])), starts, strict=False)
    taken = pa.chunked_array([chunk.take(cells - start) for chunk, cells, start in parts])
    return taken.unique().to_pylist()


def distinct_of(cells: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """Return the distinct cells, and which of them each row has."""
    coded = cells.dictionary_encode()  # All its chunks have the whole dictionary.
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in coded.chunks])
    return coded.chunks[-1].dictionary.to_pylist(), codes


def read_numbers(
    grid: Grid, marks: Marks, index: int, learnt: Mapping[str, Any] | None = None
) -> Reading:
    """`learnt` holds the conventions of training, which are then used and not sought."""
    cells = grid.columns[index]
    stored = (learnt or {}).get("decimal")
    sample = sample_of(cells)
    of_column = marks.of_column(index, sample, stored) if proven_mark(sample) else None
    if (values := _plain(cells, sample, of_column or ".")) is not None:
        if of_column or not pc.any(pc.match_substring(cells, ".")).as_py():
            return Reading(values, conventions={"decimal": of_column or marks.of_column(index, [])})
    elif learnt is None and _only_words(sample):
        return Reading(np.full(len(cells), np.nan), 0, numeric=False)
    distinct, codes = distinct_of(cells)
    mark = of_column or marks.of_column(index, distinct, stored)
    if values is not None and mark == ".":
        return Reading(values, conventions={"decimal": mark})
    return _spelt_out(grid, index, distinct, codes, mark, learnt)


def _only_words(cells: list[str]) -> bool:
    digits = [split_unit(cell)[0] for cell in cells if key(cell) not in _ABSENT]
    return bool(digits) and all(number(digit, mark) is None for digit in digits for mark in ".,")


def _plain(cells: pa.ChunkedArray, sample: list[str], mark: str) -> np.ndarray | None:
    """Return the values, if pyarrow can read them all."""

    def cast(part: pa.Array, spelt: bool) -> np.ndarray:
        if mark == ",":
            part = pc.replace_substring(pc.replace_substring(part, ".", "!"), ",", ".")
        if spelt:
            part = pc.if_else(pc.is_in(part, _ABSENT_SPELLINGS), "", part)
        # Empty cells become nulls with no copy of the text.
        filled = pc.binary_length(part).cast(pa.bool_())
        if not (part.offset or filled.offset):
            part = pa.StringArray.from_buffers(len(part), *part.buffers()[1:], filled.buffers()[1])
        else:
            part = pc.if_else(filled, part, None)
        return part.cast(pa.float64()).to_numpy(zero_copy_only=False)

    for spelt in (False, True):
        with contextlib.suppress(pa.ArrowInvalid):
            cast(pa.array(sample, pa.string()), spelt)
            parts = THREADS.map(cast, cells.chunks, [spelt] * cells.num_chunks)
            return np.concatenate(list(parts))
    return None


def _singular(unit: str) -> str:
    return unit.removesuffix("s") if len(unit) > 2 and unit.isalpha() else unit


def _spelt_out(
    grid: Grid,
    index: int,
    cells: list[str],
    codes: np.ndarray,
    mark: str,
    learnt: Mapping[str, Any] | None,
) -> Reading:
    """Each distinct cell is read on its own."""
    counts = np.bincount(codes)
    parts = [split_unit(cell) for cell in cells]
    absent = np.array([key(cell) in _ABSENT for cell in cells])
    values = np.array([number(digits, mark) for digits, _, _ in parts], float)
    numbers = ~np.isnan(values)
    currencies = np.array([currency for _, currency, _ in parts], object)
    units = np.array([_singular(unit) for _, _, unit in parts], object)
    if learnt is None:
        currency = _commonest(currencies[numbers], counts[numbers], 0)
        unit = _commonest(units[numbers], counts[numbers], _ODD_SHARE)
        if len(used := set(units[numbers])) > 1 and used <= set(_SCALES) and unit:
            unit = "" if len(used - {""}) > 1 or unit != "m" or currency else unit
    else:
        currency = learnt.get("currency", "")
        unit = learnt.get("unit", "")
    if not unit:  # Then `5k` is 5000, and any other letters are text.
        values *= [_SCALES.get(unit, math.nan) for unit in units]
        numbers = ~np.isnan(values)
    foreign = numbers & (
        ((units != unit) & (units != "") & bool(unit))
        | ((currencies != currency) & (currencies != "") & bool(currency))
    )
    text = ~(numbers | absent)
    numbers = numbers & ~foreign
    keys = np.array(
        [key(cell) if odd else "" for cell, odd in zip(cells, text, strict=True)], object
    )
    words = _words_for_missing(keys[text], counts[text], unit) if learnt is None else None
    few = len(np.unique(values[numbers])) <= _FEW_VALUES
    if few and words and counts[text].sum() > 1:
        words = []
    blank = set((learnt or {}).get("missing", ())) | set(words or ())
    text &= np.array([word not in blank for word in keys])
    odd = counts[text | foreign].sum()
    filled = counts[text | foreign | numbers].sum()
    graded = few and text.any() and counts[text].min() > 1
    numeric = bool(odd <= _ODD_SHARE * filled and not graded)
    name = f"{grid.path}: the column {grid.name(index)!r}"
    if foreign.any() and learnt is not None and not numbers.any():
        raise InputError(
            f"{name} was in {currency}{unit} in training, and has {cells[foreign.argmax()]!r}. "
            "Convert it."
        )
    if foreign.any() and (numeric or learnt is not None):
        log.warning(
            f"{name} is in {currency}{unit}, so {counts[foreign].sum()} cells such as "
            f"{cells[foreign.argmax()]!r} count as missing."
        )
    elif not numeric and foreign.any() and not few:
        log.warning(f"{name} mixes units, as in {cells[foreign.argmax()]!r}, so it is text.")
    if numeric and words:
        log.warning(f"{name} holds numbers, so {listed(list(map(repr, words)))} counts as missing.")
    conventions = {"decimal": mark, "currency": currency, "unit": unit, "missing": words}
    return Reading(
        np.where(numbers, values, np.nan)[codes],
        int(text[codes].argmax()) if text.any() else None,
        numeric,
        {name: value for name, value in conventions.items() if value},
    )


def _commonest(names: np.ndarray, counts: np.ndarray, least_share: float) -> str:
    totals: collections.Counter[str] = collections.Counter()
    for name, count in zip(names, counts.tolist(), strict=True):
        totals[name] += count * bool(name)
    name, count = max(totals.items(), key=lambda pair: pair[1], default=("", 0))
    return name if count > least_share * counts.sum() else ""


def _words_for_missing(words: np.ndarray, counts: np.ndarray, unit: str) -> list[str]:
    """Up to three words that recur, such as `unbekannt`, and a unit that lacks its number."""
    totals: collections.Counter[str] = collections.Counter()
    for word, count in zip(words, counts.tolist(), strict=True):
        totals[word] += count
    found = [
        word
        for word, count in totals.items()
        if (count > 1 or _singular(word) == unit) and not any(map(str.isdigit, word))
    ]
    return sorted(found) if len(found) <= 3 else []
