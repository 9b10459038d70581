"""What one cell of text says: a number, a quantity with its unit, a date, or nothing."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?", "-", "–", "—"})
#: These stand for a missing number. Among other words they are words.
PLACEHOLDERS = frozenset(
    {"unknown", "unk", "missing", "none", "nil", "n.a.", "n.a", "n/d", "nd", "tbd", "undefined"}
    | {"not available", "not known", "not applicable", "no data", "k.a.", ".", "..", "--", "---"}
    | {"#value!", "#div/0!", "#num!", "#ref!", "#null!", "#nv", "??", "???", "*"}
)
SUMMARY_LABELS = frozenset(
    {"total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average", "avg"}
)
_LONGEST_NUMBER = 400

_SIGNS: dict[int, Any] = str.maketrans({"−": "-"} | dict.fromkeys(" \xa0\u202f\u2009'’%"))
_SIGNS |= {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}  # Full-width digits and marks.
_GROUPED = r"[1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3}"  # 1,234,567, or India's 12,34,567.
_POINT = re.compile(rf"[-+]?(({_GROUPED}|\d+)(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.I)
_COMMA = re.compile(r"[-+]?(([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?|,\d+)(e[-+]?\d+)?", re.I)
_CURRENCY = re.compile(
    r"(?:\b[A-Z]{1,2})?[$¢£¥\u20a0-\u20c0￥]|\bRs\b\.?|\bRs(?=\d)|\b(?:USD|EUR|GBP|INR|CHF|JPY|CNY)\b"
)
_WITH_UNIT = re.compile(r"(.*?\d\.?)\s*((?:[^\W\d_]|[°/])(?:[^\W\d_]|[ ./²³°])*[23]?)")
_SECONDS = {
    spelling: seconds
    for spellings, seconds in {
        "ns nanoseconds": 1e-9,
        "us μs usec microseconds": 1e-6,
        "ms msec millis millisecond milliseconds": 1e-3,
        "s sec secs second seconds s/it s/step": 1.0,
        "m min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
    }.items()
    for spelling in spellings.split()
}
_STOPWATCH = re.compile(r"(?:(\d+)(?:-| days?,? ))?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")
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


def is_comment(start: str) -> bool:
    """`#N/A` and `#VALUE!` are a spreadsheet's cells."""
    return start.startswith("#") and not re.match(r"#(n/a|nv\b|[\w/]+[!?])", start, re.I)


def is_date(cell: str) -> bool:
    return len(cell) < 60 and bool(_DATE.fullmatch(cell))


def holds_dates(sample: Sequence[str]) -> bool:
    filled = list(itertools.islice(itertools.filterfalse(is_missing, sample), 50))
    return sum(map(is_date, filled)) > 0.8 * len(filled)


def number(cell: str, decimal: str) -> float | None:
    """Return the cell's value with this decimal mark; NaN if it is missing; None if it is text."""
    if is_missing(cell):
        return math.nan
    if len(cell) > _LONGEST_NUMBER:
        return None
    bare = cell.translate(_SIGNS)
    if bare.startswith("(") and bare.endswith(")"):
        bare = "-" + bare[1:-1]
    if re.fullmatch(r"[-+]?inf(inity)?", bare, re.I | re.A):
        return float(bare)
    if not (_POINT if decimal == "." else _COMMA).fullmatch(bare):
        return None
    value = float(bare.replace("," if decimal == "." else ".", "").replace(",", "."))
    return value / 100 if cell.endswith("%") else value


def split_unit(cell: str) -> tuple[str, str, str]:
    """The digits, the currency and the unit: `$1.5 million` gives `1.5`, `$` and `million`."""
    currency = unit = ""
    if len(cell) > 60:
        return cell, currency, unit
    if found := _CURRENCY.search(cell):
        currency = found[0].rstrip(".")
        cell = (cell[: found.start()] + cell[found.end() :]).strip()
    if (found := _WITH_UNIT.fullmatch(cell)) and not re.fullmatch(r"[eE][23]", found[2]):
        cell = found[1]
        unit = key(found[2]).rstrip(".")
    return cell or currency, currency, unit


def is_number(cell: str) -> bool:
    """With either decimal mark, and with a currency sign, but with no unit."""
    digits, _, unit = split_unit(cell)
    return not (unit or is_missing(digits)) and any(number(digits, m) is not None for m in ".,")


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit)


def duration(cell: str, decimal: str) -> float | None:
    """Return the seconds in `12ms`, `1m 23s`, `0:01:23` or Slurm's `1-00:01:23`.

    None for other text.
    """
    if len(cell) > 60:
        return None
    if found := _STOPWATCH.fullmatch(cell):
        days, hours, minutes, seconds = (float(n.replace(",", ".")) for n in found.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    *parts, rest = re.split(r"(?<=[\d.]) ?((?:[^\W\d_]|/)++)(?<!\de) ?", key(cell))
    total = 0.0
    for digits, unit in zip(parts[::2], parts[1::2], strict=True):
        value = number(digits, decimal)
        factor = seconds_in(unit)
        if value is None or factor is None:
            return None
        total += value * factor
    return total if parts and not rest else None
