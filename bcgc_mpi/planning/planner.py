"""From options to a plan: checks the bounds, runs the scheme, rounds and scores."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import importlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from bcgc_mpi.errors import InputError
from bcgc_mpi.options import APPROXIMATE_SCHEMES, PlanOptions, is_plugin, plugin_name
from bcgc_mpi.planning.balanced import simulated_steps
from bcgc_mpi.planning.codes import code_of
from bcgc_mpi.planning.costs import Costs, simulate
from bcgc_mpi.planning.draws import draw
from bcgc_mpi.planning.evaluate import completion_probability, expected_runtime, has_finite_mean
from bcgc_mpi.planning.given import approximate_baseline, users_scheme
from bcgc_mpi.planning.partition import Shares, on_layers, snap, with_blocks
from bcgc_mpi.planning.plan import Block, Plan, check_size, spares_of
from bcgc_mpi.planning.priced import Search, SearchSpace
from bcgc_mpi.planning.problem import Problem
from bcgc_mpi.planning.schemes import SCHEMES
from bcgc_mpi.planning.solve import ROUGH, choose_support, solve_shares, spread
from bcgc_mpi.planning.stragglers import Stragglers, stragglers_of

_MOST_SEARCHED_BLOCKS = 12


def make_plan(
    workers: int,
    parameters: int,
    *,
    scale: float = 1.0,
    costs: Costs | None = None,
    layers: Sequence[int] = (),
    **options: Any,
) -> Plan:
    """Return the scored plan for N workers and L parameters.

    `options` are the flags of `bcgc plan`, and `stragglers`, `scheme` and `code` may be functions.
    With `split="layers"`, `layers` are the numbers of parameters in the model's layers. Raises
    `InputError` for anything that cannot be used.
    """
    checked = PlanOptions.from_mapping(options)
    check_size(workers, parameters)
    stragglers = stragglers_of(checked.stragglers, workers, checked)
    if checked.split == "layers":
        costs = costs or Costs()
    plan = solve(workers, parameters, checked, stragglers, scale, costs, layers)
    return scored(plan, stragglers, costs, checked.route)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """SciPy's parts load on first use, which spares the workers. Its BLAS must be found here."""
    importlib.import_module("scipy.optimize")
    return ThreadpoolController()


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """More threads are no faster here, and would make the plan's rounding depend on the machine."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@_one_thread()
def solve(
    workers: int,
    parameters: int,
    options: PlanOptions,
    stragglers: Stragglers,
    scale: float = 1.0,
    costs: Costs | None = None,
    layers: Sequence[int] = (),
) -> Plan:
    """Return the plan of `options.scheme`, unscored. `layers` count if it is split by those."""
    check_size(workers, parameters)
    if options.split == "layers":
        if sum(layers) != parameters or min(layers) < 1:
            raise InputError(
                f"--split layers needs each layer's number of parameters, which must sum to "
                f"{parameters}. Give them as --layers 16640,2570 (layers=[16640, 2570])."
            )
        costs = costs or Costs()
    if options.scheme in APPROXIMATE_SCHEMES:
        plan = approximate_baseline(workers, parameters, options)
    elif options.drop is not None or options.load:
        raise InputError(f"--drop and --load are for {', '.join(APPROXIMATE_SCHEMES)} only.")
    elif is_plugin(options.scheme):
        plan = users_scheme(workers, parameters, options, stragglers)
    else:
        plan = _built_in(workers, parameters, options, stragglers, scale, costs, layers)
    if plan.split == "layers":
        plan = with_blocks(plan, on_layers(plan.blocks, layers))
    name = plugin_name(options.scheme)
    return dataclasses.replace(plan, scheme=name, scale=scale, deadline=options.deadline)


def _built_in(
    workers: int,
    parameters: int,
    options: PlanOptions,
    stragglers: Stragglers,
    scale: float,
    costs: Costs | None,
    layers: Sequence[int],
) -> Plan:
    family = family_of(workers, options)
    if options.balanced:
        plan = plain_plan(workers, parameters, options)
    elif options.scheme == "auto" or (options.scheme == "optimal" and costs):
        finite = [level for level in family.levels if has_finite_mean(stragglers, workers, level)]
        draws = draw(stragglers, workers, max(40_000 // workers, 200), options.seed)
        search = Search(
            draws=dataclasses.replace(draws, times=draws.times * scale),
            costs=costs or Costs(),
            parameters=parameters,
            max_blocks=options.max_blocks,
            even_passes=options.scheme == "auto",
            layers=layers,
        )
        plan = search.best(dataclasses.replace(family, levels=finite or family.levels[-1:]))
    else:
        deadline = options.deadline and options.deadline / scale
        levels = tuple(family.levels)
        problem = Problem(
            stragglers, workers, parameters, family.code, levels, deadline, options.seed
        )
        plan = dataclasses.replace(problem.plan(_bounded(problem, options)), split=family.split)
    return plan


def plain_plan(workers: int, parameters: int, options: PlanOptions) -> Plan:
    """One block. Balanced, workers hold as much data as they may; coded, as little."""
    family = family_of(workers, options)
    return family.code.plan(
        workers,
        [Block(family.levels[-1 if options.balanced else 0], parameters)],
        parameters=parameters,
        scheme=options.scheme,
        split=family.split,
        on_demand=options.balanced,
    )


def check_route(route: str, plan: Plan) -> None:
    if route == "relay" and not (plan.on_demand or (plan.scheme, plan.levels) == ("uncoded", [0])):
        raise InputError(
            f"--route relay serves --scheme balanced and uncoded, and the plan is {plan}. A coded "
            "plan always goes direct: drop --route."
        )


def family_of(workers: int, options: PlanOptions) -> SearchSpace:
    """Return the split, the code and the redundancies that the options allow."""
    if options.scheme == "balanced" and (options.min_redundancy or options.split or options.code):
        raise InputError(
            "--scheme balanced uses no code, and rides out lost workers as it is. Drop "
            "--min-redundancy, --split and --code, or use --scheme auto with them."
        )
    if options.scheme in ("auto", "balanced"):
        split = "samples"
        codes = ["repetition", "cyclic"]
    else:
        scheme = SCHEMES[str(options.scheme)]
        if scheme.needs_deadline and options.deadline is None:
            raise InputError(f"--scheme {options.scheme} needs --deadline, the step time to meet.")
        if scheme.split and options.split not in (None, scheme.split):
            raise InputError(f"{options.scheme} splits by {scheme.split}. Drop --split.")
        split = scheme.split or "coordinates"
        codes = ["cyclic"]
    least = options.min_redundancy
    most = workers - 1 if options.max_redundancy is None else options.max_redundancy
    if least >= workers:
        raise InputError(
            f"--min-redundancy {least} needs at least {least + 1} workers, and this run has "
            f"{workers} (mpirun -n {workers + 1})."
        )
    if least > most:
        raise InputError(f"--min-redundancy {least} is above --max-redundancy {most}. Swap them?")
    if options.scheme == "uncoded":
        most = most if least else 0
    for given in [options.code] if options.code else codes:
        code = code_of(given, options.approximate)
        if levels := code.choices(workers, least, most):
            return SearchSpace(options.split or split, code, levels)
    offered = ", ".join(map(str, code.levels(workers))) or "none"
    raise InputError(
        f"With {workers} workers the {code.name} code has no redundancy from {least} to {most}. "
        f"Widen the bounds to one of {offered}."
    )


def _bounded(problem: Problem, options: PlanOptions) -> Shares:
    scheme = SCHEMES[str(options.scheme)]
    shares = snap(scheme.solve(problem), problem.levels)
    most = options.max_blocks
    if most is None or len(problem.plan(shares).blocks) <= most:
        return shares
    if scheme.needs_deadline:
        support = _support(problem, shares, most, problem.deadline)
    else:
        support = _support(problem.with_finite_mean(), shares, most, None)
    if options.scheme == "tandon-partial":
        support = [0]  # Its own message says that it needs two blocks.
    return snap(scheme.solve(problem.restricted(support)), support)


def _support(problem: Problem, shares: Shares, most: int, deadline: float | None) -> list[int]:
    """Return which `most` levels to keep."""
    if most > _MOST_SEARCHED_BLOCKS:  # So many that cutting the work evenly loses next to nothing.
        work = np.cumsum([shares.get(level, 0.0) for level in problem.levels] * problem.loads)
        marks = np.geomspace(work[work > 0][0], work[-1], most) * (1 - 1e-9)
        return sorted({problem.levels[index] for index in np.searchsorted(work, marks)})
    waits, weights = (part[:4000] for part in problem.sample)

    def cost(support: tuple[int, ...]) -> float:
        used = waits[:, support]
        loads = problem.loads[list(support)]
        found = solve_shares(used, weights, loads, deadline, ROUGH)
        times = (used[:, found > 0] * np.cumsum(found * loads)[found > 0]).max(axis=1)
        return float(weights @ (times if deadline is None else 1e-3 + (times > deadline)))

    candidates = spread(len(problem.levels), 50)[::-1]
    return [problem.levels[index] for index in choose_support(candidates, most, cost, 1e-4)]


def scored(
    plan: Plan, stragglers: Stragglers, costs: Costs | None = None, route: str = "auto"
) -> Plan:
    """The plan with its expected runtime and, if it has a deadline, its completion probability."""
    check_route(route, plan)
    chance = None
    if costs is None and not plan.on_demand:
        mean = expected_runtime(plan, stragglers)
        if plan.deadline is not None:
            chance = completion_probability(plan, stragglers, plan.deadline)
    else:
        times, weights = simulated_times(plan, stragglers, costs, route)
        finite = has_finite_mean(stragglers, plan.workers, spares_of(plan))
        mean = float(weights @ times) if finite else math.inf
        if plan.deadline is not None:
            chance = min(float(weights @ (times <= plan.deadline)), 1.0)
    if plan.deadline is not None:
        _check_deadline(plan, stragglers, chance or 0.0)
    return dataclasses.replace(plan, expected_runtime=mean, completion_probability=chance)


def simulated_times(
    plan: Plan, stragglers: Stragglers, costs: Costs | None, route: str = "auto"
) -> tuple[np.ndarray, np.ndarray]:
    """Step times and their weights, on draws that no solver has seen."""
    if plan.on_demand:
        times = simulated_steps(plan, stragglers, costs or Costs(), route)
        return times, np.full(len(times), 1 / len(times))
    rounds = max(min(50_000, 8_000_000 // (plan.workers * len(plan.blocks))), 20)
    draws = draw(stragglers, plan.workers, rounds, seed=2**40)
    free = Costs(backpropagation=False)
    return simulate(plan, costs or free, draws.times * plan.scale), draws.weights


def _check_deadline(plan: Plan, stragglers: Stragglers, chance: float) -> None:
    assert plan.deadline is not None
    floor = plan.scale * float(stragglers.isf(np.array(1.0)))
    optimised = plan.scheme in SCHEMES and SCHEMES[plan.scheme].needs_deadline
    if plan.deadline < floor or (optimised and chance < 1e-12):
        raise InputError(
            f"No plan can meet --deadline {plan.deadline:g}: one subset takes the fastest worker "
            f"{floor:g} and the median worker {plan.scale * stragglers.median:g}. Raise the "
            "deadline, which is in the same unit."
        )
