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

from bcgc_mpi.cluster.host.environment import machine
from bcgc_mpi.cluster.transport.interface import Machine
from bcgc_mpi.library.batches import Batches
from bcgc_mpi.library.checking import declaration
from bcgc_mpi.library.checking.checks import Declaration
from bcgc_mpi.library.checking.sandbox import sandboxed
from bcgc_mpi.library.plain import Computed, compute_plainly
from bcgc_mpi.library.recording.recorder import Recorder, recording, step_record
from bcgc_mpi.library.roster import WorkerRecord
from bcgc_mpi.notices import log
from bcgc_mpi.options import DEFAULT_MICRO_BATCH, LoopOptions, Options
from bcgc_mpi.passes.batch import Batch
from bcgc_mpi.passes.layout import Layout, signature
from bcgc_mpi.passes.objective import Objective
from bcgc_mpi.passes.outputs import Sums
from bcgc_mpi.passes.samples.datasets import WholeData
from bcgc_mpi.planning.planner import plain_plan
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.patch import DATA
from bcgc_mpi.state.watch import Rules, Written


class OneProcess:
    """The user's own passes, with their random state and their writes, as in a plain script."""

    def __init__(
        self, objective: Objective, data: dict[str, WholeData], options: Options, loop: LoopOptions
    ) -> None:
        self._objective = objective
        self._data = data
        self._options = options
        self.loop = loop
        self._declaration = Declaration()
        #: A pass has been seen to write something, which the parts of a batch would each do.
        self._writes = False
        signature(objective.network)  # It refuses what a job of many ranks would.
        self.plan = plain_plan(1, Layout(objective.network).size, Options(scheme="balanced"))
        self.recorder: Recorder | None = None
        self.batches = Batches(objective, data, loop, None)
        self.events: list[dict[str, Any]] = []

    def machines(self) -> dict[int, dict[str, Any]]:
        return {0: Machine(**machine()).as_record(torch.get_num_threads())}

    def workers(self) -> list[WorkerRecord]:
        return []

    def compute(self, batch: Batch) -> Computed:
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
            self.recorder.step(step_record(self.batches.step, sums, seconds) | {"on_rank_0": True})

    def _passes(self, batch: Batch) -> list[np.ndarray]:
        """Return the slots of each pass. A batch that may be cut is, to save memory or padding."""
        cuts = batch.cuts
        usual = cuts.size if batch.carried is not None else DEFAULT_MICRO_BATCH
        most = self._options.micro_batch or usual
        stretches = np.array_split(np.arange(cuts.rows), math.ceil(cuts.rows / cuts.rows_for(most)))
        passes = [slots for rows in stretches for slots in cuts.passes(rows)]
        if len(passes) == 1 or cuts.whole:
            return passes
        declaration.refuse_batch_norm(self._objective.network)
        if self.loop.check and not self._writes and self._declaration.is_due(batch):
            self._test_declaration(batch, most)
        return [np.arange(cuts.size)] if self._writes else passes

    def _test_declaration(self, batch: Batch, most: int) -> None:
        objective = self._objective
        graph = Graph(objective.reach(self._data))
        take = functools.partial(batch.take, data=self._data)
        try:
            with (
                declaration.without_dropout(objective.network, graph),
                sandboxed(objective, graph, Rules(cut=True), batch.call) as sandbox,
            ):
                fits = self._options.micro_batch or batch.cuts.size
                declaration.compare(sandbox, take, batch.cuts, most, fits)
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
