"""What it costs to look for changes in every step, on two even workers.

    bcgc run --workers 2 benchmarks/looks.py

The models are those of real_work.py. The MLP also runs with 1 GB of images, with and without
`frozen=`. A look's cost is its CPU time, as a share of the step's wall time. A step waits for the
look that rank 0 makes first, and for a worker's. Rank 0 makes the rest while the workers compute.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from harness.catalogue import FASHION_MNIST
from harness.peer import Workload, begin, fashion_mnist, meet, shared, train_bcgc, world
from harness.results import parser, report
from harness.turns import Spread, take_turns
from real_work import CASES, NAMES, WARM_UP, workload
from torch.utils.data import TensorDataset

from bcgc_mpi.cluster.worker.runner import Runner
from bcgc_mpi.library.step import Workers
from bcgc_mpi.state.copy import Copy
from bcgc_mpi.state.watch import Watch

GIGABYTE_STEPS = 30
WAITED_FOR, MEANWHILE = "the step waits for, %", "rank 0 meanwhile, %"
#: All that the looks add to a step, apart from `Watch.over_pass`.
TIMED = [
    (Workers, "_look", WAITED_FOR),
    (Workers, "replay", WAITED_FOR),
    (Copy, "apply", WAITED_FOR),
    (Copy, "arrived", WAITED_FOR),
    (Workers, "_look_further", MEANWHILE),
]


class Stopwatch(contextlib.ExitStack):
    """Adds up this rank's CPU time in the looks, after the first steps."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.step = 0
        for owner, name, kind in TIMED:
            self.enter_context(mock.patch.object(owner, name, self._timed(owner, name, kind)))
        over_pass, begin_step = Watch.over_pass, Runner.begin

        @contextlib.contextmanager
        def around_pass(*arguments: Any, **keywords: Any) -> Iterator[Any]:
            with self._counting(WAITED_FOR), over_pass(*arguments, **keywords) as effects:  # noqa: SIM117
                with self._counting(WAITED_FOR, sign=-1):
                    yield effects

        def counting_steps(passes: Runner, step: Any) -> Any:
            self.step = step.number
            return begin_step(passes, step)

        self.enter_context(mock.patch.object(Watch, "over_pass", around_pass))
        self.enter_context(mock.patch.object(Runner, "begin", counting_steps))

    @contextlib.contextmanager
    def _counting(self, kind: str, sign: int = 1) -> Iterator[None]:
        started = time.thread_time()
        try:
            yield
        finally:
            self.seconds[kind] += sign * (time.thread_time() - started) * (self.step > WARM_UP)

    def _timed(self, owner: type, name: str, kind: str) -> Callable[..., Any]:
        return self._counting(kind)(getattr(owner, name))


def measure(work: Workload, steps: int, frozen: bool, _: int) -> dict[str, float]:
    """Rank 0 returns the figures of one turn."""
    with Stopwatch() as stopwatch:
        counted = dataclasses.replace(work, before=lambda _, n: setattr(stopwatch, "step", n + 1))
        curve = train_bcgc(counted, steps, frozen=[work.data] * frozen)
    meet()
    ranks = world().gather(stopwatch.seconds)
    if not ranks:
        return {}
    seconds = curve.seconds[WARM_UP:]
    waited = ranks[0][WAITED_FOR] + np.mean([own[WAITED_FOR] for own in ranks[1:]])
    return {
        "step, ms": 1000 * np.mean(seconds),
        WAITED_FOR: 100 * waited / sum(seconds),
        MEANWHILE: 100 * ranks[0][MEANWHILE] / sum(seconds),
    }


def rows_of(name: str, work: Workload, steps: int, turns: int) -> list[dict[str, object]]:
    rivals = {
        label: functools.partial(measure, work, steps, frozen)
        for label, frozen in [("no", False), ("yes", True)]
    }
    megabytes = sum(tensor.nbytes for tensor in work.data.tensors) / 1e6
    return [
        {"model": NAMES[name].partition(",")[0], "data, MB": megabytes, "frozen": label}
        | {figure: Spread.of(turn[figure] for turn in own) for figure in own[0]}
        for label, own in take_turns(rivals, turns).items()
    ]


def main() -> None:
    flags = parser(__doc__, "looks", repeats=3)
    flags.add_argument("--data", type=Path, default=FASHION_MNIST)
    flags.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = flags.parse_args()
    folder = begin(args)
    images = shared(None if world().rank else fashion_mnist(args.data))
    rows = []
    for name in args.cases:
        rows += rows_of(name, workload(name, images, args.seed), CASES[name][1], args.repeats)
    if "mlp" in args.cases:
        many = TensorDataset(*images[np.arange(10**9 // 784) % len(images)])
        rows += rows_of("mlp", workload("mlp", many, args.seed), GIGABYTE_STEPS, args.repeats)
    if folder:
        report(folder, rows)


if __name__ == "__main__":
    main()
