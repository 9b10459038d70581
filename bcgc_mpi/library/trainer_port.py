"""What the trainers need of the master beyond its public methods."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.outputs import Output
from bcgc_mpi.library.engines import Shared
from bcgc_mpi.library.master import Master, engine_of, outside_inference_mode
from bcgc_mpi.library.one_process import OneProcess
from bcgc_mpi.samples.uncut import UncutBatch
from bcgc_mpi.state.contents import Generator
from bcgc_mpi.state.hashing import Fingerprint, settled
from bcgc_mpi.state.look import Change, rebound_slots
from bcgc_mpi.state.values import is_singleton


class Staleness(NamedTuple):
    """Something that rank 0 has changed since the latest batches were computed."""

    name: str
    #: The next batches get a stand-in for it, which shows whether they read it at all.
    is_learnt: bool = False


class LonePort:
    """Records the batches of a trainer in one process."""

    def __init__(self, master: Master) -> None:
        assert isinstance(master._engine, OneProcess)
        self._engine = master._engine
        self._latest = time.monotonic()

    def computed_here(self, step: int, loss: float) -> None:
        """Its `seconds` are those since the batch before."""
        self._engine.reach(step)
        self._engine.record({"loss": (loss, 1.0)}, time.monotonic() - self._latest)
        self._latest = time.monotonic()


class TrainerPort:
    """Computes a trainer's batches, whole. A `step` of None is an evaluation."""

    def __init__(self, master: Master, unread: Mapping[str, Sequence[str]]) -> None:
        """By the name of an object, `unread` has attributes that change between two batches."""
        self._master = master
        self._engine = engine_of(master)
        self._model = self._engine.coordinator.model
        self.workers = self._engine.count
        self.cut = self._engine.loop.cut
        self._weights: list[Fingerprint] = []
        for holder, attributes in unread.items():
            self._model.records.assume(holder, attributes)

    def uncut(self, batch: Any) -> UncutBatch:
        """Return a batch as it is now, for `share`."""
        return self._master._batches.uncut(batch)

    def share(
        self, batches: list[UncutBatch], values: Mapping[str, Any], step: int | None
    ) -> Shared | None:
        """Have the workers compute the batches. Return None if rank 0 is to compute the first."""
        with outside_inference_mode(), self._engine.stepping() as handle_signals:
            batch = self._engine.coordinator.accept(self._batch(batches, values, step))
            shared = self._engine.share(batch, handle_signals)
            if shared and not self._model.pinned:
                self._engine.record(batch, shared)
                if len(batches) > 1:
                    self._keep_for_later()
            return shared

    def again(self, batches: list[UncutBatch], values: Mapping[str, Any], step: int) -> Shared:
        """Compute the first of the latest batches again, with the state as it was then."""
        self._model.pinned = True
        try:
            shared = self.share(batches, values, step)
        finally:
            self._model.pinned = False
        assert shared is not None
        return shared

    def computed_here(self, step: int, loss: float) -> None:
        """Record a training batch that the framework has computed itself."""
        self._engine.reach(step)
        self._engine.record_own({"loss": (loss, 1.0)})

    def replay(self, output: Output, outside: Mapping[str, Any]) -> None:
        """Do on rank 0 what one batch's step has done."""
        self._engine.replay(output, outside)

    def _batch(
        self, batches: list[UncutBatch], values: Mapping[str, Any], step: int | None
    ) -> Batch:
        master = self._master
        call = master._call(dict(values), gradient=step is not None)
        call = dataclasses.replace(call, batches=len(batches) * call.gradient)
        return master._numbered(master._batches.of_several(batches, call, step or 0))

    def _keep_for_later(self) -> None:
        """Keep what `again` and `staleness` need of the state, before a hook can change that."""
        inbox = self._engine.coordinator.inbox
        for rank in inbox.liveness.answering():
            self._model.mirror.prepare(inbox.peers[rank].holding)
        self._weights = self._measure_weights()

    def _measure_weights(self) -> list[Fingerprint]:
        nodes = map(self._model.mirror.graph.node_of, self._model.layout.trained)
        return settled([node.measure() for node in nodes if node and not node.frozen])

    def staleness(self, outputs: Sequence[Output]) -> Staleness | None:
        """Return a change that the latest batches, which gave these outputs, might have read."""
        if self._measure_weights() != self._weights:
            return Staleness("a weight")
        nodes = self._model.mirror.graph.nodes
        layers = {nodes[key].value for output in outputs for key in output.effects.updated}
        statistics = {id(buffer) for layer in layers for buffer in layer.buffers()}
        found = []
        for change in self._model.mirror.unfollowed():
            node = change.node
            if not (
                type(node) is Generator or id(node.value) in statistics or self._unread(change)
            ):
                slots = rebound_slots(change)
                name = node.name_of(slots[0]) if slots else node.name
                found.append(Staleness(name, self._model.records.expect(node, slots)))
        return min(found, key=lambda one: one.is_learnt, default=None)

    def _unread(self, change: Change) -> bool:
        """Return whether the passes had a stand-in in each slot that has changed."""
        node = change.node
        slots = rebound_slots(change)
        if slots is None or change.parts is None:
            return False
        values = [parts[slot] for parts in (node.parts, change.parts) for slot in slots]
        bindings = {(node.key, slot) for slot in slots}
        return bindings.issubset(self._model.rules.bindings) and not any(map(is_singleton, values))
