"""Parses separated text with pyarrow, and keeps track of each row's line."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.tables.cells import is_comment

_BLOCK = 4 << 20
_LONGEST_ROW = 64 << 20
# A row of these ends the text. A quote that is never closed swallows it, and so is noticed.
_END = "\x1f"


class Row(NamedTuple):
    cells: list[str]
    #: Where it starts and stops in the text, in bytes.
    start: int
    stop: int


class Body(NamedTuple):
    columns: list[pa.ChunkedArray]
    #: The line on which each row starts.
    lines: np.ndarray
    #: The lines on which a row starts that runs over several.
    spanning: np.ndarray


def first_rows(text: bytes, separator: str) -> Iterator[Row]:
    """The rows that are not empty, one by one and of any width, to find the table's start in."""
    file = io.BytesIO(text)
    start = 0
    csv.field_size_limit(max(csv.field_size_limit(), len(text) + 1))
    for cells in csv.reader((line.decode() for line in file), delimiter=separator):
        cells = [cell.strip() for cell in cells]
        if any(cells) and (start or not cells[0].lower().startswith("sep=")):
            yield Row(cells, start, file.tell())
        start = file.tell()


def parse_plain(text: bytes, start: int, separator: str, line: int, width: int) -> Body | None:
    """The quick way, from the byte `start`. None unless each line is a whole row with no quote."""
    if text.find(b'"', start) >= 0:
        return None
    try:
        table = _table(memoryview(text)[start:], separator, width, _BLOCK)
    except pa.ArrowInvalid:
        return None
    columns = [_trimmed(cells) for cells in table.columns]
    return Body(columns, line + np.arange(table.num_rows), np.empty(0, int))


def parse(path: Path, text: bytes, separator: str, line: int, width: int, least: int) -> Body:
    """Return the rows of `text`, which starts on `line`.

    A row has from `least` to `width` cells.
    """
    odd: dict[int, list[str] | None] = {}

    def note(row: Any) -> str:
        cells = [cell.strip() for cell in next(csv.reader([row.text], delimiter=separator), [])]
        odd[row.number - 1] = None if is_comment(row.text.lstrip()) else cells
        return "skip"

    # One block holds the text's longest row, and a block of the largest size holds any.
    ended = b"".join([text, b"\n" * (text[-1:] not in b"\n"), _row_of_ends(separator, width)])
    try:
        table = _table(ended, separator, width, _BLOCK, note)
    except pa.ArrowInvalid:
        odd.clear()
        try:
            table = _table(ended, separator, width, _LONGEST_ROW, note)
        except pa.ArrowInvalid:
            raise InputError(
                f"{path} has a row of over {_LONGEST_ROW >> 20} MiB, or a quote that is never "
                "closed. Mend or remove that row."
            ) from None
    columns = table.columns
    count = table.num_rows + len(odd)
    records = np.delete(np.arange(count), list(odd))
    breaks = np.zeros(count, int)
    if b'"' in text and ended.count(b"\n") != count:
        breaks[records] = sum(pc.count_substring(cells, "\n").to_numpy() for cells in columns)
        for record, cells in odd.items():
            breaks[record] = sum(cell.count("\n") for cell in cells or ())
    lines = line + np.arange(count) + np.cumsum(breaks) - breaks
    if count - 1 in odd or not len(records) or columns[-1][-1].as_py() != _END:
        raise InputError(
            f"{path}, line {lines[-1]}: a quote is never closed. The file is cut short, or has a "
            "stray quote."
        )
    rows = {record: cells for record, cells in odd.items() if cells and any(cells)}
    for record, cells in rows.items():
        if len(cells) < least or any(cells[width:]):
            cause = "is the file cut short?" if len(cells) < least else "is a separator unquoted?"
            raise InputError(
                f"{path}, line {lines[record]} has {len(cells)} cells where the table has {least}: "
                f"{cause} Mend or remove that line."
            )
    columns = [_trimmed(cells[:-1]) for cells in columns]
    records = records[:-1]
    if rows:
        records = np.append(records, list(rows))
        order = np.argsort(records)
        for index, cells in enumerate(columns):
            more = pa.array([row[index] if index < len(row) else "" for row in rows.values()])
            columns[index] = pa.chunked_array([*cells.chunks, more]).take(order)
        records = records[order]
    return Body(columns, lines[records], lines[breaks > 0])


def _trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """A look at the bytes spares most columns a copy. As int8, all but ASCII is negative."""
    texts = (np.frombuffer(chunk.buffers()[2] or b"", np.int8) for chunk in cells.chunks)
    spaced = any(text.min(initial=127) <= ord(" ") for text in texts)
    return pc.utf8_trim_whitespace(cells) if spaced else cells


def _row_of_ends(separator: str, width: int) -> bytes:
    return (separator.join(_END * width) + "\n").encode()


def _table(text: Any, separator: str, width: int, block: int, note: Any = None) -> pa.Table:
    names = [str(index) for index in range(width)]
    return arrow_csv.read_csv(
        pa.BufferReader(text),
        # With threads, pyarrow would not number the odd rows.
        arrow_csv.ReadOptions(column_names=names, use_threads=not note, block_size=block),
        arrow_csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=bool(note) and b'"' in text,
            ignore_empty_lines=False,
            invalid_row_handler=note,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
