"""Apply the model of a `train` run to new rows, and write a CSV with a prediction for each.

bcgc predict runs/houses new_houses.csv --out prices.csv
"""

from __future__ import annotations

import csv
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from bcgc_mpi.cli.flags import Parser
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.writing import replacing, spreadsheet_cell

_ROWS_AT_ONCE = 10_000


def main(argv: Sequence[str]) -> None:
    parser = Parser("predict", __doc__)
    add = parser.add_argument
    add("run", type=Path, metavar="RUN_DIR")
    add("file", type=Path, metavar="FILE", help="a table, or .npy or .npz if it learnt from arrays")
    add("--out", type=Path, metavar="FILE", help="the CSV to write (default: standard output)")
    add("--overwrite", action="store_true", help="replace that file")
    add("--model", metavar="FILE.py:FUNCTION", help="your own model, as given to train")
    add("--encoding", metavar="NAME", help="the table's encoding (default: UTF-8)")
    add("--decimal", choices=(".", ","), help="the decimal mark (default: as in training)")
    args = parser.parse_args(argv)
    if args.out and args.out.exists() and not args.overwrite:
        raise InputError(f"{args.out} exists. Name another --out, or pass --overwrite.")
    rows = _predicted(args)
    if args.out:
        with (
            replacing(args.out) as scratch,
            scratch.open("w", encoding="utf-8", newline="") as file,
        ):
            _write(file, rows)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write(sys.stdout, rows)


def _predicted(args: Any) -> Iterator[list[Any]]:
    """Yield the header, and then each row's own cells with its prediction."""
    from bcgc_mpi.cli.training.predict import load_predictor, own_model
    from bcgc_mpi.files.arrays import read_samples

    predictor = load_predictor(args.run, args.model and own_model(args.run, args.model))
    names = []
    columns = []
    if predictor.takes_tables:
        table = predictor.table(args.file, args.encoding, args.decimal)
        names = table.names
        columns = table.grid.columns
        results = predictor.of_table(table)
    else:
        results = predictor(read_samples(args.file))
    several = isinstance(results[0], list)
    added = [f"prediction {n + 1}" for n in range(len(results[0]))] if several else ["prediction"]
    yield [*names, *(f"new {name}" if name in names else name for name in added)]
    for start in range(0, len(results), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        for *cells, result in zip(
            *(c[part].to_pylist() for c in columns), results[part], strict=True
        ):
            yield [*cells, *(result if several else [result])]


def _write(file: TextIO, rows: Iterator[list[Any]]) -> None:
    csv.writer(file, lineterminator="\n").writerows(map(spreadsheet_cell, row) for row in rows)
