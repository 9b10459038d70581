"""The charts of `plan --plot` and of the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bcgc_mpi.cli.report.stored import bars, block_names, duration
from bcgc_mpi.errors import InputError
from bcgc_mpi.planning.costs import Costs
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.planning.planner import simulated_times
from bcgc_mpi.planning.stragglers import Stragglers

_MOST_POINTS = 1000


def _figure(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(axes: Axes, handles: list[Any], names: Sequence[str]) -> None:
    """Names are the users' text: neither a formula between dollar signs, nor hidden by a `_`."""
    legend = axes.legend(handles, ["name"] * len(names), frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name[:40], parse_math=False)


def curves(series: Mapping[str, tuple[Any, Any]], x: str, y: str, log: bool = False) -> Figure:
    """Return a line for each name. Long ones are averaged down."""
    figure, axes = _figure(5.6, 3.4)
    lines = []
    for pair in series.values():
        points = np.array(pair, float)
        if (count := points.shape[1]) > _MOST_POINTS:
            starts = np.linspace(0, count, _MOST_POINTS, endpoint=False).astype(int)
            points = np.add.reduceat(points, starts, axis=1) / np.diff(starts, append=count)
        log &= bool((points[1] > 0).all())
        lines += axes.plot(*points, marker="." if count < 30 else "", linewidth=1.3)
    axes.set(xlabel=x, yscale="log" if log else "linear")
    axes.set_ylabel(y, parse_math=False)
    _legend(axes, lines, list(series))
    return figure


def bands(series: Mapping[str, tuple[Any, Any, Any]], x: str, y: str) -> Figure:
    """Return for each name a line through the means, in a band of the given half-width."""
    figure, axes = _figure(5.6, 3.4)
    lines = []
    means = np.concatenate([mean for _, mean, _ in series.values()])
    log = bool((means > 0).all())
    floor = means.min() / 2 if log else -np.inf
    for places, mean, margin in series.values():
        lines += axes.plot(places, mean, linewidth=1.3)
        low = np.maximum(mean - margin, floor)
        axes.fill_between(places, low, mean + margin, color=lines[-1].get_color(), alpha=0.15, lw=0)
    axes.set(xlabel=x, ylabel=y, yscale="log" if log else "linear")
    _legend(axes, lines, list(series))
    return figure


def _draw_blocks(axes: Axes, plan: Plan) -> None:
    axes.bar(plan.levels, 100 * plan.shares, width=max(0.8, plan.workers / 300))
    axes.set(xlabel="redundancy s", ylabel=f"% of the {plan.split}", xlim=(-1, plan.workers))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def blocks(plan: Plan) -> Figure:
    figure, axes = _figure(5.6, 2.6)
    _draw_blocks(axes, plan)
    return figure


def timeline(record: dict[str, Any]) -> Figure:
    """Return a lane for each worker, and above them the moments at which blocks were decoded."""
    ranks = [lane["rank"] for lane in record["lanes"]]
    levels = block_names(record)
    figure, axes = _figure(9, min(1.6 + 0.17 * len(ranks), 12))
    colours = matplotlib.colormaps["viridis"](np.linspace(0.05, 0.9, len(levels)))
    shapes = []
    fills = []
    for rank, start, stop, block, used in bars(record):
        top = rank - 0.4
        bottom = rank + 0.4
        shapes.append([(start, top), (stop, top), (stop, bottom), (start, bottom)])
        fills.append(
            (0.9, 0.9, 0.9, 1) if block is None else (*colours[block][:3], 0.3 + 0.7 * used)
        )
    axes.add_collection(
        PolyCollection(shapes, facecolors=fills, edgecolors="white", linewidths=0.4)
    )
    axes.scatter(record["decoded"], [-0.3] * len(levels), c=colours, marker="v", s=40)
    shown = ranks[:: 1 + len(ranks) // 50]
    axes.set_yticks([-0.3, *shown], ["decoded", *(f"rank {rank}" for rank in shown)], fontsize=8)
    axes.set(xlim=(0, duration(record) * 1.02), ylim=(max(ranks) + 0.7, -1.2))
    axes.set_xlabel(f"seconds into step {record['step']}")
    picked = sorted({*np.linspace(0, len(levels) - 1, 6).round().astype(int).tolist()})
    key = [Patch(color=colours[block], label=levels[block]) for block in picked]
    key += [
        Patch(color=colours[0], alpha=0.3, label="pale: not needed"),
        Patch(color="0.9", label="dropped unsent"),
    ]
    mark = Line2D([], [], color="0.3", marker="v", linestyle="", label="decoded")
    figure.legend(handles=[*key, mark], loc="outside right upper", frameon=False, fontsize=8)
    return figure


def plot_plan(
    plans: Sequence[Plan], stragglers: Stragglers, costs: Costs | None, path: Path
) -> None:
    """The first plan's blocks, and each plan's distribution of step times."""
    figure = Figure((11, 4), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--plot {path}: end the name in .png, .svg or .pdf.")
    left, right = figure.subplots(1, 2)
    _draw_blocks(left, plans[0])
    lines = []
    chances = np.linspace(0.001, 0.995, 400)
    for plan in plans:
        times, weights = simulated_times(plan, stragglers, costs)
        quantiles = np.quantile(times, chances, weights=weights, method="inverted_cdf")
        lines += right.plot(quantiles, chances, linewidth=2.5 if plan is plans[0] else 1)
    if plans[0].deadline:
        right.axvline(plans[0].deadline, color="0.5", linestyle=":")
    right.set(xlabel="step time t (simulated)", ylabel="P(step time ≤ t)", xscale="log")
    _legend(right, lines, [plan.scheme for plan in plans])
    try:
        figure.savefig(path, dpi=120)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another file.") from None
