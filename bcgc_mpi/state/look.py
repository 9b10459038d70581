"""The look: it compares nodes with what they were, objects by identity and content by its hash.

It hashes all bytes. Version counters would not do: they miss writes through `.data` and NumPy.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from xxhash import xxh3_64_intdigest

from bcgc_mpi.backend.devices import pinned
from bcgc_mpi.backend.tensors import compact, span
from bcgc_mpi.state.values import same

if TYPE_CHECKING:
    from bcgc_mpi.state.node import Node

#: On the host, each chunk of so many bytes has a hash of its own, and travels if that changes.
CHUNK = 256 << 10
# On a device, words are summed along both sides of a table of this width, so their order counts.
_WIDTH = 509


class Fingerprint(NamedTuple):
    """It differs when an object's content does."""

    #: Such as the shape and the type.
    form: tuple[Any, ...]
    #: One for each chunk. Until it is `settled`, a device's is a tensor that it may still compute.
    hashes: Any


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
    for node, content in zip(measured, settled([node.measure() for node in measured]), strict=True):
        if content != node.content:
            changes[node] = changes.get(node, Change(node, None, [], None))._replace(
                content=content
            )
    return list(changes.values())


def remember(nodes: Iterable[Node]) -> None:
    """Take the content of these nodes as it is now."""
    measured = [node for node in nodes if node.has_content]
    for node, content in zip(measured, settled([node.measure() for node in measured]), strict=True):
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


def hashes_of(raw: Any) -> tuple[int, ...]:
    """Return the hash of each chunk of some bytes on the host."""
    if len(raw) <= CHUNK:
        return (xxh3_64_intdigest(raw),)
    return tuple(xxh3_64_intdigest(raw[at : at + CHUNK]) for at in range(0, len(raw), CHUNK))


def sums_on_device(tensor: torch.Tensor) -> torch.Tensor:
    """Return a few sums of a tensor's bytes, computed where the tensor is."""
    dense = compact(tensor.detach())
    raw = dense.as_strided((span(dense),), (1,)).view(torch.uint8)
    in_rows = len(raw) - len(raw) % (8 * _WIDTH)
    if not in_rows:
        return raw.clone()
    # As 64-bit words: summing bytes would first widen them all, to eight times the memory.
    words = raw[:in_rows].clone() if raw.storage_offset() % 8 else raw[:in_rows]
    rows = words.view(torch.int64).view(-1, _WIDTH)
    return torch.cat([rows.sum(0).view(torch.uint8), rows.sum(1).view(torch.uint8), raw[in_rows:]])


def settled(fingerprints: list[Fingerprint]) -> list[Fingerprint]:
    """Return the fingerprints with hashes in place of sums. It waits for each device once."""
    by_device: dict[torch.device, list[int]] = {}
    for place, fingerprint in enumerate(fingerprints):
        if type(fingerprint.hashes) is not tuple:
            by_device.setdefault(fingerprint.hashes.device, []).append(place)
    for places in by_device.values():
        sums = [fingerprints[place].hashes for place in places]
        lengths = [len(of_tensor) for of_tensor in sums]
        on_host = torch.from_numpy(pinned(sum(lengths))).copy_(torch.cat(sums)).split(lengths)
        for place, part in zip(places, on_host, strict=True):
            hashes = (xxh3_64_intdigest(part.numpy().tobytes()),)
            fingerprints[place] = fingerprints[place]._replace(hashes=hashes)
    return fingerprints
