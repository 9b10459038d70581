"""What a sweep's finished runs add up to: `results.csv`, and `report.html`."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from bcgc_mpi.cli.report import charts
from bcgc_mpi.cli.report.page import filled, inline_image
from bcgc_mpi.cli.report.stored import Run
from bcgc_mpi.files.writing import spreadsheet_cell, write_text

_POINTS = 200
_SCORES = ("test_accuracy", "test_r2", "test_rmse")


class Entry(NamedTuple):
    """One run of a sweep."""

    stragglers: str
    scheme: str
    seed: int
    #: Its run folder, inside the sweep's.
    folder: Path


def write_results(folder: Path, entries: Sequence[Entry], target_loss: float | None) -> str:
    """Write both files, and return a summary in words.

    With no `target_loss`, it is the lowest loss that every run has reached.
    """
    runs = {entry: Run.load(folder / entry.folder) for entry in entries}
    if target_loss is None:
        target_loss = max(float(run.steps["loss"].min()) for run in runs.values())
    rows = {entry: _row(entry, run, target_loss) for entry, run in runs.items()}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[entries[0]])
    writer.writerows(map(_cell, row.values()) for row in rows.values())
    write_text(folder / "results.csv", text.getvalue())

    sections = []
    lines = []
    for stragglers in dict.fromkeys(entry.stragglers for entry in entries):
        by_scheme: dict[str, list[Entry]] = {}
        for entry in entries:
            if entry.stragglers == stragglers:
                by_scheme.setdefault(entry.scheme, []).append(entry)
        summaries = [
            _summary([rows[entry] for entry in of_scheme]) for of_scheme in by_scheme.values()
        ]
        grouped = {
            scheme: [runs[entry] for entry in of_scheme] for scheme, of_scheme in by_scheme.items()
        }
        sections.append(
            {
                "stragglers": stragglers,
                "rows": summaries,
                "approximate": any(run.approximate for group in grouped.values() for run in group),
                "charts": _charts(grouped),
            }
        )
        lines.append(f"{stragglers}: seconds per step, and to the loss {target_loss:.4g}")
        for summary in summaries:
            scheme, _, gradient, step, to_target, *_ = summary.values()
            lines.append(f"  {scheme:<36} {step:<18} {to_target:<18} {gradient}")
    facts = runs[entries[0]].facts
    injected = facts["options"]["inject"] != "off"
    page = filled(
        "sweep.html",
        sections=sections,
        count=len(runs),
        workers=facts["workers"],
        injected=injected,
    )
    write_text(folder / "report.html", page)
    return "\n".join(lines)


def _row(entry: Entry, run: Run, target_loss: float) -> dict[str, Any]:
    steps = run.steps
    reached = steps["wall_seconds"][steps["loss"] <= target_loss]
    return {
        "stragglers": entry.stragglers,
        "scheme": entry.scheme,
        "seed": entry.seed,
        "approximate": run.approximate,
        "steps": len(steps["step"]),
        "mean_step_seconds": run.facts["mean_step_seconds"],
        "mean_predicted_seconds": run.facts["mean_predicted_seconds"],
        "wall_seconds": run.facts["wall_seconds"],
        "final_loss": run.facts["final_loss"],
        **{name: run.facts["metrics"].get(name) for name in _SCORES},
        "target_loss": target_loss,
        "seconds_to_target": float(reached[0]) if len(reached) else None,
        "mean_decoding_residual": float(np.nan_to_num(steps["decoding_residual"]).mean()),
        "mean_bytes_sent": float(steps["bytes_sent"].mean()),
        "mean_bytes_received": float(steps["bytes_received"].mean()),
        "max_gradient_error": run.facts["max_gradient_error"],
        "folder": entry.folder.as_posix(),
        "fewest_workers": min(
            len(event["ranks"]) for event in run.events if event["event"] == "plan"
        ),
    }


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return spreadsheet_cell(value if isinstance(value, float) else str(value))


def mean_and_margin(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean along the first axis, and half the width of its 95% confidence interval."""
    count = len(samples)
    if count == 1:
        return samples[0], np.full_like(samples[0], np.nan)
    error = samples.std(axis=0, ddof=1) / math.sqrt(count)
    return samples.mean(axis=0), scipy.special.stdtrit(count - 1, 0.975) * error


def _summary(rows: list[dict[str, Any]]) -> dict[str, str]:
    """Return one scheme's row of the page, from the rows of its seeds."""

    def figure(name: str, unit: float = 1.0) -> str:
        values = [row[name] for row in rows if row[name] is not None]
        if len(values) < len(rows):  # A mean over the lucky seeds would flatter the scheme.
            return f"reached in {len(values)} of {len(rows)}"
        mean, margin = mean_and_margin(np.array(values, float) / unit)
        return f"{mean:.3g}" + f" ± {margin:.2g}" * (len(rows) > 1)

    first = rows[0]
    gradient = "exact"
    if any(row["approximate"] for row in rows):
        gradient = f"approximate, residual {figure('mean_decoding_residual')}"
    return {
        "Scheme": first["scheme"],
        "Seeds": str(len(rows)),
        "Gradient": gradient,
        "Step, s": figure("mean_step_seconds"),
        f"Time to the loss {first['target_loss']:.4g}, s": figure("seconds_to_target"),
        "Last loss": figure("final_loss"),
        **{name: figure(name) for name in _SCORES if first[name] is not None},
        "MB received per step": figure("mean_bytes_received", 1e6),
        "Fewest workers": str(min(row["fewest_workers"] for row in rows)),
    }


def _charts(runs: dict[str, list[Run]]) -> dict[str, str]:
    found = {}
    for column, label in {"wall_seconds": "wall time (s)", "step": "step"}.items():
        series = {}
        for scheme, of_scheme in runs.items():
            # Only where every seed has a loss.
            start = max(run.steps[column][0] for run in of_scheme)
            places = np.linspace(
                start, max(min(run.steps[column][-1] for run in of_scheme), start), _POINTS
            )
            losses = [np.interp(places, run.steps[column], run.steps["loss"]) for run in of_scheme]
            series[scheme] = (places, *mean_and_margin(np.array(losses)))
        title = f"Loss against {label.removesuffix(' (s)')}"
        found[title] = inline_image(charts.bands(series, label, "training loss"))
    return found
