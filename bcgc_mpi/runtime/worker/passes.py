"""A worker's passes: its copy of the model and the data, kept up to date, and their timing."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Collection

import numpy as np
import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.backend.randomness import reseed
from bcgc_mpi.gradients.compiling import Compiles
from bcgc_mpi.gradients.dry_run import aside, calm, dry_run
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.gradients.replica import Replica
from bcgc_mpi.gradients.sums import Outcome
from bcgc_mpi.mirroring.mirror import DATA, Copy
from bcgc_mpi.runtime.payloads import Assignment, StepInputs
from bcgc_mpi.runtime.protocol import Step, Timing
from bcgc_mpi.runtime.transport import environment
from bcgc_mpi.runtime.transport.buffers import aligned
from bcgc_mpi.runtime.worker.connection import Connection
from bcgc_mpi.samples.datasets import HeldData, WholeData
from bcgc_mpi.samples.loading import Loader


class TooLarge(Exception):
    """A pass of `args[0]` samples has run out of memory."""


class Passes:
    assignment: Assignment
    step: Step
    replica: Replica

    def __init__(
        self, master: Connection, objective: Objective, data: HeldData | WholeData
    ) -> None:
        self._master, self._objective, self._data = master, objective, data
        dataset = data.dataset if isinstance(data, WholeData) else None
        self._mirror = Copy(objective.whole, objective.objects, dataset)
        self._compiles, self._call = Compiles(master.compiling), Call()
        self._loader: Loader | None = None
        #: Over the passes of the present request.
        self.timing = Timing()

    def set_up(self, assignment: Assignment, changes: bytes) -> None:
        device, threads, core, give_way_to = assignment.resources
        torch.set_num_threads(threads)
        if core is not None:
            environment.keep_to([core])
        if give_way_to is not None:
            environment.give_way(give_way_to)
        if assignment.layout and device:
            devices.make_current(torch.device(device))
            self._objective.whole.to(device)
        self._follow(changes)
        if assignment.layout:
            self.replica = Replica(self._objective, assignment.layout, aligned)
            self._master.mailbox.weights = self.replica.raw
        self.replica.watch()
        if shipment := assignment.shipment:
            if shipment.outdated or not isinstance(self._data, HeldData):
                self._data, self._loader = HeldData(), None
            self._data.update(shipment.spans, shipment.fresh)
        elif assignment.loaders and not self._loader:
            assert isinstance(self._data, WholeData)
            how = (assignment.loaders, assignment.repeated, self._objective.collate_fn is None)
            self._loader = None if self._data.plain else Loader(self._data, *how)
        self.assignment = dataclasses.replace(assignment, shipment=None)

    def begin(self, step: Step, inputs: StepInputs) -> None:
        self.step, self._call = step, inputs.call
        if "model" in self._follow(inputs.changes):
            self.replica.watch()

    def load_ahead(self, rows: np.ndarray, positions: np.ndarray, steps: int = 0) -> None:
        if self._loader and len(rows):
            self._loader.order((self.assignment.seed, self.step.number + steps), rows, positions)

    def compute(
        self,
        rows: np.ndarray,
        positions: np.ndarray,
        usual_size: bool = True,
        needed: Collection[int] | None = None,
    ) -> Outcome:
        """One pass over these rows of the batch. The first of them seeds it."""
        own, step, size = self.assignment, self.step, len(positions)
        key, started, cpu = (own.seed, step.number), time.monotonic(), time.thread_time()
        try:
            with self._master.computing(), self._compiles.during_pass(usual_size):
                reseed(*key, int(rows[0]))
                loader = self._loader
                samples = (
                    loader.take(key, rows, positions) if loader else self._data.take(positions)
                )
                outcome = self.replica.run(samples, self._call, not rows[0], needed)
        except Exception as error:
            if size > 1 and devices.is_out_of_memory(error):
                raise TooLarge(size) from None
            raise
        cpu = time.thread_time() - cpu
        if own.inject == "measured":
            self._master.sleep_through(started + step.delay * cpu)
        elif own.inject == "paper" and own.task.balanced:
            self._master.sleep_through(started + step.delay * size)
        seconds, before = time.monotonic() - started, self.timing
        sums = (
            before.samples + size,
            before.passes + 1,
            before.seconds + seconds,
            before.cpu + cpu,
        )
        compiled = before.compiled or self._compiles.happened
        self.timing = Timing(*sums, max(before.longest, seconds), compiled)
        return outcome

    def dry_run(self, positions: np.ndarray, seed: int) -> bytes:
        """The figures of a pass that changes nothing. There are none if it fails."""
        layout = self.replica.layout
        with contextlib.suppress(Exception), aside(layout), calm(layout.model):
            self.replica.reset()
            reseed(seed, 1)
            samples = self._data.take(positions)
            return dry_run(self._objective, layout, samples, self._call, seed).figures.tobytes()
        return b""

    def close(self) -> None:
        self._compiles.close()
        if self._loader:
            self._loader.close()

    def _follow(self, changes: bytes) -> set[str]:
        changed = self._mirror.apply(changes) if changes else set()
        if DATA in changed and isinstance(self._data, WholeData):
            self._data.refresh()
            if self._loader:
                self._loader.close()
        return changed
