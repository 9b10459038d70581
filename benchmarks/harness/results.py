"""A benchmark's flags, its folder, and its tables, with all that it takes to repeat them."""

from __future__ import annotations

import argparse
import csv
import dataclasses
import datetime
import json
import logging
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bcgc_mpi.cluster.host.environment import machine
from bcgc_mpi.files.writing import write_json
from bcgc_mpi.library.recording.provenance import provenance
from bcgc_mpi.notices import log

from .turns import Spread

FORMAT_VERSION = 1
Rows = Sequence[Mapping[str, Any]]


def parser(description: str | None, name: str, repeats: int = 0) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--out", type=Path, help=f"a new folder (default: results/{name}-NUMBER)")
    flags.add_argument("--seed", type=int, default=0)
    if repeats:
        flags.add_argument("--repeats", type=int, default=repeats, help="turns for each rival")
    flags.set_defaults(name=name)
    log.addFilter(_only_shared_steps)
    return flags


def _only_shared_steps(notice: logging.LogRecord) -> bool:
    """Rank 0 is never slowed down, so a benchmark whose steps it computes would flatter us."""
    if notice.getMessage().startswith("Rank 0 computes"):
        raise SystemExit(f"error: this is no measurement. {notice.getMessage()}")
    return True


def free_folder(wanted: Path | None, name: str) -> Path:
    """Earlier results are never overwritten."""
    numbered = (Path("results") / f"{name}-{number}" for number in range(1, 10**6))
    folder = wanted or next(path for path in numbered if not path.exists())
    if folder.exists() and any(folder.iterdir()):
        raise SystemExit(f"error: {folder} is not empty. Name another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def about(seed: int) -> dict[str, Any]:
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    return {"format_version": FORMAT_VERSION, "started": now, "seed": seed} | provenance()


def this_machine(threads: int | None = None) -> dict[str, Any]:
    """Without a number of threads, the libraries choose theirs."""
    return machine() | {"threads": threads or os.environ.get("OMP_NUM_THREADS", "default")}


def new_folder(args: argparse.Namespace, machines: Sequence[dict[str, Any]] = ()) -> Path:
    """With a result.json that has no table yet. `machines` are those of the ranks."""
    folder, ranks = free_folder(args.out, args.name), dict(enumerate(machines or [this_machine()]))
    record = about(args.seed) | {"flags": sys.argv[1:], "machines": ranks, "tables": {}}
    write_json(folder / "result.json", record)
    return folder


def is_spread(value: Any) -> bool:
    return isinstance(value, dict) and "median" in value


def cell(value: Any) -> str:
    if is_spread(value):
        return str(Spread(**value))
    return (
        f"{value:.3g}"
        if isinstance(value, float) and abs(value) < 100
        else (f"{value:,.0f}" if isinstance(value, float) else str(value))
    )


def columns_of(rows: Rows) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def markdown(rows: Rows) -> str:
    columns = columns_of(rows)
    table = [columns, *([cell(row.get(column, "")) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in table)


def write_csv(path: Path, rows: Rows) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns_of(rows))
        writer.writeheader()
        writer.writerows(rows)


def report(folder: Path, rows: Rows, name: str = "table") -> None:
    """Print the rows as a Markdown table, and save them as that, as CSV, and in result.json."""
    print(text := markdown(rows), flush=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    write_csv(folder / f"{name}.csv", rows)
    result = json.loads((folder / "result.json").read_text())
    result["tables"][name] = json.loads(json.dumps(rows, default=dataclasses.asdict))
    write_json(folder / "result.json", result)
