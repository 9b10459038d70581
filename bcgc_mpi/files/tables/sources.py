"""What a data file holds, told by its content: packed files, workbooks, Parquet and JSON lines."""

from __future__ import annotations

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.limits import MOST_BYTES, check_count, check_width
from bcgc_mpi.files.tables.unread import refuse_unread
from bcgc_mpi.files.text import as_text, read_bytes
from bcgc_mpi.notices import log

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d(1AY|\x17r)": bz2, rb"\xfd7zXZ": lzma}
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_TABLE_NAME = re.compile(r".*\.([ct]sv|data?|jsonl|parquet|xlsx|svm|libsvm)", re.I)
_MOST_SHEET_CELLS = 50_000_000
_MOST_NESTING = 8

#: Columns of text by name.
Columns = dict[str, pa.ChunkedArray]


def unpacked(path: Path) -> bytes:
    """Return the content, out of its gz, bz2, xz or zip. A workbook stays whole."""
    refuse_unread(path, raw := read_bytes(path, MOST_BYTES))
    if (content := _content(path, raw)) is not raw:
        refuse_unread(path, content)
    return content


def _content(path: Path, raw: bytes) -> bytes:
    try:
        for start, packer in _PACKERS.items():
            if re.match(start, raw):
                return _bounded(path, packer.open(io.BytesIO(raw)))
        if raw.startswith(b"PK\x03\x04") and not is_workbook(raw):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            return _bounded(path, archive.open(_member(path, archive)))
    except InputError:
        raise
    except (*_DAMAGE, RuntimeError) as error:
        raise InputError(
            f"{path} is a damaged or cut short archive or workbook ({error}). Copy it again."
        ) from None
    return raw


def _bounded(path: Path, file: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while content.write(file.read(1 << 24)):
        if content.tell() > MOST_BYTES:
            raise InputError(f"{path} unpacks to over the limit of {MOST_BYTES >> 20} MiB.")
    return content.getvalue()


def _member(path: Path, archive: zipfile.ZipFile) -> str:
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    tables = [name for name in names if _TABLE_NAME.fullmatch(name)] or names
    if len(tables) != 1:
        listed = ", ".join(names[:20]) or "nothing"
        raise InputError(f"{path} holds {listed}. Unpack it, and name the one table to use.")
    return tables[0]


def utf8(path: Path, raw: bytes, encoding: str | None) -> bytes:
    """Return the text, with each line ending as a line feed."""
    if encoding or not raw.isascii() or b"\0" in raw or raw.startswith(b"PK\x03"):
        raw = as_text(path, raw, encoding).encode(errors="replace")
    raw = raw.rstrip(b"\x1a")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in raw


def workbook_as_csv(path: Path, raw: bytes) -> bytes:
    """Return the first sheet that holds anything.

    A formula gives the value that was saved with it.
    """
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path} is a workbook. Save it as CSV, or run pip install 'bcgc-mpi[xlsx]'."
        ) from None
    try:
        members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        if sum(member.file_size for member in members) > MOST_BYTES:
            raise InputError(f"{path} unpacks to over the limit of {MOST_BYTES >> 20} MiB.")
        with warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(io.BytesIO(raw), True, data_only=True).worksheets
            found = ((sheet.title, _sheet_rows(path, sheet)) for sheet in sheets)
            title, rows = next((candidate for candidate in found if any(candidate[1])), ("", []))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML parser raises.
        raise InputError(f"{path} is a damaged workbook ({error}). Save it again.") from None
    if len(sheets) > 1:
        log.warning("%s has %d sheets, and only %r is read.", path, len(sheets), title)
    text = io.StringIO()
    width = max(map(len, rows), default=0)
    padded = (row and [*row, *[None] * (width - len(row))] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(padded)
    return text.getvalue().encode(errors="replace")


def _sheet_rows(path: Path, sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = []
    width = 0
    for cells in sheet.iter_rows(values_only=True):
        row = list(cells)
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        if len(rows) * max(width, 1) > _MOST_SHEET_CELLS:
            raise InputError(f"{path} has over {_MOST_SHEET_CELLS:,} cells. Save it as CSV.")
    return rows


def parquet_columns(path: Path, raw: bytes) -> Columns:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(raw))
        check_width(path, file.metadata.num_columns)
        check_count(path, file.metadata.num_rows, file.metadata.num_columns, stored_bytes=24)
        table = file.read(use_threads=False).flatten()
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} is damaged Parquet ({error}). Copy it again.") from None
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in columns:
            raise InputError(f"{path} has 2 columns named {name!r}. Rename one.")
        try:
            text = column.cast(pa.string())
        except pa.ArrowException:
            log.warning("%s: the column %r holds %s, and is left out.", path, name, column.type)
            continue
        if pa.types.is_duration(column.type):
            text = pc.binary_join_element_wise(text, column.type.unit, "")
        columns[name] = pc.utf8_trim_whitespace(text.fill_null(""))
    return columns


def is_json(text: bytes) -> bool:
    return bool(re.match(rb'\s*+(\[\s*+)?\{\s*+"', text))


def json_columns(path: Path, text: bytes) -> Columns:
    """Of an object per line, or of one list of objects. Inner values are named `outer.inner`."""
    cells: dict[str, dict[int, str]] = {}
    rows = 0
    for rows, record in enumerate(_records(path, text), 1):
        for name, value in _flat(path, "", record, _MOST_NESTING):
            cells.setdefault(name, {})[rows] = value
        check_width(path, len(cells))
    check_count(path, rows, len(cells))
    return {
        name: pa.chunked_array([[column.get(row + 1, "") for row in range(rows)]], pa.string())
        for name, column in cells.items()
    }


def _records(path: Path, text: bytes) -> Iterator[dict[str, Any]]:
    listed = text.lstrip().startswith(b"[")
    if not listed and (inner := _within_document(path, text)) is not None:
        yield from inner
        return
    for number, line in enumerate([text] if listed else text.split(b"\n"), 1):
        try:
            value = json.loads(line, parse_float=str, parse_int=str) if line.strip() else []
        except (ValueError, RecursionError):
            value = None
        for record in value if isinstance(value, list) else [value]:
            if not isinstance(record, dict):
                raise InputError(
                    f"{path}, line {number} is not a JSON object, or is cut short. Write one "
                    "object on each line."
                )
            yield record


def _within_document(path: Path, text: bytes) -> list[dict[str, Any]] | None:
    """Return the rows, if the whole text is one object with a list of them."""
    try:
        document = json.loads(text, parse_float=str, parse_int=str)
    except (ValueError, RecursionError):
        return None
    if "log_history" in document:
        raise InputError(
            f"{path} is the state of a Hugging Face Trainer. Its log_history has losses and whole "
            "runtimes, and no step times. Log each step's time, or give a run folder."
        )
    lists = [value for value in document.values() if isinstance(value, list) and value]
    tables = [listed for listed in lists if all(isinstance(row, dict) for row in listed)]
    if len(tables) == 1:
        return tables[0]
    if b"\n" in text.strip():
        raise InputError(
            f"{path} is one JSON object, with {len(tables)} lists of rows in it. Give one list of "
            "objects, or an object on each line."
        )
    return None


def _flat(path: Path, name: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    if not isinstance(value, dict | list):
        yield _valid(name), "" if value is None else _valid(str(value).strip())
        return
    if not depth:
        raise InputError(f"{path} nests its values over {_MOST_NESTING} deep. Flatten them.")
    for inner, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield from _flat(path, f"{name}.{inner}" if name else str(inner), item, depth - 1)


def _valid(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
