"""Searches split, code, blocks and micro-batch size for the least step time under real costs."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.coding import CODES
from bcgc_mpi.planning.costs import DEFAULT_MICRO_BATCH, Costs, simulate
from bcgc_mpi.planning.draws import Draws
from bcgc_mpi.planning.partition import round_blocks
from bcgc_mpi.planning.plan import Plan, codes_of
from bcgc_mpi.planning.solve import ROUGH, choose_support, solve_shares, spread

# What a further block, or a later choice of split and code, must save to be taken.
_BLOCK_GAIN = 0.004
_FAMILY_GAIN = 0.05


@dataclass(frozen=True)
class Family:
    split: str
    code: str
    levels: Sequence[int]
    on_demand: bool = False


@dataclass(frozen=True, kw_only=True)
class Search:
    draws: Draws
    costs: Costs
    parameters: int
    max_blocks: int | None = None
    #: The user's choice. None lets the search choose.
    micro_batch: int | None = None
    #: The fewest samples in a pass: batch statistics need several.
    least_samples: int = 1
    #: The workers' lasting relative speeds, where they differ.
    capacities: tuple[float, ...] = ()

    def time(self, plan: Plan) -> float:
        return float(self.draws.weights @ simulate(plan, self.costs, self.draws.times))

    def best(self, families: Sequence[Family]) -> Plan:
        """The best plan found. Earlier families win unless a later one is clearly better."""
        chosen = self._within(families[0])
        for family in families[1:]:
            other = self._within(family)
            if self.time(other) < self.time(chosen) * (1 - _FAMILY_GAIN):
                chosen = other
        chosen = self._tune_micro_batch(self._tune_sizes(self._tune_micro_batch(chosen)))
        return chosen if len(chosen.blocks) > 1 else dataclasses.replace(chosen, on_demand=False)

    def _within(self, family: Family) -> Plan:
        choices = dict.fromkeys([(), self.capacities])
        return min((self._blocks(family, capacities) for capacities in choices), key=self._price)

    def _price(self, plan: Plan) -> float:
        batch = self.costs.batch_size
        if batch and self.least_samples > 1 and plan.split == "samples" and len(plan.blocks) > 1:
            parts = [np.diff(code.edges).min() for code in codes_of(plan)]
            if (plan.shares * parts).min() * batch < self.least_samples:
                return math.inf
        return self.time(plan)

    def _blocks(self, family: Family, capacities: tuple[float, ...]) -> Plan:
        times, weights = self.draws.times, self.draws.weights
        workers = times.shape[1]
        levels = [family.levels[index] for index in spread(len(family.levels), 14)]
        codes = [CODES[family.code].build(workers, level, capacities) for level in levels]
        loads = np.array([CODES[family.code].build(workers, level).loads[0] for level in levels])
        waits = (
            np.stack([code.arrivals(times * code.loads).max(axis=1) for code in codes], 1) / loads
        )
        sizes = self._micro_batches(workers)
        plans: dict[tuple[int, ...], Plan] = {}

        def cost(support: tuple[int, ...]) -> float:
            used = list(support)
            shares = solve_shares(waits[:, used], weights, loads[used], sharpness=ROUGH)
            named = {levels[index]: share for index, share in zip(used, shares, strict=True)}
            little_is_stale = family.on_demand or support == (0,)
            plans[support] = Plan(
                workers=workers,
                parameters=self.parameters,
                scheme="auto",
                split=family.split,
                code=family.code,
                blocks=round_blocks(named, self.parameters),
                capacities=capacities,
                micro_batch=sizes[0] if little_is_stale else sizes[len(sizes) // 2],
                on_demand=family.on_demand,
            )
            return self._price(plans[support])

        most = self.max_blocks or len(levels)
        # From the most redundant end first, so that it wins among plans that never finish.
        candidates = range(len(levels) - 1, -1, -1)
        return plans[choose_support(candidates, most, cost, _BLOCK_GAIN)]

    def _micro_batches(self, workers: int) -> list[int | None]:
        """Sizes to try, falling. The middle one balances a pass's cost against stale work."""
        if self.micro_batch or not self.costs.batch_size:
            return [self.micro_batch]
        subset = self.costs.batch_size / workers
        middle = subset * math.sqrt(max(self.costs.pass_overhead, 0.004))
        sizes = [math.ceil(middle * factor) for factor in (4, 2, 1.4, 1, 0.7, 0.5, 0.3, 0.2)]
        least = 2 * self.least_samples
        return [None, *(min(max(size, least), DEFAULT_MICRO_BATCH) for size in sizes)]

    def _tune_micro_batch(self, plan: Plan) -> Plan:
        sizes = dict.fromkeys(self._micro_batches(plan.workers))
        return min((dataclasses.replace(plan, micro_batch=size) for size in sizes), key=self._price)

    def _tune_sizes(self, plan: Plan) -> Plan:
        """The solver's shares ignore the costs: grow, shrink or drop blocks while that helps."""
        least = self._price(plan)
        for factors in ((0, 0.7, 1.4), (0.8, 1.25), (0.8, 1.25), (0.9, 1.1), (0, 0.95, 1.05)):
            for level, factor in itertools.product(plan.levels, factors):
                shares = dict(zip(plan.levels, plan.shares, strict=True))
                if level in shares and len(shares) > 1:
                    shares[level] *= factor
                    other = dataclasses.replace(plan, blocks=round_blocks(shares, plan.parameters))
                    if (time := self._price(other)) < least * (1 if factor else 1 + _BLOCK_GAIN):
                        plan, least = other, time
        return plan
