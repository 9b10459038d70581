"""The engine of a script that runs alone: this process computes each batch itself."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from bcgc_mpi.checking import declaration
from bcgc_mpi.checking.sandbox import sandboxed
from bcgc_mpi.files import log
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.layout import Layout, signature
from bcgc_mpi.gradients.objective import Objective
from bcgc_mpi.gradients.outputs import Sums
from bcgc_mpi.library.plain import Result, compute_plainly
from bcgc_mpi.options import LoopOptions, Options
from bcgc_mpi.planning.costs import DEFAULT_MICRO_BATCH
from bcgc_mpi.planning.planner import plain_plan
from bcgc_mpi.runs.recorder import Recorder, recording, step_record
from bcgc_mpi.runtime.transport.environment import machine
from bcgc_mpi.samples.datasets import WholeData
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.patch import DATA
from bcgc_mpi.state.watch import Rules, Written


class OneProcess:
    """The user's own passes, with their random state and their writes, as in a plain script."""

    count = 1

    def __init__(
        self, objective: Objective, data: dict[str, WholeData], options: Options, loop: LoopOptions
    ) -> None:
        self._objective = objective
        self._data = data
        self._options = options
        self.loop = loop
        self._declaration = declaration.Declaration()
        #: A pass has been seen to write something, which the parts of a batch would each do.
        self._writes = False
        signature(objective.whole)  # It refuses what a job of many ranks would.
        self.plan = plain_plan(1, Layout(objective.whole).size, Options(scheme="balanced"))
        self.recorder: Recorder | None = None
        self.step = 0
        self.events: list[dict[str, Any]] = []

    def machines(self) -> dict[int, dict[str, Any]]:
        own = machine()
        described = {name: own[name] for name in ("host", "cpu", "core_count")}
        return {0: described | {"threads": torch.get_num_threads()}}

    def reach(self, step: int) -> None:
        self.step = step

    def compute(self, batch: Batch) -> Result:
        """Add the batch's gradient to the model."""
        started = time.monotonic()
        take = functools.partial(batch.take, data=self._data)
        result = compute_plainly(self._objective, batch, take, self._passes(batch))
        if batch.call.gradient:
            self.record(result.sums, time.monotonic() - started)
        return result

    def record(self, sums: Sums, seconds: float) -> None:
        """Write down the latest step, if there is a run folder."""
        if self.recorder:
            self.recorder.step(step_record(self.step, sums, seconds) | {"on_rank_0": True})

    def _passes(self, batch: Batch) -> list[np.ndarray]:
        """Return the slots of each pass. A batch that may be cut is, to save memory or padding."""
        cuts = batch.cuts
        usual = cuts.size if batch.carried is not None else DEFAULT_MICRO_BATCH
        most = self._options.micro_batch or usual
        stretches = np.array_split(np.arange(cuts.rows), math.ceil(cuts.rows / cuts.rows_for(most)))
        passes = [slots for rows in stretches for slots in cuts.passes(rows)]
        if len(passes) == 1 or cuts.whole:
            return passes
        declaration.refuse_batch_norm(self._objective.whole)
        if self.loop.check and not self._writes and self._declaration.is_due(batch):
            self._test_declaration(batch, most)
        return [np.arange(cuts.size)] if self._writes else passes

    def _test_declaration(self, batch: Batch, most: int) -> None:
        objective = self._objective
        graph = Graph(objective.reach(self._data))
        take = functools.partial(batch.take, data=self._data)
        try:
            with (
                declaration.without_dropout(objective.whole, graph),
                sandboxed(objective, graph, Rules(cut=True), batch.call) as sandbox,
            ):
                declaration.compare(sandbox, take, batch.cuts, most)
        except Written:
            self._writes = True
            log.warning("Each batch is one pass, however large, since a pass writes to the state.")


@contextlib.contextmanager
def one_process(
    objective: Objective, data: dict[str, WholeData], options: Options, loop: LoopOptions
) -> Iterator[OneProcess]:
    """Begin a session with no workers."""
    engine = OneProcess(objective, data, options, loop)
    samples = data[DATA].ring.size if DATA in data else 0
    with recording(engine, options, objective.model, samples):
        yield engine
