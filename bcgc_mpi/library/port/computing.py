"""Has a trainer's batches computed, and tells whether their results still hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from bcgc_mpi.backend.devices import outside_inference_mode
from bcgc_mpi.cluster.master.rounds import Order
from bcgc_mpi.passes.batch import Batch
from bcgc_mpi.passes.outputs import Output
from bcgc_mpi.passes.samples.uncut import UncutBatch
from bcgc_mpi.state.contents import Generator
from bcgc_mpi.state.look import Change, Fingerprint, rebound_slots, settled
from bcgc_mpi.state.values import is_singleton

if TYPE_CHECKING:  # Workers load this module, and must not load the planner.
    from bcgc_mpi.library.step import Shared, Workers


class Staleness(NamedTuple):
    """Something that rank 0 has changed since the latest batches were computed."""

    name: str
    #: The next batches get a stand-in for it, which shows whether they read it at all.
    is_learnt: bool = False


class Computing:
    """Computes a trainer's batches, whole. A `step` of None is an evaluation."""

    def __init__(self, engine: Workers, unread: Mapping[str, Sequence[str]]) -> None:
        """By the name of an object, `unread` has attributes that change between two batches."""
        self.engine = engine
        self._model = engine.team.model
        #: What the workers were last told to compute, and the fingerprints of the weights then.
        self._order: Order | None = None
        self._weights: list[Fingerprint] = []
        for holder, attributes in unread.items():
            self._model.records.assume(holder, attributes)

    def share(
        self, batches: list[UncutBatch], values: Mapping[str, Any], step: int | None
    ) -> Shared | None:
        """Have the workers compute the batches. Return None if rank 0 is to compute the first."""
        with outside_inference_mode(), self.engine.stepping():
            if shared := self.engine.share(self._batch(batches, values, step)):
                self.engine.record(shared)
                if len(batches) > 1:
                    self._keep_for_later(shared.order)
            return shared

    def again(self, batches: list[UncutBatch], values: Mapping[str, Any], step: int) -> Shared:
        """Compute the first of the latest batches again, with the state as it was then."""
        assert self._order is not None
        mirror = self._model.mirror
        members = self.engine.team.members.present.values()
        # Rank 0 no longer has that state for a worker that lacks it.
        ranks = {member.rank for member in members if mirror.is_prepared(member.holding)}
        with outside_inference_mode(), self.engine.stepping():
            batch = self._batch(batches, values, step)
            return self.engine.repeat(Order(batch, self._order.weights, ranks=ranks))

    def computed_here(self, step: int, loss: float) -> None:
        """Record a training batch that the framework has computed itself."""
        self.engine.batches.count_own(step)
        self.engine.record_own({"loss": (loss, 1.0)})

    def _batch(
        self, batches: list[UncutBatch], values: Mapping[str, Any], step: int | None
    ) -> Batch:
        maker = self.engine.batches
        call = maker.call(dict(values), gradient=step is not None)
        call = dataclasses.replace(call, batches=len(batches) * call.gradient)
        return maker.numbered(maker.of_several(batches, call, step or 0))

    def _keep_for_later(self, order: Order) -> None:
        """Keep what `again` and `staleness` need of the state, before a hook can change that."""
        members = self.engine.team.members
        for rank in members.answering():
            self._model.mirror.prepare(members.everyone[rank].holding)
        self._order = order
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
        return min(found, key=lambda staleness: staleness.is_learnt, default=None)

    def _unread(self, change: Change) -> bool:
        """Return whether the passes had a stand-in in each slot that has changed."""
        node = change.node
        slots = rebound_slots(change)
        if slots is None or change.parts is None:
            return False
        values = [parts[slot] for parts in (node.parts, change.parts) for slot in slots]
        bindings = {(node.key, slot) for slot in slots}
        return bindings.issubset(self._model.rules.bindings) and not any(map(is_singleton, values))
