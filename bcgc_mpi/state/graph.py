"""The walk: it finds all that a loss can reach, and gives each object a node."""

from __future__ import annotations

import collections
import itertools
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from xxhash import xxh3_64_intdigest

from bcgc_mpi.state.code import Function, Imported, Variable
from bcgc_mpi.state.contents import Tensor
from bcgc_mpi.state.holders import MODULE_TABLES, Entries
from bcgc_mpi.state.kinds import kept_on_rank_0, node_for
from bcgc_mpi.state.look import remember
from bcgc_mpi.state.node import Node, Own
from bcgc_mpi.state.ownership import Ownership
from bcgc_mpi.state.stand_ins import Powers
from bcgc_mpi.state.values import contents_of, is_plain, objects_in

# Every pass seeds these anew.
_GLOBAL_GENERATORS = {
    "torch's generator": torch.default_generator,
    "NumPy's generator": getattr(np.random.random, "__self__", None),
    "Python's generator": getattr(random.random, "__self__", None),
}


@dataclass
class Reach:
    """Where a walk starts, and what it does not enter."""

    #: By name, a dict and the key under which that holds a root, such as the model.
    roots: dict[str, tuple[dict[str, Any], str]]
    #: The same for the data sets, which a worker may lack.
    data: dict[str, tuple[dict[str, Any], str]] = field(default_factory=dict)
    #: The trained weights.
    carried: Iterable[torch.Tensor] = ()
    #: What the script has declared not to change.
    frozen: Iterable[Any] = ()
    #: By a name that all ranks share, what each has for itself.
    own: dict[str, Any] = field(default_factory=dict)
    #: What no pass on a worker may use.
    absent: Iterable[Any] = ()
    #: Objects whose whole numbers and texts take rank 0's values at the start, as modules' do.
    followed: Iterable[Any] = ()
    #: The functions whose packages are the user's own, even if they are installed.
    functions: Iterable[Any] = ()


class Graph:
    """The nodes of all that one rank's loss can reach.

    A node that is found at the start has a key that comes from its path, so the objects that each
    rank has built for itself get the same keys. Later ones are numbered by rank 0.
    """

    def __init__(self, reach: Reach) -> None:
        self.ownership = Ownership(reach.functions)
        self.nodes: dict[int, Node] = {}
        self.by_identity: dict[object, Node] = {}
        self._own = {id(value): name for name, value in (_GLOBAL_GENERATORS | reach.own).items()}
        self._absent = {id(absent): absent for absent in reach.absent}
        self._carried = {id(weight) for weight in reach.carried}
        self._numbers: Iterator[int] | None = None
        #: Counts the changes of which nodes there are, and of how they are connected.
        self.structure = 0
        self.roots: dict[str, Node] = {}
        for name, (namespace, variable) in (reach.roots | reach.data).items():
            root = self.roots[name] = Variable(namespace, variable)
            root.name = name
            root.slow = name in reach.data
            self.add(root, _hash(name))
            self._walk([root])
        self._freeze(reach.frozen)
        self._numbers = itertools.count(1)

    def node_of(self, value: Any) -> Node | None:
        """Return the node of this very object, if it has one."""
        return self.by_identity.get(id(value))

    def add(self, node: Node, key: int) -> None:
        """Take in a node that has no key yet."""
        while key in self.nodes:
            key = _hash(key)
        node.key = key
        self.nodes[key] = self.by_identity[node.identity] = node
        self.structure += 1

    def remove(self, node: Node) -> None:
        """Forget a node. Its parents are left as they are."""
        del self.nodes[node.key]
        if self.by_identity.get(node.identity) is node:
            del self.by_identity[node.identity]
        self.structure += 1

    def connect(self, node: Node, slots: Iterable[int] | None = None) -> list[Node]:
        """Find a node's children anew, or more in these slots. Return the nodes that are new."""
        self.structure += 1
        found = self._children(node, slots)
        return found + self._walk(found)

    def replace(self, old: Node, new: Node) -> list[Node]:
        """Give an object another node. Return that, and all other nodes that are new."""
        self.remove(old)
        new.name = old.name
        self.add(new, self._key_of(new))
        return [new, *self._walk([new])]

    def sweep(self) -> None:
        """Forget the nodes that no root leads to any more."""
        for key in self.nodes.keys() - self.reachable(self.roots):
            self.remove(self.nodes[key])

    def reachable(self, roots: Iterable[str]) -> frozenset[int]:
        """Return the keys of all that these roots lead to."""
        seen = frontier = {self.roots[name] for name in roots if name in self.roots}
        while frontier:
            frontier = {child for node in frontier for child in node.children} - seen
            seen = seen | frontier
        return frozenset(node.key for node in seen)

    def parents(self, nodes: Iterable[Node]) -> dict[Node, list[Node]]:
        """Return the nodes that lead straight to each of these, once for each way."""
        found: dict[Node, list[Node]] = {node: [] for node in nodes}
        for parent in self.nodes.values() if found else ():
            for child in parent.children:
                if child in found:
                    found[child].append(parent)
        return found

    def _walk(self, nodes: list[Node]) -> list[Node]:
        """Enter these new nodes, and all new ones that they lead to. Return the latter.

        Code comes last, so that an object is named by its place in the data if it has one.
        """
        queues = (collections.deque(nodes), collections.deque[Node]())
        found: list[Node] = []
        while queue := queues[0] or queues[1]:
            node = queue.popleft()
            node.parts = node.read()
            for child in self._children(node, None):
                queues[child.is_code].append(child)
                found.append(child)
        entered = [*nodes, *found]
        remember(node for node in entered if not node.carried)
        for node in entered:
            node.slow = node.slow or node.size > 1
        return found

    def _children(self, parent: Node, slots: Iterable[int] | None) -> list[Node]:
        """Add to the parent's children what is in these slots, and return those that are new."""
        new: list[Node] = []
        if slots is None:
            parent.children = []
            slots = range(len(parent.parts))
            for link in parent.links():
                for value in [link] if type(link) is Variable else objects_in(link):
                    parent.children.append(self._child(parent, None, value, new))
        for slot in slots:
            for value in objects_in(parent.parts[slot]):
                parent.children.append(self._child(parent, slot, value, new))
        return new

    def _child(self, parent: Node, slot: int | None, value: Any, new: list[Node]) -> Node:
        identity = value.identity if type(value) is Variable else id(value)
        if (known := self.by_identity.get(identity)) is not None:
            return known
        label = None if slot is None else parent.label(slot)
        node = self._node_for(value, parent, label)
        node.name = node.name or (parent.name if slot is None else parent.name_of(slot))
        node.slow = parent.slow and not node.is_code
        if isinstance(node, Variable | Imported):  # These have a name that all ranks share.
            key = self._key_of(node)
        elif identity in self._own:
            key = self._key_of(node, self._own[id(value)])
        else:
            key = self._key_of(node, parent.key, label)
        self.add(node, key)
        new.append(node)
        return node

    def _node_for(self, value: Any, parent: Node, label: Any) -> Node:
        if type(value) is Variable:
            return value
        if id(value) in self._own:
            return Own(value)
        owner = parent.owner if isinstance(parent, Entries) else None
        # An optimizer's moments are as large as the model, and change in every step.
        is_moments = label == "state" and issubclass(type(owner), torch.optim.Optimizer)
        if id(value) in self._absent or is_moments:
            return kept_on_rank_0(value, Powers.NONE)
        node = node_for(value, self.ownership)
        node.carried = id(value) in self._carried
        if isinstance(node, Entries) and label == "__dict__":
            node.belongs_to(parent.value)
        elif isinstance(node, Entries) and label in MODULE_TABLES:
            node.named = node.is_table = parent.named
        elif isinstance(node, Entries) and isinstance(parent, Function):
            node.named = True
        return node

    def _key_of(self, node: Node, *path: object) -> int:
        if self._numbers is None:
            return _hash(node.signature, *path)
        return next(self._numbers)

    def _freeze(self, objects: Iterable[Any]) -> None:
        """Of a module, only the weights count as frozen: scripts switch its mode unawares."""
        pending = [node for value in objects for node in self._nodes_in(value)]
        while pending:
            node = pending.pop()
            if issubclass(type(node.value), torch.nn.Module):
                pending += self._nodes_in(tuple(node.value.parameters()))
            elif not (node.frozen or node.is_code):
                node.frozen = True
                node.stand_in = None
                pending += node.children

    def _nodes_in(self, value: Any) -> list[Node]:
        return [node for inner in objects_in(value) if (node := self.node_of(inner))]

    def digests(self, side: str) -> dict[int, int]:
        """At the start: return a hash of each node that another rank's node can be paired with.

        If two ranks' hashes are equal, then so are the nodes. `side` differs between those ranks.
        """
        found = {}
        for key, node in self.nodes.items():
            if node.pairs:
                parts = [self._described(part, side) for part in node.parts]
                content = node.content
                if content and isinstance(node, Tensor) and not node.value.is_cpu:
                    content = node.measure(on_host=True)
                is_set = issubclass(type(node.value), set)
                found[key] = _hash(sorted(parts) if is_set else parts, content)
        return found

    def _described(self, part: Any, side: str) -> str:
        kind: Any = type(part)
        if is_plain(kind):
            return repr(part)
        if contents := contents_of(kind):
            return repr([self._described(inner, side) for inner in contents(part)])
        node = self.by_identity[id(part)]
        return f"<{node.key if node.pairs else side}>"


def _hash(*facts: object) -> int:
    """It is far above the numbers that later nodes get."""
    return xxh3_64_intdigest(repr(facts).encode(errors="backslashreplace")) | 1 << 63


def graph_of(values: Mapping[str, Any]) -> Graph:
    """Return the graph of some values by name."""
    namespace = dict(values)
    return Graph(Reach({name: (namespace, name) for name in namespace}))
