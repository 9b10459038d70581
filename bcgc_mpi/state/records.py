"""On rank 0: learns where passes write, so that the next ones get stand-ins there.

A pass that writes to a new place fails the look, and the step is tried again with a stand-in. If a
pass then needs that place's value, the stand-in is taken away. A step whose passes both write and
read a place is rank 0's to compute. Places are known by name, since a script may bind a new list
to `self.outputs` in every epoch.
"""

from __future__ import annotations

import collections
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from bcgc_mpi.state.code import Function
from bcgc_mpi.state.contents import Array, Tensor
from bcgc_mpi.state.holders import Entries, Items
from bcgc_mpi.state.kinds import kept_on_rank_0, node_for
from bcgc_mpi.state.mirror import Mirror
from bcgc_mpi.state.node import Node
from bcgc_mpi.state.patch import DATA_SETS
from bcgc_mpi.state.stand_ins import Powers
from bcgc_mpi.state.tape import Origin
from bcgc_mpi.state.values import is_singleton
from bcgc_mpi.state.watch import SOME_STAND_IN, Rules, Written

_POWERS: dict[type, Powers] = {
    **dict.fromkeys([list, set, collections.deque, dict, collections.OrderedDict], Powers.WRITING),
    **dict.fromkeys([collections.defaultdict, collections.Counter], Powers.ITEMS),
    **dict.fromkeys([torch.Tensor, np.ndarray], Powers.ITEMS),
}
# A longer container gets one stand-in as a whole, and not one for each item that is written.
_MOST_SLOTS = 64
# A dict that has dicts nested deeper than this gets no stand-in. It may hold itself.
_DEEPEST = 4

_CARRY_IT = (
    "return what it needs as bcgc_mpi.per_sample(...) or as a metric, and write it on rank 0, "
    "between steps"
)


class Obstacle(NamedTuple):
    """Why rank 0 must compute a step, and how the workers could. Both are parts of sentences."""

    cause: str
    remedy: str


class Records:
    """The places that passes only write to."""

    def __init__(self, mirror: Mirror) -> None:
        self._mirror = mirror
        self._graph = mirror.graph
        self._names: set[str] = set()
        #: The names of the nodes that have those among their slots.
        self._holders: set[str] = set()
        #: The tensors and arrays that the parts of a cut batch overwrite.
        self._overwritten: set[str] = set()
        #: What a pass of the present step has read, and so gets no stand-in again.
        self._read: set[str] = set()
        #: What has been learnt since the latest rules. Several workers may report the same.
        self._new: set[str] = set()
        #: The nodes that stay on rank 0 since passes write into their objects.
        self._kept: set[Node] = set()
        #: No pass has written anything yet, so there are no rules to ask for.
        self.is_blank = True

    def begin_step(self) -> None:
        """What an earlier step has read, this one may only write."""
        self._read = set()

    def rules(self, cut: bool) -> Rules:
        """Give the objects their stand-ins, and return the rules for the next attempt."""
        self._new = set()
        if not (self._names or self._overwritten or self._kept):
            return Rules(cut=cut)
        self._choose_stand_ins()
        nodes = self._graph.nodes.values()
        holders = [node for node in nodes if node.name in self._holders and node.takes_stand_ins]
        bindings = [
            (node.key, slot)
            for node in holders
            for slot in node.bindings()
            if node.name_of(slot) in self._names
        ]
        arrays = (node for node in nodes if cut and node.name in self._overwritten)
        return Rules(bindings, cut, [node.key for node in arrays if _is_array(node)])

    def learn(self, written: Written, cut: bool) -> Obstacle | None:
        """Take a worker's report. Return what no further attempt can get round, if anything."""
        self.is_blank = False
        self._send_anew(written.lacking)
        obstacles = [self._was_used(origin) for origin in written.used]
        for key, slots in written.changes.items():
            if node := self._graph.nodes.get(key):
                obstacles.append(self._was_written(node, slots, cut))
        return next(filter(None, obstacles), None)

    def _send_anew(self, lacking: set[int]) -> None:
        """A worker's own function cannot be given other cells, so it gets a copy of rank 0's."""
        graph = self._graph
        nodes = [node for node in map(graph.nodes.get, lacking) if type(node) is Function]
        self._mirror.replace({node: node_for(node.value, graph.ownership) for node in nodes})

    def assume(self, holder: str, attributes: Iterable[str]) -> None:
        """Give these attributes of the object of that name stand-ins from the start."""
        self.is_blank = False
        self._holders.add(holder)
        self._names.update(f"{holder}.{attribute}" for attribute in attributes)

    def expect(self, node: Node, slots: list[int] | None) -> bool:
        """Give these slots, or else the node's object, a stand-in. Return whether that is new."""
        self.is_blank = False
        by_slots = slots is not None and node.takes_stand_ins and not _is_a_collection(node)
        names = {node.name_of(slot) for slot in slots or ()} if by_slots else {node.name}
        if not (by_slots or _powers_for(node)) or names & self._read:
            return False
        self._new |= names if by_slots and node.name not in self._holders else names - self._names
        self._names |= names
        if by_slots:
            self._holders.add(node.name)
        return not names.isdisjoint(self._new)

    def _was_written(self, node: Node, slots: list[int] | None, cut: bool) -> Obstacle | None:
        name = node.name_of(slots[0]) if slots else node.name
        if node.carried:
            remedy = "change the weight on rank 0, between steps"
            return Obstacle(f"a pass writes the weight {name}", remedy)
        if not cut:
            if self.expect(node, slots):
                return None
            name = f"the attributes of {name}" if slots is None and node.named else name
            return Obstacle(
                f"a pass writes {name}, which later passes may read", self._remedy(node)
            )
        if _is_array(node) and (name not in self._overwritten or name in self._new):
            self._overwritten.add(name)
            self._new.add(name)
            return None
        return None if slots and self.expect(node, slots) else self.differ_by_part([name])

    def differ_by_part(self, names: Iterable[str] = ()) -> Obstacle:
        """Return the obstacle of a cut batch whose parts do not leave what the whole would."""
        shown = ", ".join(sorted(names or self._names | self._overwritten)[:3])
        cause = f"a pass writes {shown}, in a way that depends on how the batch is cut"
        return Obstacle(cause, f"pass a number such as cut=32, or {_CARRY_IT}")

    def _remedy(self, node: Node) -> str:
        if node.name.startswith(DATA_SETS):
            return "pass the data set in frozen=[...] if that is a cache, so each keeps its own"
        return _CARRY_IT

    def _was_used(self, origin: Origin) -> Obstacle | None:
        if origin == SOME_STAND_IN and (self._names or SOME_STAND_IN in self._new):
            self._new.add(SOME_STAND_IN)
            self._read |= self._names
            self._names = set()
            return None
        if isinstance(origin, str):
            return Obstacle(f"a pass {origin}", "do that on rank 0, between steps")
        if (node := self._graph.nodes.get(origin[0])) is None:
            return None
        name = node.name if origin[1] is None else node.name_of(origin[1])
        if name in self._names or name in self._read:
            # Its neighbours may no longer be written either. If they are, a look will tell.
            self._names -= {name, *map(node.name_of, node.bindings())}
            self._read.add(name)
            return None
        if type(node) is Tensor and node.value.requires_grad:
            cause = f"{name} gets a gradient, and is no part of the model"
            return Obstacle(cause, "pass its module or itself in sync=[...], or else detach it")
        return Obstacle(
            f"a pass uses {name}, which cannot go to a worker",
            "pass what it needs of that in the batch, or as backward(batch, name=value)",
        )

    def _choose_stand_ins(self) -> None:
        graph = self._graph
        named = [node for node in graph.nodes.values() if node.name in self._names]
        candidates = graph.parents(node for node in named if _powers_for(node))
        chosen = {
            node: kept_on_rank_0(node.value, _powers_for(node))
            for node, parents in candidates.items()
            if all(parent.takes_stand_ins for parent in parents)
        }
        self._mirror.replace(chosen)
        self._kept = {node for node in [*self._kept, *chosen.values()] if node.key in graph.nodes}
        self._release()
        while shared := {node.name for node in self._kept if self._shows_elsewhere(node.value)}:
            self._read |= shared
            self._names -= shared
            self._release()

    def _release(self) -> None:
        """Send the workers the real objects for the stand-ins that they are to lose."""
        released = {node for node in self._kept if node.name not in self._names}
        self._kept -= released
        ownership = self._graph.ownership
        self._mirror.replace({node: node_for(node.value, ownership) for node in released})

    def _shows_elsewhere(self, value: Any, depth: int = 0) -> bool:
        """Return whether a pass could see a change in this object without using its stand-in."""
        if (node := self._graph.node_of(value)) and node.stand_in is None:
            return True
        if isinstance(value, dict):
            return depth > _DEEPEST or any(
                is_singleton(item) or self._shows_elsewhere(item, depth + 1)
                for item in value.values()
            )
        if not isinstance(value, torch.Tensor | np.ndarray):
            return hasattr(value, "append") and type(value) not in _POWERS  # It may answer.
        fresh: Any = node_for(value, self._graph.ownership)
        if not _is_array(fresh):
            return True
        memory = fresh.memory()
        arrays: Any = filter(_is_array, self._graph.nodes.values())
        others = (node.memory() for node in arrays)
        return any(other.start < memory.stop and memory.start < other.stop for other in others)


def _is_array(node: Node) -> bool:
    return type(node) in (Tensor, Array)


def _is_a_collection(node: Node) -> bool:
    grows = _POWERS.get(type(node.value)) is Powers.ITEMS
    return not node.named and (grows or len(node.parts) > _MOST_SLOTS)


def _powers_for(node: Node) -> Powers:
    """Return the powers of a stand-in for this node's object, or none if it cannot have one."""
    if (
        node.named
        or node.frozen
        or node.carried
        or type(node) not in (Items, Entries, Tensor, Array)
    ):
        return Powers.NONE
    return _POWERS.get(type(node.value), Powers.NONE)
