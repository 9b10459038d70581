"""From a table to inputs and targets, and a few lines on what was made of it."""

from __future__ import annotations

import collections
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.run_folder import PREPROCESSING_VERSION
from bcgc_mpi.files.tables.columns import Table
from bcgc_mpi.files.tables.grid import listed
from bcgc_mpi.files.tables.marks import Marks
from bcgc_mpi.files.tables.targets import Targets, held_out, targets_of, task_of
from bcgc_mpi.files.text import read_json
from bcgc_mpi.notices import log


class Learnt(NamedTuple):
    inputs: np.ndarray
    targets: Targets
    #: A mask of the test rows.
    test: np.ndarray
    #: The table's part of preprocessing.json.
    record: dict[str, Any]


def learn_table(path: Path, settings: Settings) -> Learnt:
    earlier = _earlier_record(settings)
    if before := earlier if earlier.get("format_version") == 1 else {}:
        table = Table.as_in_training(path, before, settings.encoding, resuming=True)
    else:
        expected = [settings.target or ""]
        table = Table.to_learn_from(
            path, expected, settings.encoding, settings.decimal, settings.no_header
        )
    grid = table.grid
    if not settings.target:
        raise InputError(f"Say which column of {path} to predict: --target NAME. {grid.listing()}")
    target = grid.find(settings.target, "--target")
    names = filter(str.strip, (settings.ignore or "").split(","))
    ignored = {grid.find(name, "--ignore") for name in names}
    targets, known = _targets(table, target, settings.task or before.get("task"), before)
    listing = filter(str.strip, (settings.categorical or "").split(","))
    coded = {grid.find(name, "--categorical") for name in listing}
    if target in coded:
        raise InputError("--categorical is for inputs. For the target, pass --task classification.")
    rest = grid.without(~known, "a row with no target")
    if _has_word_among_numbers(table, ~known, ignored | coded):  # Such as a section's title.
        table = Table(rest, Marks(rest, settings.decimal))
        known = known[known]
    train = known.copy()
    test = held_out(targets, settings.test_share, settings.seed)
    train[known] = ~test
    record: dict[str, Any] = {"target": table.names[target]}
    if before:
        kept = [
            column for column in before["columns"] if grid.find(column["name"], "") not in ignored
        ]
        record |= {"format_version": 1, "columns": kept}
    else:
        record |= {"format_version": PREPROCESSING_VERSION, "names": table.names}
        record |= {"header": bool(grid.header), "decimal": table.marks.proven}
        worded = {column["name"] for column in earlier.get("columns", ()) if "categories" in column}
        record["columns"] = _inputs(table, target, ignored, train, targets, worded, coded)
    inputs = table.encoded(record["columns"])
    return Learnt(inputs if known.all() else inputs[known], targets, test, record)


def _has_word_among_numbers(table: Table, rows: np.ndarray, skipped: set[int]) -> bool:
    """Return whether a column of numbers has its first word in one of these rows."""
    columns = set(range(len(table.names))) - skipped if rows.any() else ()
    readings = map(table.reading, sorted(columns))
    return any(
        reading.numeric and reading.text is not None and rows[reading.text] for reading in readings
    )


def _earlier_record(settings: Settings) -> dict[str, Any]:
    """A run goes on with the columns and the task that it started with, whatever is found today."""
    if not (settings.resume and (path := settings.folder / "preprocessing.json").exists()):
        return {}
    record = read_json(path, PREPROCESSING_VERSION)
    return record if "columns" in record else {}


def _targets(
    table: Table, index: int, task: str | None, before: dict[str, Any]
) -> tuple[Targets, np.ndarray]:
    """Return the targets, and a mask of the rows that have one."""
    worded = any(not _spells_number(name) for name in before.get("classes", ()))
    values = None if worded else table.numbers(index, required=task == "regression")
    if values is None or (
        not before and task != "regression" and _unknown_is_a_class(table, index)
    ):
        distinct, spellings, codes = table.words(index)
        known = np.array([word != "" for word in distinct])[codes]
        names = [spelling for word, spelling in zip(distinct, spellings, strict=True) if word]
        return Targets.of_classes(codes[known] - (distinct[0] == ""), names), known
    known = ~np.isnan(values)
    table.warn_of_sentinel(index, values)
    return targets_of(values[known], task or task_of(table.names[index], values[known])), known


def _spells_number(name: str) -> bool:
    try:
        return f"{float(name):.15g}" == name
    except ValueError:
        return False


def _unknown_is_a_class(table: Table, index: int) -> bool:
    """As in `none`, `1 child` and `2 children`, or in `1st`, `2nd` and `3rd`."""
    reading = table.reading(index)
    return "unit" in reading.conventions and len(np.unique(reading.values)) <= 5


def _inputs(
    table: Table,
    target: int,
    ignored: set[int],
    train: np.ndarray,
    targets: Targets,
    worded: set[str],
    coded: set[int],
) -> list[dict[str, Any]]:
    columns = []
    kinds = collections.defaultdict(list)
    for index, name in enumerate(table.names):
        if index == target:
            continue
        column, notes = (
            ({}, "--ignore")
            if index in ignored
            else table.describe(index, train, name in worded, index in coded)
        )
        kind = "categories" if "categories" in column else "numbers" if column else "left out"
        kinds[kind].append(name + f" ({notes})" * bool(notes))
        columns += [column] * bool(column)
    path = table.grid.path
    left_out = listed(kinds.get("left out", []))
    if not columns:
        raise InputError(
            f"{path} has no column to learn from besides the target. Add inputs."
            + f" Left out: {left_out}." * bool(left_out)
        )
    task = "a number (regression; for classes, pass --task classification)"
    if targets.classes:
        task = f"{len(targets.classes)} classes ({listed(targets.classes, 6)})"
        task += "; for a number, pass --task regression" * table.reading(target).numeric
    header = "a header" if table.grid.header else "no header"
    lines = [f"{path}: {len(targets.values):,} rows and {len(table.names)} columns, with {header}."]
    lines += [f"  {kind + ':':<12}{listed(kinds[kind], 20)}" for kind in sorted(kinds)[::-1]]
    log.info("%s", "\n".join([*lines, f"  {'target:':<12}{table.names[target]}, as {task}"]))
    return columns
