"""The blocks and the micro-batch size with the least step time under real costs."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.options import DEFAULT_MICRO_BATCH
from bcgc_mpi.planning.codes import NamedCode
from bcgc_mpi.planning.costs import Costs, simulate
from bcgc_mpi.planning.draws import Draws
from bcgc_mpi.planning.partition import Shares, on_layers, round_blocks
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.planning.solve import ROUGH, choose_support, solve_shares, spread

# What a further block must save to be taken.
_BLOCK_GAIN = 0.004


@dataclass(frozen=True)
class SearchSpace:
    split: str
    code: NamedCode
    levels: Sequence[int]


@dataclass(frozen=True, kw_only=True)
class Search:
    draws: Draws
    costs: Costs
    parameters: int
    max_blocks: int | None = None
    #: No pass is larger than an even share of the batch.
    even_passes: bool = False
    #: The sizes of the model's layers, if blocks are made of those.
    layers: Sequence[int] = ()

    def best(self, family: SearchSpace) -> Plan:
        plan = self._tune_micro_batch(self._blocks(family))
        return self._tune_micro_batch(self._tune_sizes(family, plan))

    def _plan(self, family: SearchSpace, shares: Shares, micro_batch: int | None) -> Plan:
        blocks = round_blocks(shares, self.parameters)
        return family.code.plan(
            self.draws.times.shape[1],
            on_layers(blocks, self.layers) if family.split == "layers" else blocks,
            parameters=self.parameters,
            split=family.split,
            micro_batch=micro_batch,
        )

    def _price(self, plan: Plan) -> float:
        return float(self.draws.weights @ simulate(plan, self.costs, self.draws.times))

    def _blocks(self, family: SearchSpace) -> Plan:
        times = self.draws.times
        weights = self.draws.weights
        workers = times.shape[1]
        levels = [family.levels[index] for index in spread(len(family.levels), 14)]
        codes = [family.code.build(workers, level) for level in levels]
        loads = np.array([code.loads.max() for code in codes])
        waits = (
            np.stack([code.arrivals(times * code.loads).max(axis=1) for code in codes], 1) / loads
        )
        sizes = self._micro_batches(workers)
        plans: dict[tuple[int, ...], Plan] = {}

        def cost(support: tuple[int, ...]) -> float:
            used = list(support)
            shares = solve_shares(waits[:, used], weights, loads[used], sharpness=ROUGH)
            named = {levels[index]: share for index, share in zip(used, shares, strict=True)}
            size = sizes[0] if support == (0,) else sizes[len(sizes) // 2]
            plans[support] = self._plan(family, named, size)
            return self._price(plans[support])

        most = self.max_blocks or len(levels)
        # From the most redundant end first, so that it wins among plans that never finish.
        candidates = range(len(levels) - 1, -1, -1)
        return plans[choose_support(candidates, most, cost, _BLOCK_GAIN)]

    def _micro_batches(self, workers: int) -> list[int | None]:
        """Sizes to try, falling. The middle one balances a pass's cost against stale work."""
        if not self.costs.batch_size:
            return [None]
        subset = self.costs.batch_size / workers
        middle = subset * math.sqrt(max(self.costs.pass_overhead, 0.004))
        sizes = [math.ceil(middle * factor) for factor in (4, 2, 1.4, 1, 0.7, 0.5, 0.3, 0.2)]
        most = min(math.ceil(subset), DEFAULT_MICRO_BATCH) if self.even_passes else None
        return [most, *(min(max(size, 2), most or DEFAULT_MICRO_BATCH) for size in sizes)]

    def _tune_micro_batch(self, plan: Plan) -> Plan:
        sizes = dict.fromkeys(self._micro_batches(plan.workers))
        return min((dataclasses.replace(plan, micro_batch=size) for size in sizes), key=self._price)

    def _tune_sizes(self, family: SearchSpace, plan: Plan) -> Plan:
        """The solver's shares ignore the costs: grow, shrink or drop blocks while that helps."""
        least = self._price(plan)
        for factors in ((0, 0.7, 1.4), (0.8, 1.25), (0.8, 1.25), (0.9, 1.1), (0, 0.95, 1.05)):
            for level, factor in itertools.product(plan.levels, factors):
                shares = dict(zip(plan.levels, plan.shares, strict=True))
                if level in shares and len(shares) > 1:
                    shares[level] *= factor
                    other = self._plan(family, shares, plan.micro_batch)
                    if (time := self._price(other)) < least * (1 if factor else 1 + _BLOCK_GAIN):
                        plan = other
                        least = time
        return plan
