"""Redraws the paper's figures, as plots and CSV. All are computed from the model; none is timed.

python benchmarks/paper_figures.py [--trace times.csv]
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness.results import new_folder, parser, report, write_csv
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bcgc_mpi import InputError, planning

SAMPLES, CYCLES = 50, 1
BASELINES = ["single-block", "tandon-partial", "ferdinand", "ferdinand-half"]
RUNTIME = ["optimal", "subgradient", "mean-times", "mean-speeds", *BASELINES]
PROBABILITY = ["deadline", "ssca", "large-deadline", *BASELINES]
LABELS = {"workers": "N", "mu": "μ", "parameters": "L", "deadline": "t"}
#: By N, the optimum in the authors' plots: E[τ] at scale 1, and P(τ ≤ t).
AUTHORS_RUNTIMES = {10: 1205, 20: 1435, 50: 2015}
AUTHORS_PROBABILITIES = {10: 0.628, 20: 0.905, 30: 0.963}


@dataclass(frozen=True)
class Setting:
    workers: int = 20
    parameters: int = 20_000
    mu: float = 1e-3
    #: The paper's caption says 100, and its data is for 50.
    t0: float = 50
    deadline: float | None = None
    #: Plan for the shifted exponential that fits this trace, and score on the trace itself.
    trace: Path | None = None

    @property
    def scale(self) -> float:
        return SAMPLES / self.workers * CYCLES * self.parameters

    def score(self, scheme: str, seed: int) -> float:
        model = f"shifted-exp:mu={self.mu},t0={self.t0}"
        planned, scored = (
            (f"fit:{self.trace}", f"trace:{self.trace}") if self.trace else [model] * 2
        )
        options = {"scheme": scheme, "stragglers": planned, "deadline": self.deadline, "seed": seed}
        try:
            plan = planning.make_plan(self.workers, self.parameters, scale=self.scale, **options)
        except InputError as error:
            if "No plan can meet" not in str(error):
                raise
            return 0.0
        if self.deadline is None:
            return planning.expected_runtime(plan, scored)
        return planning.completion_probability(plan, scored, self.deadline)


def sweep(
    axes: Axes, folder: Path, base: Setting, name: str, values: Iterable[float], seed: int
) -> None:
    schemes = RUNTIME if base.deadline is None else PROBABILITY
    rows = [
        {LABELS[name]: value}
        | {s: dataclasses.replace(base, **{name: value}).score(s, seed) for s in schemes}
        for value in values
    ]
    measure = "expected runtime" if base.deadline is None else "completion probability"
    write_csv(folder / f"{'trace-' * bool(base.trace)}{measure.split()[1]}-{name}.csv", rows)
    for scheme, marker in zip(schemes, "ox^vsD+.", strict=False):
        axes.plot(
            [row[LABELS[name]] for row in rows],
            [row[scheme] for row in rows],
            f"{marker}-",
            label=scheme,
        )
    axes.set(xlabel=LABELS[name], ylabel=measure, yscale="linear" if base.deadline else "log")
    axes.set_xscale("log" if name in ("mu", "deadline") else "linear")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    print(f"{measure} against {LABELS[name]}", flush=True)


def beside_the_authors(runtime: Setting, chance: Setting, seed: int) -> list[dict[str, object]]:
    """Return a table of our optima, and those that the authors have plotted."""
    rows = []
    for workers, theirs in AUTHORS_RUNTIMES.items():
        setting = dataclasses.replace(runtime, workers=workers)
        ours = setting.score("optimal", seed) / setting.scale
        rows.append(("E[τ] at scale 1", workers, f"{ours:.0f}", theirs))
    for workers, theirs in AUTHORS_PROBABILITIES.items():
        ours = dataclasses.replace(chance, workers=workers).score("deadline", seed)
        rows.append(("P(τ ≤ t)", workers, f"{ours:.4f}", theirs))
    columns = ("measure", "N", "`optimal` or `deadline`", "the authors' plotted optimum")
    return [dict(zip(columns, row, strict=True)) for row in rows]


def main() -> None:
    flags = parser(__doc__, "paper-figures")
    flags.add_argument("--trace", type=Path, help="times for the fit-then-score experiment")
    flags.add_argument("--trace-deadline", type=float, help="default: optimal's mean at N=20")
    flags.add_argument("--only-trace", action="store_true", help="draw no other figure")
    args = flags.parse_args()
    if args.only_trace and not args.trace:
        flags.error("--only-trace needs the times. Add --trace FILE.")
    folder, workers = new_folder(args), [5, 10, 20, 30, 40, 50]
    runtime, chance = Setting(), Setting(parameters=40_000, mu=0.1, t0=1, deadline=10**6.5)
    figures = {
        "runtime": [
            (runtime, "workers", workers),
            (runtime, "mu", np.logspace(-3.4, -2.6, 5).tolist()),
            (runtime, "parameters", range(10_000, 60_000, 10_000)),
        ],
        "probability": [
            (chance, "workers", workers[:4]),
            (chance, "mu", np.logspace(-1.4, -0.6, 5).tolist()),
            (chance, "parameters", range(20_000, 70_000, 10_000)),
            (chance, "deadline", np.logspace(6, 7, 6).tolist()),
        ],
    }
    if args.only_trace:
        figures.clear()
    else:
        report(folder, beside_the_authors(runtime, chance, args.seed))
    if args.trace:
        fitted = Setting(parameters=40_000, trace=args.trace)
        deadline = args.trace_deadline or fitted.score("optimal", args.seed)
        figures["trace"] = [
            (Setting(trace=args.trace), "workers", workers[:4]),
            (dataclasses.replace(fitted, deadline=deadline), "workers", workers[:4]),
        ]
    for name, panels in figures.items():
        figure = Figure((3.2 * len(panels) + 1.8, 3.2), layout="constrained")
        for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
            sweep(axes, folder, *panel, args.seed)
        for axes in figure.axes if name == "trace" else figure.axes[-1:]:
            axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        figure.savefig(folder / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
