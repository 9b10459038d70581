"""Decides from measurements whether a running job should change its plan, and to which."""

from __future__ import annotations

import dataclasses
import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bcgc_mpi.options import Options
from bcgc_mpi.planning.auto import Family, Search
from bcgc_mpi.planning.costs import Costs, handing_out, simulate
from bcgc_mpi.planning.estimate import Speeds, seconds_per_sample
from bcgc_mpi.planning.plan import Block, Plan
from bcgc_mpi.planning.planner import families, on_demand, solve
from bcgc_mpi.planning.stragglers import Trace
from bcgc_mpi.timing import Timing

# What a change must promise: coding holds more data and burns more cycles than waiting does.
_GAIN_OVER_PLAIN = 0.08
_GAIN_OVER_CODED = 0.03
# A search waits until a better plan could have saved this many seconds. The first is about
# what it takes; later ones take longer, and seldom find much.
_FIRST_SEARCH, _LATER_SEARCH = 1.0, 5.0
_LEAST_NORMALISED = 16
_LEAST_LATENCY = 100e-6


@dataclass
class Measured:
    """One step. Timings keep coming in after it has ended, from the workers that were cut off."""

    plan: Plan
    timings: dict[int, Timing] = field(default_factory=dict)
    #: For workers that finished: how much longer the master waited than they worked.
    transits: list[float] = field(default_factory=list)
    #: Counts the steps of the session.
    number: int = 0
    batch: int = 0
    seconds: float = 0.0
    #: The link's seconds and bytes for one message.
    message_seconds: float = 0.0
    message_bytes: float = 0.0
    #: The step also delivered a new plan, or probed, so its time says little.
    disturbed: bool = False


def plain_plan(workers: int, parameters: int, options: Options) -> Plan:
    """One block with the least redundancy allowed."""
    family = families(workers, options)[0]
    return Plan(
        workers=workers,
        parameters=parameters,
        scheme=options.scheme,
        split=family.split,
        code=family.code,
        blocks=(Block(family.levels[0], parameters),),
    )


class Tuner:
    """For one set of workers."""

    def __init__(self, options: Options, ranks: Sequence[int], normalised: bool) -> None:
        self._options, self._ranks = options, ranks
        self._least_samples = _LEAST_NORMALISED if normalised else 1
        #: Seconds per step that the model misses, for each kind of plan.
        self._missed: dict[str, float] = {}
        #: What the last search found: the best plan on demand, and the best that is not.
        self._found: list[Plan] = []
        self._searches = self._searched_rounds = self._searched_step = 0
        self._searched_times = np.zeros(2)

    def reconsider(
        self, current: Plan, steps: list[Measured], overhead: float, crowding: float, itemsize: int
    ) -> Plan:
        options, workers = self._options, current.workers
        table = seconds_per_sample([step.timings for step in steps], self._ranks, overhead)
        if np.isfinite(table).sum() < 2:
            return current
        speeds = Speeds.fit(table)
        steps, table = steps[-speeds.rounds :], table[-speeds.rounds :]
        subset = statistics.median(step.batch for step in steps) / workers
        search = Search(
            draws=speeds.draws(max(min(12_000 // workers, 1000), 50), subset),
            costs=self._costs(steps, subset, overhead, crowding, itemsize),
            parameters=current.parameters,
            max_blocks=options.max_blocks,
            micro_batch=options.micro_batch,
            least_samples=self._least_samples,
            capacities=speeds.capacities(),
        )
        plain = plain_plan(workers, current.parameters, options)
        time_of = functools.cache(search.time)
        state = (np.array([time_of(plain), search.draws.times.mean()]), speeds.rounds)
        if options.scheme != "auto":
            pooled = Trace(search.draws.times.reshape(-1, 1))
            stale = self._stale(*state)
            return solve(workers, current.parameters, options, pooled) if stale else current

        def kind(plan: Plan) -> str:
            return "plain" if plan == plain else "on demand" if plan.on_demand else "coded"

        def price(plan: Plan) -> float:
            return time_of(plan) + self._missed.get(kind(plan), self._missed.get("plain", 0))

        self._calibrate(current, kind(current), steps, table, search.costs)
        at_hand = min(price(plain), price(current))
        room = at_hand - _bound(search, plain) - self._missed.get("plain", 0)
        lost = room * (steps[-1].number - self._searched_step)
        due = lost > (_LATER_SEARCH if self._searches else _FIRST_SEARCH)
        if due and room > 1.5 * _GAIN_OVER_PLAIN * at_hand and self._stale(*state):
            self._found = [search.best(own) for own in self._choices()]
            self._searches, self._searched_step = self._searches + 1, steps[-1].number
        best = min(self._found, key=price, default=current)
        if price(best) >= price(current) * (1 - _GAIN_OVER_CODED):
            best = current
        margin = _GAIN_OVER_PLAIN if current == plain else _GAIN_OVER_CODED
        return best if price(best) < price(plain) * (1 - margin) else plain

    def _choices(self) -> list[list[Family]]:
        """The families of each search to run.

        Plans on demand rely on a worker keeping its pace within a step, and only trying one
        shows whether it does. So the best other plan is kept at hand.
        """
        unasked = families(len(self._ranks), self._options)
        asked = [] if self._options.inject == "paper" else on_demand(unasked)
        choices = [own for own in (asked, unasked) if own]
        # The first family nearly always wins, and a first plan is wanted soon.
        return choices if self._searches >= 2 else [choices[0][:1]]

    def _stale(self, times: np.ndarray, rounds: int) -> bool:
        """Whether the cluster has changed, or much more is known, since the last search."""
        moved = np.abs(self._searched_times / times - 1).max() > 0.15
        if not moved and rounds < 2 * self._searched_rounds:
            self._searched_rounds = min(self._searched_rounds, rounds)
            return False
        self._searched_times, self._searched_rounds = times, rounds
        return True

    def _costs(
        self, steps: list[Measured], subset: float, overhead: float, crowding: float, itemsize: int
    ) -> Costs:
        workers = len(self._ranks)
        each = statistics.median(step.message_seconds for step in steps)
        if transits := [min(step.transits) for step in steps if step.transits]:
            each = max(each, statistics.median(transits) / 2)  # Small messages show only here.
        latency = min(each, _LEAST_LATENCY)
        size = statistics.median(step.message_bytes for step in steps)
        link = Costs(
            latency=latency,
            bandwidth=size / (each - latency) if each > latency else math.inf,
            itemsize=itemsize,
        )
        if self._options.inject == "paper":
            return dataclasses.replace(link, backpropagation=False)
        timings = [timing for step in steps for timing in step.timings.values()]
        cpu = sum(t.cpu for t in timings) / sum(t.samples + overhead * t.passes for t in timings)
        return dataclasses.replace(
            link,
            pass_overhead=overhead / subset,
            batch_size=round(subset * workers),
            core_time=cpu * subset * crowding / workers,
        )

    def _calibrate(
        self, plan: Plan, kind: str, steps: list[Measured], table: np.ndarray, costs: Costs
    ) -> None:
        """Compare the steps under this plan with the model, at the speeds that they met."""
        rows = [i for i, step in enumerate(steps[:-1]) if step.plan == plan and not step.disturbed]
        rows = [row for row in rows if np.isfinite(table[row]).any()]
        if len(rows) >= 4:
            met = table[rows] * np.array([[steps[row].batch / plan.workers] for row in rows])
            met = np.where(np.isnan(met), np.nanmax(met, axis=1, keepdims=True), met)
            seconds = np.array([steps[row].seconds for row in rows])
            self._missed[kind] = float(np.median(seconds - simulate(plan, costs, met)))


def _bound(search: Search, plain: Plan) -> float:
    """No plan beats sharing the work perfectly."""
    times, costs = search.draws.times, search.costs
    workers = times.shape[1]
    sharing = float(np.mean(workers / (1 / times).sum(axis=1)))
    computing = max(sharing, costs.core_time * workers) * (1 + costs.pass_overhead)
    return computing + handing_out(plain, costs)
