"""One page of tables and plots, for one run of the suite or for several side by side."""

from __future__ import annotations

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from bcgc_mpi.files.writing import write_text

from .results import cell, columns_of, is_spread

Record = dict[str, Any]


def write_page(path: Path, results: dict[str, Record]) -> None:
    """`results` has each results file's content, by a short name."""
    names = dict.fromkeys(name for own in results.values() for name in own["benchmarks"])
    sections = []
    for name in names:
        sides = {side: own["benchmarks"].get(name) for side, own in results.items()}
        done = {side: own for side, own in sides.items() if own and own["status"] == "done"}
        tables = dict.fromkeys(table for own in done.values() for table in own["tables"])
        plots = [
            plot({side: own["tables"].get(table, []) for side, own in done.items()})
            for table in tables
        ]
        pictures = [base64.b64encode(_png(figure)).decode() for figure in plots if figure]
        pictures += [one for own in done.values() for one in own["pictures"].values()]
        about = next(own for own in sides.values() if own)
        sections.append({"name": name, "about": about, "sides": sides, "pictures": pictures})
    facts = {side: _facts(own) for side, own in results.items()}
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    page = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    write_text(path, page.render(sections=sections, facts=facts, cell=cell, columns_of=columns_of))


def _facts(results: Record) -> dict[str, Any]:
    done = [own for own in results["benchmarks"].values() if own["status"] == "done"]
    machines = [machine for own in done for machine in own["machines"].values()]
    return {
        **{name: results[name] for name in ("command", "started", "seed")},
        **results["versions"],
        "hosts": ", ".join(sorted({one["host"] for one in machines})),
        "CPUs": ", ".join(sorted({f"{one['core_count']} × {one['cpu']}" for one in machines})),
    }


def plot(sides: dict[str, list[Record]]) -> Figure | None:
    """A panel for each column that has a spread, with a bar for each row of each side."""
    every = [row for rows in sides.values() for row in rows]
    shown = [name for name in columns_of(every) if any(is_spread(row.get(name)) for row in every)]
    if not shown:
        return None
    keys = columns_of(every)
    keys = [key for key in keys[: keys.index(shown[0])] if not isinstance(every[0].get(key), float)]

    def label(row: Record) -> str:
        return ", ".join(cell(row.get(key, "")) for key in keys).replace("$", r"\$")

    labels, shown, height = list(dict.fromkeys(map(label, every))), shown[:3], 0.8 / len(sides)
    size = (3 + 2.8 * len(shown), 1.1 + 0.3 * len(labels) * len(sides))
    figure = Figure(size, layout="constrained")
    panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    for axes, column in zip(panels, shown, strict=True):
        for number, (side, rows) in enumerate(sides.items()):
            rows = [row for row in rows if is_spread(row.get(column))]
            middle, low, high = (
                [row[column][n] for row in rows] for n in ("median", "low", "high")
            )
            places = [labels.index(label(row)) - 0.4 + (number + 0.5) * height for row in rows]
            axes.barh(places, middle, height, label=side)
            axes.hlines(places, low, high, color="black")
        axes.set(xlabel=column, yticks=range(len(labels)), yticklabels=labels)
    panels[0].invert_yaxis()
    if len(sides) > 1:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _png(figure: Figure) -> bytes:
    figure.savefig(file := io.BytesIO(), format="png", dpi=100)
    return file.getvalue()
