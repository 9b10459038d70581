"""A worker's passes: its copy of the model and the data, kept up to date, and their timing."""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Collection, Sequence

import numpy as np
import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.backend.packing import packed
from bcgc_mpi.backend.randomness import LOADING, reseed
from bcgc_mpi.gradients.arriving import ArrivingWeights
from bcgc_mpi.gradients.batch import Piece
from bcgc_mpi.gradients.compiling import Compiles
from bcgc_mpi.gradients.finished import FinishedGradients
from bcgc_mpi.gradients.objective import Objective
from bcgc_mpi.gradients.outputs import Output
from bcgc_mpi.gradients.replica import Replica, Work
from bcgc_mpi.gradients.rows import take_changes
from bcgc_mpi.gradients.sums import Outcome
from bcgc_mpi.runtime.payloads import Assignment, StepInputs
from bcgc_mpi.runtime.protocol import Step, Timing
from bcgc_mpi.runtime.transport.buffers import aligned
from bcgc_mpi.runtime.worker.connection import Connection
from bcgc_mpi.samples.datasets import HeldData, Part, WholeData
from bcgc_mpi.samples.loading import Loader
from bcgc_mpi.state.copy import Copy
from bcgc_mpi.state.patch import DATA


class TooLarge(Exception):
    """A pass of `args[0]` samples has run out of memory."""


class Passes:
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
        self._compiles = Compiles(master.compiling)
        self._loaders: dict[str, Loader] = {}
        #: No pass has had all of this step's weights yet.
        self._lacks_weights = False
        #: The order in which the latest early pass used the weights, and what rank 0 knows of it.
        self._first_uses: list[int] = []
        self._told_uses: list[int] = []
        #: The samples of the pass that is under way.
        self.slots = np.zeros(0, np.int64)
        #: Over the passes of the present request.
        self.timing = Timing()

    def set_up(self, assignment: Assignment, changes: bytes) -> None:
        device = assignment.resources.device
        torch.set_num_threads(assignment.resources.threads)
        self._master.transport.use(assignment.resources)
        if device and self._objective.device != torch.device(device):
            self._objective.whole.to(device)
            self._state.moved()
        if device:
            devices.make_current(torch.device(device))
        self._follow(changes)
        if assignment.layout:
            self.replica = Replica(self._objective, self._state, assignment.layout, aligned)
            self._master.mailbox.weights = self.replica.raw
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

    def load(self) -> bool:
        """Wait for the step's weights, unless its first pass can. False if the step ends first."""
        master = self._master
        step = self.step
        self._lacks_weights = step.is_fed and len(step.gated) > 0
        if step.chunk and not master.wait(lambda: self._lacks_weights or master.relay.has_weights):
            return False
        if not (self._lacks_weights or step.kept):
            self.replica.load_weights(self.replica.layout.places)
        return True

    def packed(self, outputs: list[Output]) -> bytes:
        """Return those that rank 0 needs, pickled."""
        wanted = [one for one in outputs if one.is_news or self._inputs.reported]
        return packed(wanted) if wanted else b""

    def new_order_of_use(self) -> bytes:
        """Return the trained tensors' numbers in the order of their first use, if that is news."""
        is_news = self._first_uses != self._told_uses
        self._told_uses = self._first_uses
        return np.array(self._first_uses, np.int64).tobytes() if is_news else b""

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

    def _run(self, work: Work) -> Outcome:
        layout = self.replica.layout
        arriving = None
        if self._lacks_weights and self._master.relay.has_weights:
            self.replica.load_weights(layout.places)
        elif self._lacks_weights:
            gated = set(np.frombuffer(self.step.gated, np.int64).tolist())
            arriving = ArrivingWeights(layout, gated, self._fetch)
            work = work._replace(first_forward=arriving.guarding())
        with self._master.computing():
            outcome = self.replica.run(work, self._seeded)
        self._lacks_weights = False
        self._first_uses = arriving.first_uses if arriving else self._first_uses
        self.slots = self.slots[:0]
        return outcome

    def _fetch(self, number: int) -> None:
        self._master.await_weights(self.replica.layout.byte_places[number])
        self.replica.load_weights([number])

    def _seed_loading(self, *key: int) -> None:
        reseed(*key, purpose=LOADING)
        self._state.watch.seed(*key, LOADING)

    def compute(
        self,
        pieces: Sequence[Piece],
        usual_size: bool = True,
        needed: Collection[int] | None = None,
        finished: FinishedGradients | None = None,
    ) -> Outcome:
        """Run a pass over each piece, and return the sum of their gradients.

        Only the trained tensors that are `needed` get one. They are put in `finished` as they
        become final.
        """
        own = self.assignment
        step = self.step
        clock = self._master.clock
        size = sum(len(piece.slots) for piece in pieces)
        started = clock.now()
        cpu = clock.cpu_seconds()
        self._master.stalled = 0.0
        try:
            with self._compiles.during_pass(usual_size or self._inputs.whole):
                outcome = self._run(Work(pieces, needed, finished=finished))
        except Exception as error:
            divisible = len(self.slots) >= 2 * own.group and not self._inputs.whole
            if divisible and devices.is_out_of_memory(error):
                raise TooLarge(len(self.slots)) from None
            raise
        cpu = clock.cpu_seconds() - cpu
        if own.inject == "measured":
            self._master.sleep_through(started + step.delay * cpu)
        elif own.inject == "paper" and own.task.balanced:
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
            compiled=before.compiled or self._compiles.happened,
        )
        return outcome

    def close(self) -> None:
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
