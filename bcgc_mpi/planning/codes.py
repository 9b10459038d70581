"""The code that a plan is to use: a built-in one, or the user's function that gives matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from bcgc_mpi.coded.codes import CODES, Code
from bcgc_mpi.coded.codes.matrix import Matrix, Rows, undecodable
from bcgc_mpi.errors import InputError
from bcgc_mpi.options import is_plugin
from bcgc_mpi.planning.plan import Block, Plan, as_rows
from bcgc_mpi.user_code import Plugin


class NamedCode:
    """A family of codes under the name that a plan knows it by. This class is the built-in ones."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.threshold = name not in CODES or CODES[name].threshold

    def build(self, workers: int, redundancy: int, capacities: Sequence[float] = ()) -> Code:
        return CODES[self.name].build(workers, redundancy, capacities)

    def levels(self, workers: int) -> list[int]:
        return CODES[self.name].levels(workers)

    def choices(self, workers: int, least: int, most: int) -> list[int]:
        """Return the redundancies in that range that a solver may use. Their loads rise."""
        return [level for level in self.levels(workers) if least <= level <= most]

    def plan(self, workers: int, blocks: Sequence[Block], **fields: Any) -> Plan:
        return Plan(workers=workers, blocks=tuple(blocks), code=self.name, **fields)


class MatrixCode(NamedCode):
    """The codes of `matrix(workers, redundancy)`, which returns None where it has none."""

    def __init__(self, plugin: Plugin, approximate: bool) -> None:
        super().__init__(plugin.name)
        self._plugin = plugin
        self._approximate = approximate
        # The function may be random, so it is asked only once.
        self._known: dict[tuple[int, int], Rows | None] = {}

    def _offered(self, workers: int, redundancy: int) -> Rows | None:
        if (key := (workers, redundancy)) not in self._known:
            matrix = self._plugin.call(f"workers={workers}, redundancy={redundancy}", *key)
            try:
                self._known[key] = None if matrix is None else as_rows(matrix, workers)
            except InputError as error:
                raise self._plugin.error(str(error).rstrip(".")) from None
        return self._known[key]

    def _rows(self, workers: int, redundancy: int) -> Rows:
        if (rows := self._offered(workers, redundancy)) is None:
            raise self._plugin.error(f"it has no matrix for redundancy {redundancy}")
        return rows

    def build(self, workers: int, redundancy: int, capacities: Sequence[float] = ()) -> Code:
        return Matrix(self.name, self._rows(workers, redundancy), redundancy, self._approximate)

    def levels(self, workers: int) -> list[int]:
        return [level for level in range(workers) if self._offered(workers, level)]

    def choices(self, workers: int, least: int, most: int) -> list[int]:
        """A redundancy is left out if a higher one costs no more work."""
        found: list[int] = []
        cheapest = float("inf")
        for level in range(min(most, workers - 1), least - 1, -1):
            offered = self._offered(workers, level)
            if offered and (load := self.build(workers, level).loads.max()) < cheapest:
                found.insert(0, level)
                cheapest = load
        return found

    def plan(self, workers: int, blocks: Sequence[Block], **fields: Any) -> Plan:
        levels = [block.redundancy for block in blocks]
        matrices = tuple(self._rows(workers, level) for level in levels)
        approximate = self._approximate and any(map(undecodable, matrices, levels))
        return super().plan(workers, blocks, matrices=matrices, approximate=approximate, **fields)


def code_of(given: Any, approximate: bool) -> NamedCode:
    """Return the code that a value of the option `code` stands for."""
    if is_plugin(given):
        return MatrixCode(Plugin.of("--code", given), approximate)
    return NamedCode(given)
