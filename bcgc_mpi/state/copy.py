"""A worker's side of the mirror: it applies rank 0's patches to its own objects."""

from __future__ import annotations

import contextlib
import os
import pickle
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from bcgc_mpi.state.code import Class, Module, Variable
from bcgc_mpi.state.contents import Mapped, Tensor
from bcgc_mpi.state.graph import Graph, Reach
from bcgc_mpi.state.holders import Entries
from bcgc_mpi.state.kinds import node_for
from bcgc_mpi.state.look import look, remember
from bcgc_mpi.state.node import Node
from bcgc_mpi.state.patch import NewObject, Patch, Refill
from bcgc_mpi.state.references import Unpickler
from bcgc_mpi.state.stand_ins import Facts, Powers, StandIn
from bcgc_mpi.state.tape import Tape
from bcgc_mpi.state.values import MISSING, same
from bcgc_mpi.state.watch import Watch

_DEVICE = re.compile(r"(cpu|cuda|xpu|mps)(:\d+)?")


class Copy:
    """A worker's state, which follows rank 0's until `close`."""

    def __init__(self, reach: Reach) -> None:
        self.graph = graph = Graph(reach)
        digests = graph.digests("a worker")
        #: For rank 0's `Mirror.holding`.
        self.digests = np.array(list(digests.items()), np.uint64).tobytes()
        for node in list(graph.nodes.values()):
            node.children = []  # Only rank 0 needs them, and they would keep old objects alive.
            if node.key not in digests:
                graph.remove(node)
        self.watch = Watch(graph, Tape())
        self.data_versions: dict[str, int] = {}
        self._followed = {id(followed) for followed in reach.followed}
        self._unchanged = set(graph.nodes.values())
        self._restoring = contextlib.ExitStack()
        for node in graph.nodes.values():
            if type(node) is Mapped and node.value.flags.writeable:  # No look could see a write.
                node.value.flags.writeable = False
                self._restoring.callback(node.value.setflags, write=True)

    def close(self) -> None:
        """Give the script its own variables and attributes back. Tensors keep their values."""
        self._restoring.close()

    def apply(self, pickled: bytes, device: torch.device) -> None:
        """Take up a patch. A node that cannot take its part is reported by the next pass."""
        patch: Patch = pickle.loads(pickled)
        nodes = self.graph.nodes
        for key in patch.forgotten:
            self.graph.remove(nodes[key])
        new = [self._make(wanted_object, device) for wanted_object in patch.new]
        wanted = {nodes[refill.key]: self._refill(refill) for refill in patch.refills}
        for node in [*new, *wanted]:
            node.parts = node.read()
        for node, parts in wanted.items():
            if parts is None or not _has_taken(node, parts):
                self.watch.lacking.add(node.key)
        loaded = [nodes[key] for key in patch.contents if nodes[key].has_content]
        for node in loaded:
            self._load(node, patch.contents[node.key])
        remember([*new, *loaded])
        for node in new:
            node.slow = node.size > 1
        self.data_versions = patch.data_versions

    def _make(self, new: NewObject, device: torch.device) -> Node:
        origin = (new.key, None)
        powers = new.recipe if isinstance(new.recipe, Powers) else Powers.NONE
        value: Any = StandIn(Facts(self.watch.tape, origin, powers, origin))
        if isinstance(new.recipe, bytes):
            with contextlib.suppress(Exception):  # Such as a class that only rank 0 has defined.
                function, arguments = self._unpickled(new.recipe)
                value = function(*arguments)
        if new.on_device and type(value) is not StandIn and device.type != "cpu":
            moved = value.detach().to(device).requires_grad_(value.requires_grad)
            is_weight = isinstance(value, torch.nn.Parameter)
            value = torch.nn.Parameter(moved, value.requires_grad) if is_weight else moved
        node = value if type(value) is Variable else node_for(value, self.graph.ownership)
        if isinstance(node, Variable | Class):  # It was there before, and outlives the session.
            self._unchanged.add(node)
        self.graph.add(node, new.key)
        return node

    def _unpickled(self, data: bytes) -> Any:
        return Unpickler(data, lambda key: self.graph.nodes[key].value).load()

    def _refill(self, refill: Refill) -> list[Any] | None:
        """Return the parts that the node is to have, or None if they cannot be had."""
        node = self.graph.nodes[refill.key]
        if node in self._unchanged:
            self._unchanged.remove(node)
            self._restoring.callback(_write_if_possible, node, node.read())
        try:
            parts = given = self._unpickled(refill.parts)
            if refill.slots is not None:
                parts = (node.parts + [MISSING] * refill.length)[: refill.length]
                for slot, part in zip(refill.slots, given, strict=True):
                    parts[slot] = part
            elif refill.changed_since_start is not None:
                self._keep_own(node, parts, set(refill.changed_since_start))
            node.write(parts)
        except Exception:  # Unpickling and writing run the user's code.
            return None
        return parts

    def _load(self, node: Node, dumped: Any) -> None:
        try:
            node.load(dumped)
            self.watch.lacking.discard(node.key)
        except Exception:
            self.watch.lacking.add(node.key)
        if type(dumped) is bytes:  # It may now require a gradient.
            self.graph.structure += 1

    def _keep_own(self, node: Node, parts: list[Any], changed: set[int]) -> None:
        """Put back into rank 0's parts what is each rank's own, such as its device."""
        ours = {node.label(slot): node.parts[slot] for slot in node.bindings()}
        owner = node.owner if isinstance(node, Entries) else node.value
        follows = issubclass(type(owner), torch.nn.Module) or id(owner) in self._followed
        node.parts = parts
        for slot in node.bindings():
            if slot not in changed and node.label(slot) in ours:
                parts[slot] = _merged(parts[slot], ours[node.label(slot)], node.named, follows)

    def moved(self) -> None:
        """`Module.to` has put other tensors into some slots. They take the old ones' keys."""
        for change in look([node for node in self.graph.nodes.values() if node.is_table]):
            assert change.parts is not None
            for slot in change.slots:
                if old := self.graph.node_of(change.node.parts[slot]):
                    self.graph.remove(old)
                    old.value = change.parts[slot]
                    self.graph.add(old, old.key)
            change.node.parts = change.parts
        tensors = [node for node in self.graph.nodes.values() if type(node) is Tensor]
        remember(node for node in tensors if not node.carried)
        for node in tensors:
            node.parts = node.read()

    def carry(self, weights: Iterable[torch.Tensor]) -> None:
        """These tensors, and no others, get their values with each step."""
        carried = set(map(self.graph.by_identity.get, map(id, weights)))
        released = [node for node in self.graph.nodes.values() if node.carried]
        for node in released:
            node.carried = False
        remember(node for node in released if node not in carried)
        for node in filter(None, carried):
            node.carried = True
            node.content = None
        self.graph.structure += 1

    def awaited(self, weights: Iterable[torch.Tensor]) -> None:
        """These weights are about to get new values, so no look is to read them."""
        for node in filter(None, map(self.graph.by_identity.get, map(id, weights))):
            node.content = None

    def arrived(self, weights: Iterable[torch.Tensor]) -> None:
        """These weights have rank 0's values now."""
        nodes = [
            node
            for node in map(self.graph.by_identity.get, map(id, weights))
            if node and not node.frozen
        ]
        remember(nodes)
        self.watch.lacking.difference_update(node.key for node in nodes)


def _write_if_possible(node: Node, parts: list[Any]) -> None:
    with contextlib.suppress(Exception):  # Then rank 0's patch was not taken either.
        node.write(parts)


def _has_taken(node: Node, parts: list[Any]) -> bool:
    if type(node.value) is StandIn or type(node) is Module or issubclass(type(node.value), set):
        return True
    return len(parts) == len(node.parts) and all(map(same, parts, node.parts))


def _merged(theirs: Any, ours: Any, named: bool, follows: bool) -> Any:
    """Return what a slot holds after the start: rank 0's value, unless it is each rank's own.

    It is `named` if it is a variable or an attribute, and not an item of a container, which is
    data. It `follows` if it is an attribute of the model or the like.
    """
    if type(theirs) is tuple and type(ours) is tuple and len(theirs) == len(ours):
        return tuple(_merged(*pair, named, follows) for pair in zip(theirs, ours, strict=True))
    if _is_device(theirs) and _is_device(ours):
        return ours
    if type(theirs) is not type(ours):
        return theirs
    if _is_path(theirs) and _is_path(ours):  # Hosts may keep the same files in other places.
        return ours if named or os.path.basename(theirs) == os.path.basename(ours) else theirs
    could_be_a_rank = type(theirs) is int and theirs == 0
    is_own = could_be_a_rank if follows else type(theirs) in (int, bool, str, bytes)
    return ours if named and is_own else theirs


def _is_device(value: Any) -> bool:
    return type(value) is torch.device or (type(value) is str and bool(_DEVICE.fullmatch(value)))


def _is_path(value: Any) -> bool:
    if type(value) is str:
        return os.sep in value
    return type(value) is not StandIn and isinstance(value, os.PathLike)
