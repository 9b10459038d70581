"""The look: it compares nodes with what they were, objects by identity and content by its hash."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

from bcgc_mpi.state.hashing import Fingerprint, settled
from bcgc_mpi.state.node import Node
from bcgc_mpi.state.values import same


class Change(NamedTuple):
    """How one node differs from what it was."""

    node: Node
    #: Its parts now, and the slots among those that hold something else. None if none has changed.
    parts: list[Any] | None
    slots: list[int]
    #: The fingerprint of its content now, if that has changed.
    content: Fingerprint | None


def look(nodes: Sequence[Node]) -> list[Change]:
    """Return how these nodes have changed since they were last remembered."""
    changes: dict[Node, Change] = {}
    for node in [node for node in nodes if node.is_rebound()]:
        parts = node.read()
        others = itertools.compress(itertools.count(), map(operator.is_not, parts, node.parts))
        slots = [slot for slot in others if not same(parts[slot], node.parts[slot])]
        slots += range(len(node.parts), len(parts))
        if slots or len(parts) != len(node.parts):
            changes[node] = Change(node, parts, slots, None)
    measured = [node for node in nodes if node.content is not None]
    for node, content in zip(measured, settled([one.measure() for one in measured]), strict=True):
        if content != node.content:
            changes[node] = changes.get(node, Change(node, None, [], None))._replace(
                content=content
            )
    return list(changes.values())


def remember(nodes: Iterable[Node]) -> None:
    """Take the content of these nodes as it is now."""
    measured = [node for node in nodes if node.has_content]
    for node, content in zip(measured, settled([one.measure() for one in measured]), strict=True):
        node.content = content


def put_back(node: Node) -> None:
    """Give a node's slots the parts that they had when it was last remembered."""
    node.write(node.parts)
    node.parts = node.read()  # A set may now have another order.


def has_same_shape(node: Node, parts: list[Any]) -> bool:
    """Return whether these parts differ from the node's in its bindings at most."""
    if len(parts) != len(node.parts):
        return False
    others = set(range(len(parts))).difference(node.bindings())
    return all(parts[slot] is node.parts[slot] for slot in others)


def rebound_slots(change: Change) -> list[int] | None:
    """Return the slots that were bound anew, or None if the node has changed in another way."""
    if change.parts is None or not has_same_shape(change.node, change.parts):
        return None
    return change.slots


def is_the_compilers(change: Change) -> bool:
    """Return whether it is only the marks that `torch.compile` leaves on the tensors it meets."""
    node, parts, slots, content = change
    if not (parts and slots) or content is not None or slots[0] < len(node.parts):
        return False
    added = parts[len(node.parts) :]
    names = added[0] if isinstance(node.value, torch.Tensor) else added[::2]
    return all(type(name) is str and name.startswith("_dynamo_") for name in names)
