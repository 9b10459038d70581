"""Pickles in which each object of the state is only a reference, to the receiver's own."""

from __future__ import annotations

import io
import pickle
import types
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any

import torch

from bcgc_mpi.backend.tensors import TensorPickler, is_ordinary, reduced
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.node import Node
from bcgc_mpi.state.stand_ins import StandIn, facts_of
from bcgc_mpi.state.tape import Note

_DEVICE = "the receiver's device"


def _method(function: Any, receiver: Any) -> Any:
    return types.MethodType(function, receiver)


def _weak(value: Any) -> Any:
    return weakref.ref(set() if value is None else value)  # That set dies at once.


#: How to pickle the containers that pickle does not know, or would look up by name.
_RECIPES: dict[type, Callable[[Any], Any]] = {
    types.MethodType: lambda method: (_method, (method.__func__, method.__self__)),
    property: lambda member: (property, (member.fget, member.fset, member.fdel)),
    classmethod: lambda member: (classmethod, (member.__func__,)),
    staticmethod: lambda member: (staticmethod, (member.__func__,)),
    weakref.ref: lambda reference: (_weak, (reference(),)),
}


class _Pickler(TensorPickler):
    """A tensor that has no node travels detached, and goes to a device if it was on one."""

    def __init__(self, file: IO[bytes], graph: Graph) -> None:
        super().__init__(file)
        self._graph = graph

    def persistent_id(self, value: Any) -> Any:
        kind = type(value)
        if kind is StandIn:
            facts = facts_of(value)
            facts.tape.loose.pop(facts.source, None)
            return "source", facts.source
        if issubclass(kind, Node):
            return "node", value.key
        if value is _DEVICE:
            return "device", None
        node = self._graph.node_of(value)
        return None if node is None else ("value", node.key)

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind in _RECIPES:
            return _RECIPES[kind](value)
        if not issubclass(kind, torch.Tensor):
            return NotImplemented
        if value.retains_grad or (value.requires_grad and value.is_leaf):
            raise pickle.PicklingError("A tensor would arrive without its gradient")
        if not is_ordinary(value):
            return (torch.detach, (value.detach(),)) if value.requires_grad else NotImplemented
        if value.is_cpu:
            return reduced(value, False, vars(value))
        return torch.Tensor.to, (value.detach().cpu(), _DEVICE)


def dumps(graph: Graph, *values: Any) -> bytes:
    """Pickle some values, one after another."""
    pickler = _Pickler(file := io.BytesIO(), graph)
    for value in values:
        pickler.dump(value)
    return file.getvalue()


class Unpickler(pickle.Unpickler):
    """Reads what `dumps` has written. `value_of` gives this rank's object for a node's key."""

    def __init__(self, data: bytes, value_of: Callable[[int], Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._value_of = value_of

    def persistent_load(self, reference: Any) -> Any:
        return self._value_of(reference[1])


class Replay(pickle.Unpickler):
    """On rank 0: reads one pass's tape, and makes the calls on it.

    `outside` has the objects that stand-ins with a name for their origin were for.
    """

    def __init__(
        self, tape: bytes, graph: Graph, device: torch.device, outside: Mapping[str, Any]
    ) -> None:
        self._file = io.BytesIO(tape)
        super().__init__(self._file)
        self._length = len(tape)
        self._nodes = graph.nodes
        self._device = device
        self._outside = outside
        self._results: list[Any] = []

    @torch.no_grad()
    def run(self) -> None:
        """A note is read only after the earlier ones have run, since it may use their results."""
        for function, arguments, keywords in self._notes():
            self._results.append(function(*arguments, **keywords))

    def _notes(self) -> Iterator[Note]:
        while self._file.tell() < self._length:
            yield self.load()

    def persistent_load(self, reference: Any) -> Any:
        match reference:
            case "device", _:
                return self._device
            case "node", key:
                return self._nodes[key]
            case ("value", key) | ("source", (key, None)):
                return self._nodes[key].value
            case "source", (key, slot):
                return self._nodes[key].read()[slot]
            case "source", str(name):
                return self._outside[name]
        return self._results[reference[1]]


def rebind(bindings: Sequence[tuple[Node, int, Any]]) -> None:
    """Put each value into that slot of its node."""
    by_node: dict[Node, list[Any]] = {}
    for node, slot, value in bindings:
        if node not in by_node:
            by_node[node] = node.read()
        by_node[node][slot] = value
    for node, parts in by_node.items():
        node.write(parts)
