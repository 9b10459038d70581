"""Lets the runtime run the user's code for a check, and leave no trace of that."""

from __future__ import annotations

from bcgc_mpi.state.contents import Array, Generator, Tensor
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.look import look, put_back
from bcgc_mpi.state.values import MISSING

# So many chunks of content are copied, the smallest objects first. A write to more is only seen.
_MOST_COPIED = 256


class Snapshot:
    """A graph's objects as the latest look has found them."""

    def __init__(self, graph: Graph) -> None:
        self._nodes = [node for node in graph.nodes.values() if not node.frozen]
        arrays = [node for node in self._nodes if type(node) in (Tensor, Array, Generator)]
        self._copies = {}
        room = float(_MOST_COPIED)
        for node in sorted(arrays, key=lambda node: node.size):
            if node.pairs and not node.carried and (room := room - node.size) >= 0:
                self._copies[node] = node.dump(None)

    def restore(self, keep_lazy: bool = False) -> list[str]:
        """Put everything back, and return the names of what cannot be.

        With `keep_lazy`, an attribute that was None keeps its value, such as an open file.
        """
        lost = []
        for node, parts, slots, content in look(self._nodes):
            if parts is not None:
                for slot in slots if keep_lazy and node.named else ():
                    if slot < len(node.parts) and _is_unset(node.parts[slot]):
                        node.parts[slot] = parts[slot]
                put_back(node)
            if content is not None and node in self._copies:
                node.load(self._copies[node])
            elif content is not None:
                lost.append(node.name)
        return lost


def _is_unset(value: object) -> bool:
    return value is None or value is MISSING
