"""A worker's passes: its copy of the model and the data, kept up to date, and their timing."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Collection

import numpy as np
import torch

from bcgc_mpi.gradients import devices
from bcgc_mpi.gradients.compiling import Compiles
from bcgc_mpi.gradients.data import HeldData, Samples, WholeData
from bcgc_mpi.gradients.loading import Loader
from bcgc_mpi.gradients.mirroring import DATA, Copy
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.gradients.overlap import Arriving
from bcgc_mpi.gradients.randomness import reseed
from bcgc_mpi.gradients.replica import Replica
from bcgc_mpi.gradients.sums import Outcome
from bcgc_mpi.gradients.trials import aside, calm, try_pass
from bcgc_mpi.runtime.transport import environment
from bcgc_mpi.runtime.transport.buffers import aligned
from bcgc_mpi.runtime.transport.messages import Batch, Setup, Step, Timing
from bcgc_mpi.runtime.worker.connection import Connection


class TooLarge(Exception):
    """A pass of `args[0]` samples has run out of memory."""


class Passes:
    setup: Setup
    step: Step
    replica: Replica

    def __init__(
        self, master: Connection, objective: Objective, data: HeldData | WholeData
    ) -> None:
        self._master, self._objective, self._data = master, objective, data
        self._mirror = Copy(objective, data.dataset if isinstance(data, WholeData) else None)
        self._compiles, self._call = Compiles(master.compiling), Call()
        self._loader: Loader | None = None
        #: Over the passes of the present duty, with their wait for weights as `elapsed`.
        self.timing = Timing()
        self._waited = 0.0

    def set_up(self, setup: Setup, changes: bytes) -> None:
        torch.set_num_threads(setup.threads)
        if setup.core is not None:
            environment.keep_to([setup.core])
        if setup.give_way_to is not None:
            environment.give_way(setup.give_way_to)
        if setup.layout and setup.device:
            devices.make_current(torch.device(setup.device))
            self._objective.whole.to(setup.device)
        self._follow(changes)
        if setup.layout:
            self.replica = Replica(self._objective, setup.layout, aligned)
            self._master.weights = self.replica.raw
        self.replica.watch()
        if setup.task.anchored:
            if setup.outdated or not isinstance(self._data, HeldData):
                self._data, self._loader = HeldData(), None
            self._data.update(setup.spans, setup.fresh)
        elif setup.loaders and not self._loader:
            assert isinstance(self._data, WholeData)
            how = (setup.loaders, setup.repeated, self._objective.collate_fn is None)
            self._loader = None if self._data.plain else Loader(self._data, *how)
        self.setup = setup.without_cargo()

    def begin(self, step: Step, batch: Batch) -> None:
        self.step, self._call = step, batch.call
        if "model" in self._follow(batch.changes):
            self.replica.watch()

    @property
    def overlaps(self) -> bool:
        return bool(self.step.overlap) and self._master.relay.overlaps and not self._compiles.ever

    @property
    def can_start(self) -> bool:
        """Whether enough of the weights has arrived."""
        layout = self.replica.layout
        needed = layout.statistics_end + 1 if self.overlaps else layout.state_bytes
        return not self.step.chunk or self._master.relay.has(needed)

    def load_ahead(self, rows: np.ndarray, positions: np.ndarray, steps: int = 0) -> None:
        if self._loader:
            self._loader.order((self.setup.seed, int(self.step.number) + steps), rows, positions)

    def compute(
        self,
        rows: np.ndarray,
        positions: np.ndarray,
        usual_size: bool = True,
        needed: Collection[int] | None = None,
    ) -> Outcome:
        """One pass over these rows of the batch. The first of them seeds it."""
        setup, step, size = self.setup, self.step, len(positions)
        key, started, cpu = (setup.seed, int(step.number)), time.monotonic(), time.thread_time()
        self._waited = 0.0
        try:
            with self._master.computing(), self._compiles.during_pass(usual_size):
                reseed(*key, int(rows[0]))
                loader = self._loader
                samples = (
                    loader.take(key, rows, positions) if loader else self._data.take(positions)
                )
                outcome = self._run(samples, key, int(rows[0]), needed)
        except Exception as error:
            if size > 1 and devices.is_out_of_memory(error):
                raise TooLarge(size) from None
            raise
        started, cpu = started + self._waited, time.thread_time() - cpu
        if setup.inject == "measured":
            self._master.sleep_through(started + step.delay * cpu)
        elif setup.inject == "paper" and setup.task.balanced:
            self._master.sleep_through(started + step.delay * size)
        timing = self.timing.with_pass(
            size, time.monotonic() - started, cpu, self._compiles.happened
        )
        self.timing = timing._replace(elapsed=self._waited)
        return outcome

    def trial(self, positions: np.ndarray, seed: int) -> bytes:
        """The figures of a pass for the self-check. Should it fail, rank 0's does, and says why."""
        layout = self.replica.layout
        with contextlib.suppress(Exception), aside(layout), calm(layout.model):
            self.replica.reset()
            reseed(seed, 1)
            samples = self._data.take(positions)
            return try_pass(self._objective, layout, samples, self._call, seed).figures.tobytes()
        return b""

    def close(self) -> None:
        self._compiles.close()
        if self._loader:
            self._loader.close()

    def _run(
        self, samples: Samples, key: tuple[int, int], row: int, needed: Collection[int] | None
    ) -> Outcome:
        """A pass that fails while weights are arriving is repeated with them all."""
        relay, layout, arriving = self._master.relay, self.replica.layout, None
        if self.step.chunk and not relay.has(layout.state_bytes):
            arriving = Arriving(layout, self._await_weights)
        try:
            return self.replica.run(samples, self._call, not row, needed, arriving, relay.latest)
        except Exception:
            if not arriving:
                raise
            relay.overlaps = False
            if relay.latest:
                relay.latest.spoiled = True
            reseed(*key, row)
            return self.replica.run(samples, self._call, not row, needed)
        finally:
            relay.overlaps &= not (relay.latest and relay.latest.spoiled)

    def _await_weights(self, length: int) -> None:
        self._waited += self._master.await_weights(length)

    def _follow(self, changes: bytes) -> set[str]:
        changed = self._mirror.apply(changes) if changes else set()
        if DATA in changed and isinstance(self._data, WholeData):
            self._data.refresh()
            if self._loader:
                self._loader.close()
        return changed
