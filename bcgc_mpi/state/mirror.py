"""Rank 0's side of the mirror: it finds what has changed, and packs what each worker lacks."""

from __future__ import annotations

import collections
import itertools
import operator
import pickle
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bcgc_mpi.state.contents import Tensor
from bcgc_mpi.state.graph import Graph, Reach
from bcgc_mpi.state.holders import Items
from bcgc_mpi.state.kinds import node_for
from bcgc_mpi.state.look import Change, look, remember
from bcgc_mpi.state.node import Node
from bcgc_mpi.state.patch import NewObject, Patch, Refill
from bcgc_mpi.state.references import dumps
from bcgc_mpi.state.stand_ins import Powers
from bcgc_mpi.state.values import objects_in

# Slow nodes are looked at in slices of about so many chunks, with the workers served in between.
_SLICE = 64


@dataclass
class Holding:
    """What one worker has of rank 0's state."""

    #: The names of its roots, and the keys of its nodes.
    roots: frozenset[str] = frozenset()
    keys: frozenset[int] = frozenset()
    #: Those that it has built itself, and that were not like rank 0's at the start.
    unlike: frozenset[int] = frozenset()
    version: int = 0
    #: Those that it needs again.
    lacking: set[int] = field(default_factory=set)
    #: The same for two workers that may keep the same values of their own, such as a flag's.
    kind: int = 0


@dataclass
class _History:
    """By slot and by chunk, the version in which each last changed."""

    version: int = 0
    slots: dict[int, int] = field(default_factory=dict)
    chunks: dict[int, int] = field(default_factory=dict)
    #: The version in which the content last changed in another way than by chunks.
    reformed: int = 0


class Mirror:
    """Follows rank 0's state. Each look that finds something makes a new `version`."""

    def __init__(self, reach: Reach) -> None:
        self.graph = Graph(reach)
        self._first = self.graph.digests("rank 0")
        self.version = 0
        self.data_versions = dict.fromkeys(reach.data, 0)
        self._roots = frozenset(reach.roots)
        self._histories: dict[Node, _History] = collections.defaultdict(_History)
        #: The names of what any worker has built otherwise than rank 0.
        self.unlike: set[str] = set()
        # These hold for one structure of the graph, and the patches for one version.
        self._structure = -1
        self._reachable: dict[frozenset[str], frozenset[int]] = {}
        self._quick: list[Node] = []
        self._slow: list[Node] = []
        self._patches: dict[object, bytes] = {}

    def holding(self, digests: bytes, data: Iterable[str]) -> Holding:
        """Return what a worker starts with, from its `Copy.digests` and its data sets' names."""
        pairs: Any = np.frombuffer(digests, np.uint64).reshape(-1, 2).tolist()
        theirs: dict[int, int] = dict(pairs)
        unlike = frozenset(
            key for key, digest in theirs.items() if self._first.get(key, digest) != digest
        )
        nodes = self.graph.nodes
        self.unlike.update(nodes[key].name for key in unlike & nodes.keys() if nodes[key].is_code)
        kept = (key for key in unlike if key not in nodes or not nodes[key].has_content)
        kind = hash(frozenset((key, theirs[key]) for key in kept))
        return Holding(self._roots.union(data), frozenset(theirs), unlike, kind=kind)

    def carry(self, weights: Sequence[Any]) -> None:
        """These tensors, and no others, reach the workers another way from now on."""
        carried = set(map(self.graph.node_of, weights))
        released = [node for node in self.graph.nodes.values() if node.carried]
        released = [node for node in released if node not in carried]
        for node in filter(None, carried):
            node.carried = True
            node.content = None
        remember(released)
        self._new_version(released)
        for node in released:
            node.carried = False
            self._histories[node].reformed = self.version
        self.graph.structure += 1

    def follow(self) -> bool:
        """Look at the nodes that are quick or have changed before. Return whether any differs."""
        self._sort()
        return self._accept(look(self._quick))

    def follow_the_rest(self) -> Iterator[list[Change]]:
        """Look at the other nodes, slice by slice. Pass what it yields to `accept`."""
        self._sort()
        size = 0.0
        nodes: list[Node] = []
        for node in self._slow:
            nodes.append(node)
            size += node.size
            if size > _SLICE or node is self._slow[-1]:
                yield look(nodes)
                nodes = []
                size = 0.0

    def accept(self, changes: list[Change]) -> bool:
        """Take these changes as they are. Return whether there were any."""
        return self._accept([change for change in changes if change.node.key in self.graph.nodes])

    def unfollowed(self) -> list[Change]:
        """Return all that has changed since the latest look, and leave it for the next to find."""
        self._sort()
        return look(self._quick + self._slow)

    def _sort(self) -> None:
        if self._structure != self.graph.structure:
            self._structure = self.graph.structure
            watched = [node for node in self.graph.nodes.values() if not node.frozen]
            self._quick = [node for node in watched if not node.slow]
            self._slow = [node for node in watched if node.slow]
            self._reachable = {}

    def _accept(self, changes: list[Change]) -> bool:
        if not changes:
            return False
        self._new_version([change.node for change in changes])
        lost_children = False
        replaced = {}
        for node, parts, slots, content in changes:
            history = self._histories[node]
            if node.slow:
                node.slow = False
                self.graph.structure += 1
            if content is not None and not node.can_become(content):
                replaced[node] = node_for(node.value, self.graph.ownership)
            elif content is not None:
                assert node.content is not None
                if content.form != node.content.form:
                    history.reformed = self.version
                differing = map(operator.ne, content.hashes, node.content.hashes)
                chunks = itertools.compress(itertools.count(), differing)
                history.chunks |= dict.fromkeys(chunks, self.version)
                node.content = content
            if parts is not None:
                history.slots |= dict.fromkeys(slots, self.version)
                lost_children |= self._refill(node, parts, slots)
        if lost_children:
            self._sweep()
        self.replace(replaced)
        return True

    def _refill(self, node: Node, parts: list[Any], slots: list[int]) -> bool:
        """Give the node these parts. Return whether it may have lost a child."""
        before = node.parts
        node.parts = parts
        gone = [before[slot] for slot in slots if slot < len(before)] + before[len(parts) :]
        if node.is_code or any(_holds_objects(part) for part in gone):
            children = node.children
            self.graph.connect(node)
            return not set(children) <= set(node.children)
        if any(_holds_objects(parts[slot]) for slot in slots):
            self.graph.connect(node, slots)
        return False

    def _sweep(self) -> None:
        self.graph.sweep()
        for node in [node for node in self._histories if node.key not in self.graph.nodes]:
            del self._histories[node]

    def replace(self, nodes: dict[Node, Node]) -> None:
        """Give each of these nodes' objects a new node, so that the workers get it anew."""
        nodes = {old: new for old, new in nodes.items() if old.key in self.graph.nodes}
        if not nodes:
            return
        parents = {holder for holders in self.graph.parents(nodes).values() for holder in holders}
        self._new_version(parents)
        for old, new in nodes.items():
            self.graph.replace(old, new)
        values = {id(node.value) for node in nodes}
        for parent in parents:
            for slot, part in enumerate(parent.parts):
                if not values.isdisjoint(map(id, objects_in(part))):
                    self._histories[parent].slots[slot] = self.version
        for node in self.graph.nodes.values():
            if not nodes.keys().isdisjoint(node.children):
                node.children = [nodes.get(child, child) for child in node.children]
        self._sweep()

    def _new_version(self, changed: Collection[Node]) -> None:
        self.version += 1
        self._patches = {}
        for node in changed:
            self._histories[node].version = self.version
        keys = {node.key for node in changed}
        for name in self.data_versions if keys else ():
            self.data_versions[name] += not keys.isdisjoint(self._reached_from(frozenset([name])))

    def _reached_from(self, roots: frozenset[str]) -> frozenset[int]:
        self._sort()
        if roots not in self._reachable:
            self._reachable[roots] = self.graph.reachable(roots)
        return self._reachable[roots]

    def reached_only_from(self, roots: Iterable[str]) -> frozenset[int]:
        """Return the keys of the nodes that these roots lead to, and no other root does."""
        these = frozenset(roots)
        return self._reached_from(these) - self._reached_from(frozenset(self.graph.roots) - these)

    def prepare(self, holding: Holding) -> bytes:
        """Return the patch that the worker needs. It is kept until the next version."""
        if (key := self._state_of(holding)) not in self._patches:
            patch = self._patch(holding)
            is_empty = holding.version == self.version and not any(patch[:-1])
            self._patches[key] = b"" if is_empty else pickle.dumps(patch, protocol=5)
        return self._patches[key]

    def is_prepared(self, holding: Holding) -> bool:
        """Return whether the worker can be brought to this version without reading anything."""
        current = holding.version == self.version and not holding.lacking
        return current or self._state_of(holding) in self._patches

    def patch_for(self, holding: Holding) -> bytes:
        """Return what `Copy.apply` needs. From now on the worker counts as having it."""
        patch = self.prepare(holding)
        holding.keys = self._reached_from(holding.roots)
        holding.unlike = frozenset()
        holding.version = self.version
        holding.lacking = set()
        return patch

    def _state_of(self, holding: Holding) -> object:
        return (
            *(holding.roots, holding.keys, holding.unlike),
            *(holding.version, frozenset(holding.lacking)),
        )

    def _patch(self, holding: Holding) -> Patch:
        nodes = self.graph.nodes
        wanted = self._reached_from(holding.roots)
        same_keys = wanted is holding.keys
        new = [] if same_keys else [nodes[key] for key in wanted - holding.keys]
        new.sort(key=lambda node: (node.stage, node.key))
        resent = (holding.unlike | holding.lacking) & wanted & holding.keys
        patch = Patch(
            new=self._new_objects(new),
            refills=[self._refill_of(node, None) for node in reversed(new) if node.parts],
            contents={},
            forgotten=[] if same_keys else list(holding.keys - wanted),
            data_versions=dict(self.data_versions),
        )
        for node in (nodes[key] for key in resent):
            is_unlike = node.key in holding.unlike
            changed = list(self._histories.get(node, _History()).slots) if is_unlike else None
            patch.refills.append(self._refill_of(node, None, changed))
            if node.has_content and not node.carried:
                patch.contents[node.key] = node.dump(None)
        for node, history in self._histories.items():
            known = node.key in wanted and node.key in holding.keys and node.key not in resent
            if known and history.version > holding.version:
                self._add_changes(patch, node, history, holding.version)
        return patch

    def _add_changes(self, patch: Patch, node: Node, history: _History, since: int) -> None:
        slots = [slot for slot, version in history.slots.items() if version > since]
        if isinstance(node, Items) and node.base is set:  # The worker's has an order of its own.
            patch.refills.append(self._refill_of(node, None))
        elif history.slots or not node.has_content:
            slots = [slot for slot in slots if slot < len(node.parts)]
            patch.refills.append(self._refill_of(node, slots))
        if node.carried:
            return
        if history.reformed > since:
            patch.contents[node.key] = node.dump(None)
        elif chunks := [chunk for chunk, version in history.chunks.items() if version > since]:
            patch.contents[node.key] = node.dump(chunks)

    def _refill_of(
        self, node: Node, slots: list[int] | None, changed_since_start: list[int] | None = None
    ) -> Refill:
        parts = node.parts if slots is None else [node.parts[slot] for slot in slots]
        try:
            pickled = dumps(self.graph, parts)
        except Exception:  # Such as a member of a local enum. The worker will report the node.
            pickled = b""
        return Refill(node.key, len(node.parts), slots, pickled, changed_since_start)

    def _new_objects(self, nodes: list[Node]) -> list[NewObject]:
        tensors = self.graph.parents(node for node in nodes if type(node) is Tensor)
        found = []
        for node in nodes:
            on_device = node in tensors and (
                not node.value.is_cpu or any(parent.is_table for parent in tensors[node])
            )
            found.append(NewObject(node.key, self._recipe(node), on_device))
        return found

    def _recipe(self, node: Node) -> bytes | Powers:
        if node.stand_in is not None:
            return node.stand_in
        try:
            return dumps(self.graph, node.recipe())
        except Exception:  # Pickling runs the user's code.
            return Powers.NONE


def _holds_objects(part: Any) -> bool:
    return any(True for _ in objects_in(part))
