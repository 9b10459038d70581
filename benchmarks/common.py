"""What the benchmarks share: ratios with their spread, tables, and output files."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--out", type=Path, help=f"a new folder (default: results/{name}-NUMBER)")
    flags.add_argument("--seed", type=int, default=0)
    flags.set_defaults(name=name)
    return flags


def new_folder(args: argparse.Namespace) -> Path:
    """Earlier results are never overwritten."""
    numbered = (Path("results") / f"{args.name}-{number}" for number in range(1, 10**6))
    folder = args.out or next(path for path in numbered if not path.exists())
    if folder.exists() and any(folder.iterdir()):
        raise SystemExit(f"error: {folder} is not empty. Name another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """The ratio of the means, with a 95% bootstrap interval. Equal lengths count as pairs."""
    top, bottom = np.asarray(above), np.asarray(below)
    rng = np.random.default_rng(0)
    picks = rng.integers(len(top), size=(2000, len(top)))
    others = (
        picks if len(top) == len(bottom) else rng.integers(len(bottom), size=(2000, len(bottom)))
    )
    low, high = np.percentile(top[picks].mean(axis=1) / bottom[others].mean(axis=1), [2.5, 97.5])
    return f"{top.mean() / bottom.mean():.3f} ({low:.2f}–{high:.2f})"


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)


def report(folder: Path, rows: Sequence[Mapping[str, Any]], name: str = "table") -> None:
    """Print the rows as a Markdown table, and save them as that and as CSV."""
    columns = list(dict.fromkeys(column for row in rows for column in row))

    def cell(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    table = [columns, *([cell(row.get(column, "")) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    text = "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in table)
    print(text, flush=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    write_csv(folder / f"{name}.csv", rows)
