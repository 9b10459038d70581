"""A plan in words and tables, beside the baselines."""

from __future__ import annotations

import contextlib
import dataclasses
import math

from rich import box
from rich.console import Console
from rich.table import Table

from bcgc_mpi.errors import InputError
from bcgc_mpi.options import PlanOptions
from bcgc_mpi.planning.balanced import ASSUMED_SHARE, ddp_time, route_taken
from bcgc_mpi.planning.costs import Costs
from bcgc_mpi.planning.evaluate import expected_runtime, runtime_limit, work_done
from bcgc_mpi.planning.plan import Plan, spans_held
from bcgc_mpi.planning.planner import scored, solve
from bcgc_mpi.planning.stragglers import Stragglers

_BASELINES = ("optimal", "single-block", "tandon-partial", "ferdinand", "ferdinand-half", "uncoded")
# Below this speed-up, messages and extra passes are likely to eat the gain.
_WORTHWHILE = 1.2
_MOST_ROWS = 40
_CENSORED = (
    "These times cannot show how much there is to gain: in that run the slowest workers were cut "
    "off before they reported, so the speed-ups are too low. Measure with --scheme uncoded, which "
    "waits for all."
)


def _text(header: list[str], rows: list[list[str]]) -> str:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left")
    for row in rows:
        table.add_row(*row)
    console = Console(width=100, color_system=None, markup=False, highlight=False, emoji=False)
    with console.capture() as capture:
        console.print(table)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())


def block_table(plan: Plan) -> str:
    work = work_done(plan).mean(axis=1)
    rows = [
        [str(block.redundancy), f"{block.size:,}", f"{share:.1%}", f"{done:.3g}"]
        for block, share, done in zip(plan.blocks, plan.shares, work, strict=True)
    ]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [["…"] * 4]
    held = max(
        sum(stop - start for start, stop in spans_held(plan, worker))
        for worker in range(0, plan.workers, 1 + plan.workers // 25)
    )
    return (
        _text(["redundancy s", "size", "share", "work done"], rows)
        + f"\nA worker holds {held:.0%} of the data: {held * plan.workers:.3g} of "
        f"{plan.workers} subsets."
    )


def against_ddp(plan: Plan, stragglers: Stragglers, costs: Costs, route: str) -> str:
    """Return a balanced plan beside DDP and the limit."""
    waiting = solve(plan.workers, plan.parameters, PlanOptions(scheme="uncoded"), stragglers)
    ddp = ddp_time(plan, plan.scale * expected_runtime(waiting, stragglers), costs)
    ours = math.inf if plan.expected_runtime is None else plan.expected_runtime
    times = {
        "DistributedDataParallel": ddp,
        f"{plan.scheme} (this plan)": ours,
        "limit (perfect sharing)": plan.scale * runtime_limit(plan.workers, stragglers),
    }
    rows = [_cells(name, time, ddp) for name, time in times.items()]
    share = costs.batch_size / plan.workers if costs.batch_size else ASSUMED_SHARE
    notes = [
        f"The scheduler was simulated with {share:.4g} samples per worker, a fixed cost of "
        f"{costs.pass_overhead:.1%} per pass, and the {route_taken(plan, costs, route)[1]} "
        "route.\nBoth sides send their layers while they compute, as on an accelerator.\n"
        "Give your own --batch-size, --pass-overhead, --parameters, --bandwidth and "
        "--latency."
    ]
    if plan.completion_probability is not None:
        notes.append(f"It met the deadline in {plan.completion_probability:.0%} of the steps.")
    if stragglers.censored:
        notes.append(_CENSORED)
    elif ours > ddp / _WORTHWHILE and math.isfinite(ours):
        notes.append("Balancing gains little or nothing here: DDP will do.")
    return _text(["", "expected step time", "speed-up"], rows) + "\n\n" + "\n".join(notes)


def _cells(name: str, time: float, plain: float) -> list[str]:
    finite = math.isfinite(time)
    gain = f"{plain / time:.2f}×" if finite and math.isfinite(plain) else "–"
    return [name, f"{time:.5g}" if finite else "infinite", gain]


def baselines(plan: Plan, stragglers: Stragglers, costs: Costs | None, seed: int) -> list[Plan]:
    """Return the paper's baselines, unbounded, and the optimum for the plan's own code."""
    found = []
    unusual = plan.matrices or plan.split == "layers"
    for scheme in _BASELINES:
        options = PlanOptions(scheme=scheme, deadline=plan.deadline, seed=seed)
        if scheme == "optimal":
            split = "samples" if plan.split == "samples" else "coordinates"
            code = "cyclic" if plan.matrices else plan.code
            options = dataclasses.replace(options, split=split, code=code)
        if scheme != plan.scheme or (scheme == "optimal" and unusual):
            with contextlib.suppress(InputError):  # tandon-partial needs two workers.
                other = solve(plan.workers, plan.parameters, options, stragglers, plan.scale, costs)
                found.append(scored(other, stragglers, costs))
    return found


def comparison(plans: list[Plan], stragglers: Stragglers) -> str:
    """Return the first plan against the others and the limit, and whether coding pays."""
    first = plans[0]
    times = [math.inf if p.expected_runtime is None else p.expected_runtime for p in plans]
    plain = next(time for p, time in zip(plans, times, strict=True) if p.scheme == "uncoded")
    limit = first.scale * runtime_limit(first.workers, stragglers)

    def cells(name: str, time: float, chance: float | None) -> list[str]:
        met = [] if first.deadline is None else ["–" if chance is None else f"{chance:.4f}"]
        return [*_cells(name, time, plain), *met]

    names = [f"{first.scheme} (this plan)", *(plan.scheme for plan in plans[1:])]
    rows = [
        cells(n, t, p.completion_probability) for n, t, p in zip(names, times, plans, strict=True)
    ]
    rows.append(cells("limit (speeds known)", limit, None))
    header = ["scheme", "expected step time", "speed-up"] + ["P(deadline met)"] * bool(
        first.deadline
    )
    best = min(time for plan, time in zip(plans, times, strict=True) if not plan.approximate)
    notes = [_CENSORED if stragglers.censored else _verdict(best, plain)]
    if first.approximate:
        notes.append(
            "This plan is approximate: its steps are quick since their gradient is inexact. "
            "Compare it by the time to a loss, with `bcgc sweep`."
        )
    return "\n\n".join([_text(header, rows), *notes])


def _verdict(best: float, plain: float) -> str:
    if math.isinf(best):
        return (
            "Every plan's expected step time is infinite: now and then no worker answers in time. "
            "Compare them by --deadline instead."
        )
    if math.isinf(plain):
        return "Coding pays: without it the expected step time is infinite."
    if plain / best >= _WORTHWHILE:
        return f"Coding pays: the best plan here is {plain / best:.2f}× as fast as waiting for all."
    return (
        f"Coding does not pay here: the best plan saves {1 - best / plain:.0%} of the step time, "
        "which extra passes and messages are likely to use up."
    )
