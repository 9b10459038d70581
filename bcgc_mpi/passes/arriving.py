"""Lets a forward pass begin while the weights are still on their way.

A weight that has not come cannot be read, since nothing leads to it: its module's table of
parameters is a gate, which hands it out only once it is there. That holds for any thread, and for
any way to read a tensor. A weight that the walk has found in another place too has no gate, and the
pass waits for it before it begins.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Collection, Iterator, MutableMapping
from typing import Any

from bcgc_mpi.passes.layout import Layout
from bcgc_mpi.state.graph import Graph


def gated_weights(layout: Layout, graph: Graph) -> list[int]:
    """Return the numbers of the trained tensors that only their modules' tables lead to."""
    nodes = {number: graph.node_of(layout.trained[number]) for number in layout.places}
    holders = graph.parents(filter(None, nodes.values()))
    tables = graph.parents(
        holder for parents in holders.values() for holder in parents if holder.is_table
    )
    gates = {id(vars(module).get("_parameters")) for module in layout.model.modules()}
    private = {
        table for table, parents in tables.items() if len(parents) == 1 and id(table.value) in gates
    }
    return [number for number, node in nodes.items() if node and private.issuperset(holders[node])]


class _Gate(MutableMapping[str, Any]):
    """Takes the place of a module's `_parameters`, and calls `need` before it hands one out."""

    def __init__(self, table: dict[str, Any], need: Callable[[Any], None]) -> None:
        self._table = table
        self._need = need

    def __getitem__(self, name: str) -> Any:
        self._need(parameter := self._table[name])
        return parameter

    def __setitem__(self, name: str, parameter: Any) -> None:
        self._table[name] = parameter

    def __delitem__(self, name: str) -> None:
        del self._table[name]

    def __contains__(self, name: object) -> bool:
        return name in self._table

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)

    def copy(self) -> dict[str, Any]:
        return dict(self)

    def __reduce__(self) -> Any:
        return dict, (self.copy(),)


class ArrivingWeights:
    """Holds up one forward pass wherever it needs a weight that it has not had yet.

    `fetch` gets a trained tensor's number, and returns once that tensor has its values.
    """

    def __init__(
        self, layout: Layout, gated: Collection[int], fetch: Callable[[int], None]
    ) -> None:
        self._layout = layout
        self._gated = gated
        self._fetch = fetch
        self._lacking = {id(layout.trained[number]): number for number in layout.places}
        self._lock = threading.Lock()
        #: The tensors' numbers in the order of their first use.
        self.first_uses: list[int] = []

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Run a forward pass inside. After it, all weights are there."""
        trained = self._layout.trained
        for number in sorted(self._layout.places.keys() - self._gated):
            self._need(trained[number])
        with contextlib.ExitStack() as gates:
            for attributes in map(vars, self._layout.model.modules()):
                table = attributes.get("_parameters")
                if isinstance(table, dict) and table:
                    attributes["_parameters"] = _Gate(table, self._need)
                    gates.callback(attributes.__setitem__, "_parameters", table)
            yield
        for number in self._layout.places:
            self._need(trained[number])

    def _need(self, parameter: Any) -> None:
        if id(parameter) not in self._lacking:
            return
        with self._lock:
            if (number := self._lacking.get(id(parameter))) is not None:
                self._fetch(number)
                self.first_uses.append(number)
                del self._lacking[id(parameter)]
