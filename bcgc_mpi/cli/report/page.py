"""The report: one HTML page that needs no network and runs no script."""

from __future__ import annotations

import base64
import collections
import dataclasses
import io
import warnings
from collections.abc import Sequence
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from bcgc_mpi.cli.report import charts
from bcgc_mpi.cli.report.stored import Run
from bcgc_mpi.files.run_folder import SPENT

#: Opens every report, so that one can be told from a file of the user's.
MARK = "<!doctype html><!-- bcgc-mpi report -->"
_MOST_EVENTS = 200


def render(runs: Sequence[Run], step: int | None = None) -> str:
    counts = collections.Counter(run.name for run in runs)
    runs = [
        dataclasses.replace(run, name=f"{run.name} ({number})") if counts[run.name] > 1 else run
        for number, run in enumerate(runs, 1)
    ]
    facts = [_facts(run) for run in runs]
    return filled(
        "page.html",
        runs=runs,
        facts={
            name: [of_run.get(name, "–") for of_run in facts] for of_run in facts for name in of_run
        },
        shared=_shared_charts(runs),
        details=[_details(run, step) for run in runs],
    )


def filled(template: str, **values: Any) -> str:
    """Return a page from a template of this package. Users' text in it stays text."""
    loader = jinja2.PackageLoader("bcgc_mpi.cli.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True)
    return MARK + environment.get_template(template).render(**values)


def inline_image(figure: Figure) -> str:
    """Return the figure as the address of an image that lies in the page itself."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


def _mean(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    return f"{known.mean():.4g} s" if len(known) else "–"


def _exactness(run: Run) -> str:
    if not run.approximate:
        return "exact"
    residual = np.nan_to_num(run.steps["decoding_residual"])
    return "approximate" + (f", mean residual {residual.mean():.3g}" if len(residual) else "")


def _facts(run: Run) -> dict[str, Any]:
    options = run.facts.get("options", {})
    steps = run.steps
    injected = options.get("inject", "off") != "off"
    scores = ", ".join(f"{name} {series[-1][1]:.4g}" for name, series in run.metrics().items())
    return {
        "State": "finished" if run.finished else "cut short, or still running",
        "Scheme": run.scheme,
        "Gradient": _exactness(run),
        "Workers": run.facts.get("workers", "–"),
        "Slowdowns": f"injected ({options['inject']})" if injected else "none injected",
        "Steps": len(steps["step"]),
        "Last loss": f"{steps['loss'][-1]:.4g}" if len(steps["step"]) else "–",
        "Last scores": scores or "–",
        "Mean step time": _mean(steps["seconds"]),
        run.expectation.capitalize(): _mean(steps["predicted_seconds"]),
    }


def _shared_charts(runs: Sequence[Run]) -> dict[str, str]:
    losses = {run.name: (run.steps["wall_seconds"], run.steps["loss"]) for run in runs}
    found = {"Loss": inline_image(charts.curves(losses, "wall time (s)", "loss", log=True))}
    metrics = {run.name: run.metrics() for run in runs}
    for name in list(dict.fromkeys(name for figures in metrics.values() for name in figures))[:12]:
        series: Any = {
            run: np.array(figures[name]).T for run, figures in metrics.items() if name in figures
        }
        found[name] = inline_image(charts.curves(series, "wall time (s)", name))
    return found


def _details(run: Run, step: int | None) -> dict[str, Any]:
    times = {"measured": (run.steps["step"], run.steps["seconds"])}
    if not np.isnan(run.steps["predicted_seconds"]).all():
        times[run.expectation] = (run.steps["step"], run.steps["predicted_seconds"])
    timeline = run.timeline(step)
    changes = [event for event in run.events if event["event"] not in ("metrics", "saturated")]
    return {
        "run": run,
        "times": inline_image(charts.curves(times, "step", "seconds")),
        "spent": [
            (SPENT[name], 100 * seconds / total, seconds / len(run.steps["step"]))
            for name, seconds in run.spent.items()
            if (total := sum(run.spent.values())) > 0
        ],
        "blocks": run.plan and not run.plan.on_demand and inline_image(charts.blocks(run.plan)),
        "timeline": timeline and inline_image(charts.timeline(timeline)),
        "ranking": run.ranking(),
        "visits": run.visits()[-_MOST_EVENTS:],
        "notice": next(
            (event["text"] for event in run.events if event["event"] == "saturated"), None
        ),
        "events": changes[-_MOST_EVENTS:],
    }
