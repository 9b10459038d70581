"""Whether a table's decimal mark is the point or the comma. `1,234` and `1.234` could be either."""

from __future__ import annotations

import re
from collections.abc import Iterable

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.tables.cells import number, split_unit
from bcgc_mpi.files.tables.grid import Grid
from bcgc_mpi.notices import log

_SAMPLED_CELLS = 20_000
_NAMES = {".": "point", ",": "comma"}


def proven_mark(cells: Iterable[str], units: bool = True) -> str | None:
    for cell in cells:
        if "." in cell or "," in cell:
            digits, _, unit = split_unit(cell)
            point = number(digits, ".")
            comma = number(digits, ",")
            if (point is None) != (comma is None) and (units or not unit):
                return "." if comma is None else ","
    return None


def _doubtful(cells: Iterable[str], mark: str) -> list[str]:
    return [cell for cell in cells if mark in cell and number(split_unit(cell)[0], mark)]


def _thousands(cells: list[str]) -> bool:
    """Return whether `1.056` stands among numbers such as `987`, which would dwarf it."""
    digits = [split_unit(cell)[0] for cell in cells]
    integers = [int(cell) for cell in digits if re.fullmatch(r"[0-9]{1,9}", cell)]
    dotted = [abs(number(cell, ".") or 0) for cell in digits if "." in cell]
    return (
        any(dotted) and 100 <= max(integers, default=0) < 1000 and min(dotted) < max(integers) / 10
    )


class Marks:
    """A column's own cells settle its mark, or else the table's do. A guess is announced."""

    def __init__(self, grid: Grid, given: str | None = None, guess_thousands: bool = True) -> None:
        self._grid = grid
        self._given = given
        rows = -(-_SAMPLED_CELLS // len(grid.columns))
        heads = [cells[:rows].to_pylist() for cells in grid.columns]
        by_rows = (cell for row in zip(*heads, strict=True) for cell in row)
        self.proven = given or proven_mark(by_rows, units=False)
        self._guess_thousands = guess_thousands and grid.separator is not None
        self._thousands = self._guess_thousands and not self.proven and any(map(_thousands, heads))

    def of_column(self, index: int, cells: list[str], learnt: str | None = None) -> str:
        """`cells` are its distinct ones, and `learnt` is the mark that it had in training."""
        if settled := self._given or proven_mark(cells):
            return settled
        commas = _doubtful(cells, ",")
        points = _doubtful(cells, ".")
        separator = self._grid.separator
        if points and separator is None:
            return "."
        if not (commas or points):
            return learnt or self.proven or ("," if self._thousands else ".")
        if commas:
            guess = self.proven or ("," if separator == ";" else "." if separator == "," else None)
            every = len(commas) == sum(bool(re.search(r"\d", cell)) for cell in cells)
            guess = guess or ("." if separator is None else "," if every else learnt)
            doubt = not self.proven
        else:
            guess = self.proven or ("," if self._thousands else ".")
            plain = not self.proven and (self._thousands or separator == ";")
            doubt = self._guess_thousands and (plain or (guess == "." and _thousands(cells)))
        example = (commas or points)[0]
        name = self._grid.name(index)
        if guess is None:
            raise InputError(
                f"{self._grid.path}, {name}: the comma in {example!r} may mark decimals or "
                "thousands. Pass --decimal , or --decimal ."
            )
        mark = learnt or guess
        if mark != guess or (doubt and not learnt):
            other = "." if mark == "," else ","
            log.warning(
                f"{self._grid.path}: {example!r} in the column {name!r} is read as "
                f"{number(split_unit(example)[0], mark):.12g}. If the decimal mark is a "
                f"{_NAMES[other]}, pass --decimal {other}"
            )
        return mark
