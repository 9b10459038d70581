"""A worker's passes: its copy of the model and the data, kept up to date, and their timing."""

from __future__ import annotations

import contextlib
import dataclasses
import pickle
import sys

import numpy as np
import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.backend.randomness import LOADING, reseed
from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.cluster.payloads import Assignment, StepInputs
from bcgc_mpi.cluster.protocol import Step, Timing
from bcgc_mpi.cluster.transport.buffers import aligned
from bcgc_mpi.cluster.worker.connection import Connection
from bcgc_mpi.passes.batch import Piece
from bcgc_mpi.passes.compiling import Compiles
from bcgc_mpi.passes.objective import Objective
from bcgc_mpi.passes.outputs import Output
from bcgc_mpi.passes.replica import Replica, Work
from bcgc_mpi.passes.rows import take_changes
from bcgc_mpi.passes.samples.datasets import HeldData, Part, WholeData
from bcgc_mpi.passes.samples.loading import Loader
from bcgc_mpi.passes.sums import Outcome
from bcgc_mpi.state.copy import Copy
from bcgc_mpi.state.patch import DATA


class TooLarge(Exception):
    """A pass of `args[0]` samples has run out of memory."""


class Runner:
    """Runs a worker's passes, for coded and balanced steps alike.

    It keeps the worker's model and data like rank 0's, seeds each pass, slows it down where that is
    injected, and times it.
    """

    assignment: Assignment
    step: Step
    replica: Replica
    _inputs: StepInputs

    def __init__(
        self, master: Connection, objective: Objective, data: dict[str, WholeData], state: Copy
    ) -> None:
        """`data` has the data sets that this rank was given, by name."""
        self._master = master
        self._objective = objective
        self._data = data
        self._state = state
        self._held: HeldData | None = None
        self._compiles: Compiles | None = None
        self._loaders: dict[str, Loader] = {}
        #: The samples of the pass that is under way.
        self.slots = np.zeros(0, np.int64)
        #: Over the passes of the present request.
        self.timing = Timing()

    def set_up(self, assignment: Assignment, changes: bytes) -> None:
        devices.synchronize(self._objective.device)  # Copies may still use the old buffers.
        device = assignment.resources.device
        torch.set_num_threads(assignment.resources.threads)
        if assignment.resources.give_way_to is not None:
            self._master.host.give_way(assignment.resources.give_way_to)
        if device and self._objective.device != torch.device(device):
            self._objective.network.to(device)
            self._state.moved()
        if device:
            devices.make_current(torch.device(device))
        self._follow(changes)
        if assignment.layout:
            self.replica = Replica(self._objective, self._state, assignment.layout, aligned)
            self._master.channel.weights = self.replica.raw
        self.replica.read_weights_from(self.replica.raw)
        if shipment := assignment.shipment:
            if shipment.outdated or self._held is None:
                self._held = HeldData()
            self._held.update(shipment.spans, shipment.fresh)
        how = (assignment.loaders, assignment.repeated, self._objective.collate_fn is None)
        for name, data in self._data.items():
            if shipment and name == DATA and name in self._loaders:
                self._loaders.pop(name).close()
            elif assignment.loaders and not (data.plain or (shipment and name == DATA)):
                self._loaders.setdefault(name, Loader(data, self._seed_loading, *how))
        self.assignment = dataclasses.replace(assignment, shipment=None)

    def begin(self, step: Step) -> StepInputs:
        """Take up a step. Rank 0's changes come first, since it will not send them again."""
        self.step = step
        self._follow(bytes(step.changes))
        if len(step.rows):
            self._state.arrived(take_changes(self.replica.layout, step.rows))
        if not step.kept:
            self._state.awaited(self.replica.layout.packed())
        inputs = self._inputs = pickle.loads(step.inputs)
        self._state.watch.rules = inputs.rules
        self.replica.begin(inputs.call, inputs.size)
        return inputs

    def load_weights(self) -> None:
        """Take up the step's weights, which have all arrived, unless the model has them."""
        if not self.step.kept:
            self.replica.load_weights(self.replica.layout.places)

    def packed(self, outputs: list[Output]) -> bytes:
        """Return those that rank 0 needs, pickled."""
        wanted = [output for output in outputs if output.is_news or self._inputs.reported]
        return packed(wanted) if wanted else b""

    @property
    def gradient(self) -> bool:
        return self._inputs.call.gradient

    def load_ahead(self, piece: Piece, steps: int = 0) -> None:
        if (loader := self._loaders.get(self._inputs.source)) and piece.samples is None:
            loader.order((self.assignment.seed, self.step.number + steps), *piece[:2])

    def _take(self, piece: Piece) -> Part:
        if piece.samples is not None:
            return piece.samples
        held = self._held if self._inputs.source == DATA else None
        return (self._data[self._inputs.source] if held is None else held).take(piece.positions)

    def _seeded(self, piece: Piece) -> Part:
        """Seed the random generators for this piece, and return its samples."""
        key = (self.assignment.seed, self.step.number)
        loader = self._loaders.get(self._inputs.source)
        self.slots = piece.slots
        reseed(*key, int(piece.slots[0]))
        if loader and piece.samples is None:
            return loader.take(key, *piece[:2])
        return self._take(piece)

    def _minding_compiles(self, usual_size: bool) -> contextlib.AbstractContextManager[None]:
        """Nothing is compiled unless the compiler is loaded, and loading it takes seconds."""
        if "torch._dynamo" not in sys.modules:
            return contextlib.nullcontext()
        self._compiles = self._compiles or Compiles(self._master.compiling)
        return self._compiles.during_pass(usual_size or self._inputs.whole)

    def _seed_loading(self, *key: int) -> None:
        reseed(*key, purpose=LOADING)
        self._state.watch.seed(*key, LOADING)

    def compute(self, work: Work, usual_size: bool = True) -> Outcome:
        """Run a pass over each piece, and return the sum of their gradients.

        Raises `TooLarge` if a smaller pass might fit where this one does not.
        """
        pieces = work.pieces
        assignment = self.assignment
        step = self.step
        clock = self._master.clock
        size = sum(len(piece.slots) for piece in pieces)
        started = clock.now()
        cpu = clock.cpu_seconds()
        self._master.stalled = 0.0
        try:
            with self._minding_compiles(usual_size), self._master.computing():
                outcome = self.replica.run(work, self._seeded)
        except Exception as error:
            divisible = len(self.slots) >= 2 * assignment.group and not self._inputs.whole
            if divisible and devices.is_out_of_memory(error):
                raise TooLarge(len(self.slots)) from None
            raise
        self.slots = self.slots[:0]
        cpu = clock.cpu_seconds() - cpu
        if self.replica.device.type != "cpu":  # This thread's time leaves out the device's.
            cpu = clock.now() - started - self._master.stalled
        if assignment.inject == "measured":
            self._master.sleep_through(started + step.delay * cpu)
        elif assignment.inject == "paper" and assignment.task is None:
            self._master.sleep_through(started + step.delay * size)
        seconds = clock.now() - started - self._master.stalled
        before = self.timing
        loader = self._loaders.get(self._inputs.source) if pieces[0].samples is None else None
        self.timing = Timing(
            samples=before.samples + size,
            passes=before.passes + 1,
            seconds=before.seconds + seconds,
            cpu=before.cpu + cpu,
            longest=max(before.longest, seconds),
            loading=before.loading + (loader.pace * size if loader else 0),
            compiled=before.compiled or bool(self._compiles and self._compiles.happened),
        )
        return outcome

    def close(self) -> None:
        if self._compiles:
            self._compiles.close()
        for loader in self._loaders.values():
            loader.close()

    def _follow(self, changes: bytes) -> None:
        """Take up rank 0's changes."""
        if not changes:
            return
        before = self._state.data_versions
        self._state.apply(changes, self._objective.device)
        for name, loader in self._loaders.items():
            if self._state.data_versions.get(name) != before.get(name):
                loader.close()
