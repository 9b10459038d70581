"""Compute a plan, and say whether it would help. Needs neither MPI nor torch.

python -m bcgc_mpi.plan --workers 20 --stragglers shifted-exp:mu=1e-3,t0=100
python -m bcgc_mpi.plan --workers 20 --stragglers trace:times.csv --scheme auto
python -m bcgc_mpi.plan --workers 20 --parameters 19210 --json > plan.json
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bcgc_mpi.cli.flags import Parser
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.writing import to_json
from bcgc_mpi.options import PlanOptions, option
from bcgc_mpi.planning import Costs
from bcgc_mpi.planning.describe import against_ddp, baselines, block_table, comparison
from bcgc_mpi.planning.given import given_plan
from bcgc_mpi.planning.plan import check_size
from bcgc_mpi.planning.planner import scored, solve
from bcgc_mpi.planning.stragglers import stragglers_of


@dataclass(frozen=True, kw_only=True)
class Flags(PlanOptions):
    workers: int = option(20, "N, the number of workers", least=1)
    parameters: int = option(20_000, "L, the number of coordinates", least=1)
    layers: str | None = option(None, "each layer's parameters, for --split layers", metavar="A,B")
    samples: int | None = option(None, "M; sets the paper's scale (M/N)·b·L", least=1)
    cycles: float | None = option(None, "b, CPU cycles per sample and coordinate", positive=True)
    latency: float | None = option(None, "the master's time per message", least=0)
    bandwidth: float | None = option(None, "the master's bytes per time unit", positive=True)
    pass_overhead: float | None = option(None, "a pass's fixed cost over a subset's time", least=0)
    batch_size: int | None = option(None, "samples per step, to model the passes", least=1)
    plan: str | None = option(None, "score a saved plan instead of making one", metavar="FILE")
    json: bool = option(False, "print the plan as JSON, for `train --plan`")
    plot: str | None = option(None, "draw the blocks and the step times", metavar="FILE")
    out: str | None = option(None, "also write plan.json to this folder", metavar="DIR")
    overwrite: bool = option(False, "replace the plan.json that --out holds")

    def costs(self) -> Costs | None:
        given = (self.latency, self.bandwidth, self.pass_overhead, self.batch_size)
        if self.scheme != "auto" and self.split != "layers" and given == (None,) * 4:
            return None
        return Costs(
            latency=self.latency or 0.0,
            bandwidth=self.bandwidth or math.inf,
            pass_overhead=self.pass_overhead or 0.0,
            batch_size=self.batch_size,
        )

    def layer_sizes(self) -> list[int]:
        try:
            return [int(size) for size in (self.layers or "").split(",") if size.strip()]
        except ValueError:
            raise InputError(f"--layers must be whole numbers, not {self.layers!r}.") from None

    def scale(self) -> float:
        if self.samples is None and self.cycles is not None:
            raise InputError("--cycles sets the scale together with --samples. Give both.")
        if self.samples is None:
            return 1.0
        return self.samples / self.workers * (self.cycles or 1.0) * self.parameters


def main(argv: Sequence[str]) -> None:
    parser = Parser("plan", __doc__)
    parser.add_options(Flags)
    flags = Flags.from_mapping(given := parser.given(argv))
    saved = Path(flags.out) / "plan.json" if flags.out else None
    if saved and saved.exists() and not flags.overwrite:
        raise InputError(f"{saved} exists. Name another --out, or pass --overwrite.")
    if (layers := flags.layer_sizes()) and "parameters" not in given:
        flags = dataclasses.replace(flags, parameters=sum(layers))
    costs = flags.costs()
    if flags.plan:
        plan = given_plan(flags.plan)
        stragglers = stragglers_of(flags.stragglers, plan.workers, flags)
        for name in {"workers", "parameters"} & set(given):
            if given[name] != (stored := getattr(plan, name)):
                raise InputError(f"{flags.plan} is for {stored} {name}. Drop --{name}.")
        plan = dataclasses.replace(plan, deadline=flags.deadline or plan.deadline)
    else:
        check_size(flags.workers, flags.parameters)
        stragglers = stragglers_of(flags.stragglers, flags.workers, flags)
        plan = solve(
            flags.workers, flags.parameters, flags, stragglers, flags.scale(), costs, layers
        )
    plans = [plan := scored(plan, stragglers, costs, flags.route)]
    if flags.plot or not (flags.json or plan.on_demand):
        plans += baselines(plan, stragglers, costs, flags.seed)
    if flags.plot:
        from bcgc_mpi.cli.report.charts import plot_plan

        plot_plan(plans, stragglers, costs, Path(flags.plot))
    if saved:
        saved.parent.mkdir(parents=True, exist_ok=True)
        plan.save(saved)
    if flags.json:
        print(to_json(plan.to_dict(), indent=2))
    elif plan.on_demand:
        print(
            f"Plan: {plan}",
            against_ddp(plan, stragglers, costs or Costs(), flags.route),
            sep="\n\n",
        )
    else:
        print(f"Plan: {plan}", block_table(plan), comparison(plans, stragglers), sep="\n\n")
