"""A worker's passes: its copy of the model and the data, kept up to date, and their timing."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Sequence

import numpy as np
import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.backend.randomness import LOADING, reseed
from bcgc_mpi.gradients.batch import Piece
from bcgc_mpi.gradients.comparison import Comparison, Verdict, Way
from bcgc_mpi.gradients.compiling import Compiles
from bcgc_mpi.gradients.dry_run import DryRun, aside, dry_run
from bcgc_mpi.gradients.finished import FinishedGradients
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.gradients.replica import Replica
from bcgc_mpi.gradients.rows import take_changes
from bcgc_mpi.gradients.sums import Outcome
from bcgc_mpi.mirroring.mirror import DATA, Copy
from bcgc_mpi.runtime.payloads import Assignment, StepInputs
from bcgc_mpi.runtime.protocol import Step, Timing
from bcgc_mpi.runtime.transport.buffers import aligned
from bcgc_mpi.runtime.worker.connection import Connection
from bcgc_mpi.runtime.worker.early_start import EarlyStart
from bcgc_mpi.runtime.worker.writes import WriteLog
from bcgc_mpi.samples.datasets import HeldData, Part, WholeData
from bcgc_mpi.samples.loading import Loader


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
    early_start: EarlyStart

    def __init__(
        self, master: Connection, objective: Objective, data: dict[str, WholeData]
    ) -> None:
        """`data` has the data sets that this rank was given, by name."""
        self._master = master
        self._objective = objective
        self._data = data
        self._held: HeldData | None = None
        self._mirror = Copy(
            objective.whole, objective.objects, {n: d.dataset for n, d in data.items()}
        )
        self._compiles = Compiles(master.compiling)
        self._call = Call()
        self._source = DATA
        self._loaders: dict[str, Loader] = {}
        self._writes: WriteLog | None = None
        #: How many steps had arrived when the weights were last loaded.
        self._loaded_at = 0
        #: No pass has had all of this step's weights yet.
        self._lacks_weights = False
        #: The samples of the pass that is under way.
        self.slots = np.zeros(0, np.int64)
        #: Over the passes of the present request.
        self.timing = Timing()

    def set_up(self, assignment: Assignment, changes: bytes) -> None:
        device = assignment.resources.device
        torch.set_num_threads(assignment.resources.threads)
        self._master.transport.use(assignment.resources)
        if assignment.layout and device:
            devices.make_current(torch.device(device))
            self._objective.whole.to(device)
        if assignment.watches and not self._writes:
            datasets = [one.dataset for one in self._data.values()]
            self._writes = WriteLog(self._objective, datasets, self._master.clock)
        self._follow(changes)
        if assignment.layout:
            self.replica = Replica(self._objective, assignment.layout, aligned)
            self._master.mailbox.weights = self.replica.raw
            self.early_start = EarlyStart(self._master, self.replica)
            if self._writes:
                self._writes.follow(self.replica.layout)
        self.replica.watch()
        if shipment := assignment.shipment:
            if shipment.outdated or self._held is None:
                self._held = HeldData()
            self._held.update(shipment.spans, shipment.fresh)
        how = (assignment.loaders, assignment.repeated, self._objective.collate_fn is None)
        for name, data in self._data.items():
            if shipment and name == DATA and name in self._loaders:
                self._loaders.pop(name).close()
            elif assignment.loaders and not (data.plain or (shipment and name == DATA)):
                self._loaders.setdefault(name, Loader(data, *how))
        self.assignment = dataclasses.replace(assignment, shipment=None)

    def begin(self, step: Step, inputs: StepInputs) -> None:
        self.step, self._call, self._source = step, inputs.call, inputs.source
        self._size = inputs.size
        self._whole = inputs.whole
        if len(step.rows):
            take_changes(self.replica.layout, step.rows)
        if "model" in self._follow(inputs.changes):
            self.replica.watch()

    def load(self, inputs: StepInputs) -> bool:
        """Wait for as much of the step's weights as a pass needs to begin, and take that up.

        Returns False if the step has ended first.
        """
        master = self._master
        layout = self.replica.layout
        # A watched step notes all weights before any pass.
        self._lacks_weights = self.early_start.suits(self.step) and not inputs.watched
        needed = slice(0, layout.statistics_bytes if self._lacks_weights else layout.state_bytes)
        if self.step.chunk and not master.wait(lambda: master.relay.has_bytes(needed)):
            return False
        if not self._lacks_weights:
            self.replica.load_weights(layout.places)
        self.replica.load(inputs.modes)
        self._loaded_at = self._master.steps
        if self._writes:
            self._writes.loaded(inputs.watched)
        return True

    @property
    def gradient(self) -> bool:
        return self._call.gradient

    def load_ahead(self, piece: Piece, steps: int = 0) -> None:
        if (loader := self._loaders.get(self._source)) and piece.samples is None:
            loader.order((self.assignment.seed, self.step.number + steps), *piece[:2])

    def _take(self, piece: Piece) -> Part:
        if piece.samples is not None:
            return piece.samples
        held = self._held if self._source == DATA else None
        return (self._data[self._source] if held is None else held).take(piece.positions)

    def _seeded(self, piece: Piece) -> Part:
        """Seed the random generators for this piece, and return its samples."""
        key = (self.assignment.seed, self.step.number)
        loader = self._loaders.get(self._source)
        self.slots = piece.slots
        reseed(*key, int(piece.slots[0]))
        if loader and piece.samples is None:
            return loader.take(key, *piece[:2])
        return self._take(piece)

    def _run(
        self,
        pieces: Sequence[Piece],
        needed: Collection[int] | None,
        finished: FinishedGradients | None,
    ) -> Outcome:
        def run(guard: contextlib.AbstractContextManager[None] | None) -> Outcome:
            watch = None if finished and finished.revised else finished
            return self.replica.run(
                pieces, self._seeded, self._call, self._size, needed, guard, watch
            )

        def repeating() -> None:
            if finished:
                finished.revised = True

        if self._lacks_weights and self._master.relay.has_weights:
            self.replica.load_weights(self.replica.layout.places)
            self._lacks_weights = False
        if self._lacks_weights:
            self.early_start.prepare()
        with self._master.computing():
            outcome = self.early_start.run(run, repeating) if self._lacks_weights else run(None)
        self._lacks_weights = False
        self.slots = self.slots[:0]
        return outcome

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
            with self._compiles.during_pass(usual_size or self._whole):
                outcome = self._run(pieces, needed, finished)
        except Exception as error:
            divisible = len(self.slots) >= 2 * own.group and not self._whole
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
        loader = self._loaders.get(self._source) if pieces[0].samples is None else None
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

    def dry_run(self, piece: Piece, seed: int) -> DryRun:
        """Run a pass that changes nothing, for rank 0 to compare with its own."""
        layout = self.replica.layout
        with aside(layout):
            self.replica.reset()
            reseed(seed, purpose=LOADING)
            return dry_run(self._objective, layout, self._take(piece), self._call, seed)

    def compare(self, piece: Piece, way: Way) -> Verdict:
        """Compare the piece whole and cut, since rank 0 cannot run the loss."""
        layout = self.replica.layout
        with aside(layout):
            comparison = Comparison(self._objective, layout, self._call, self.replica.reset)
            return comparison.judge(self._take(piece), way)

    def written(self, last: bool = False) -> str:
        """What the passes have written since the last call."""
        if not self._writes:
            return ""
        if self._master.steps != self._loaded_at or self._master.receiving:
            # A step that was dropped early has changed the weights, and no pass has.
            self._writes.loaded(watched=False)
        return self._writes.report(last)

    def close(self) -> None:
        self._compiles.close()
        for loader in self._loaders.values():
            loader.close()

    def _follow(self, changes: bytes) -> set[str]:
        """Take up rank 0's changes. Returns the names of the roots that they are under."""
        if not changes:
            return set()
        with self._writes.excused() if self._writes else contextlib.nullcontext():
            changed = {path[0] for path in self._mirror.apply(changes)}
        for name in changed & self._data.keys():
            self._data[name].refresh()
            if name in self._loaders:
                self._loaders[name].close()
        return changed
