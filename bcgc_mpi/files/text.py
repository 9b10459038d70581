"""Reading a file as bytes, as text or as JSON."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bcgc_mpi.errors import InputError

_NAME_IT = (
    "Save it as UTF-8, or name its encoding with --encoding, such as cp1252, cp1251 or utf-16."
)
_ONLY_UTF_8 = "Save it as UTF-8: --encoding is for tables and traces alone."
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
}


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check the path."
        ) from None


def read_bytes(path: Path, most_bytes: int) -> bytes:
    with reading(path), path.open("rb") as file:
        too_large = path.stat().st_size > most_bytes
        raw = b"" if too_large else file.read() if path.is_file() else file.read(most_bytes + 1)
    if too_large or len(raw) > most_bytes:
        raise InputError(f"{path} is over the limit of {most_bytes >> 20} MiB for such a file.")
    return raw


def read_text(path: Path, most_bytes: int) -> str:
    """Return a file of settings, hosts or JSON. Those are always UTF-8."""
    return as_text(path, read_bytes(path, most_bytes), None, _ONLY_UTF_8)


def as_text(path: Path, raw: bytes, encoding: str | None, remedy: str = _NAME_IT) -> str:
    """Return the file's bytes as UTF-8, with or without its mark, or in the `encoding` given."""
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise InputError(f"{path} is {kind}. Unpack it, or save it as plain text (CSV).")
    name = encoding or "UTF-8"
    try:
        text = raw.decode(name)
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not {name} ({error}). {remedy}") from None
    if "\0" in text:
        raise InputError(f"{path} has zero bytes, so it is no text in {name}. {remedy}")
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """Return a JSON object of ours, with its `format_version` checked."""
    try:
        record = json.loads(text := read_text(path, 16 << 20), parse_float=_integer_if_it_is)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        cause = error if text.strip() else "it is empty"
        raise InputError(f"{path} is not valid JSON ({cause}). Write it again.") from None
    check_version(path, record, newest_version)
    return record


def _integer_if_it_is(text: str) -> float:
    """Other tools write 3 as 3.0."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def check_version(path: Path, record: Any, newest: int) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no format_version, so bcgc-mpi did not write it.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Upgrade bcgc-mpi."
        )
