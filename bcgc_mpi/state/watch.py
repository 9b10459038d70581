"""Runs a pass so that it leaves the state as it was: what it does is on a tape, or it fails."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch.nn.modules.batchnorm import _BatchNorm

from bcgc_mpi.backend.randomness import seed_own, set_state, state_of
from bcgc_mpi.state.contents import Generator, Tensor
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.look import has_same_shape, is_the_compilers, look, put_back, rebound_slots
from bcgc_mpi.state.node import Node
from bcgc_mpi.state.references import dumps, rebind
from bcgc_mpi.state.stand_ins import Facts, Powers, StandIn, call_method, facts_of
from bcgc_mpi.state.statistics import Statistics
from bcgc_mpi.state.tape import Origin, Tape, files_refused
from bcgc_mpi.state.values import MISSING, is_plain, is_singleton

#: The origin of a use that C code has refused, without saying which stand-in it had got.
SOME_STAND_IN = "computes with something that it also writes"


class Rules(NamedTuple):
    """What the passes of a step are expected to write. Rank 0 has learnt it from earlier ones."""

    #: Each is a node's key and one of its slots.
    bindings: Sequence[tuple[int, int]] = ()
    #: The passes are parts of one batch. They then read the real values, which they may also
    #: overwrite in those slots and in these nodes.
    cut: bool = False
    overwritten: Sequence[int] = ()
    #: The nodes that none of the user's code can get at, and that so need no look.
    out_of_reach: frozenset[int] = frozenset()


@dataclass
class Effects:
    """What one pass has done besides computing its loss and gradient. Nodes are named by key."""

    #: The calls that rank 0 is to make, for `references.Replay`.
    tape: bytes = b""
    #: The generators of the user's own that it has drawn from.
    drew: list[int] = field(default_factory=list)
    #: The BatchNorm layers whose statistics it has updated, and those whose it has only read.
    updated: list[int] = field(default_factory=list)
    read: list[int] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.tape or self.drew or self.read)


@dataclass
class Written(Exception):
    """A pass has failed the look, so its result must not count."""

    #: By key: the slots that it has bound anew, or None if it has changed the node in another way.
    changes: dict[int, list[int] | None]
    #: The stand-ins whose real value it has needed.
    used: set[Origin]
    #: The nodes that are no longer like rank 0's.
    lacking: set[int]

    def __reduce__(self) -> Any:
        return Written, (self.changes, self.used, self.lacking)


class _Lists:
    """A graph's nodes, by what a watch does with them."""

    def __init__(self, graph: Graph, out_of_reach: frozenset[int]) -> None:
        self.basis = graph.structure, out_of_reach
        nodes = graph.nodes.values()
        self.all = [node for node in nodes if not (node.frozen or node.key in out_of_reach)]
        self.quick = [node for node in self.all if not node.slow]
        self.generators = [node for node in nodes if type(node) is Generator]
        self.norms = [node.value for node in nodes if issubclass(type(node.value), _BatchNorm)]
        leaves = [node for node in nodes if type(node) is Tensor and node.value.is_leaf]
        self.weights = [node for node in leaves if node.carried]
        self.foreign = [node for node in leaves if node.value.requires_grad and not node.carried]


class Watch:
    """Watches the passes over one graph."""

    def __init__(self, graph: Graph, tape: Tape) -> None:
        self.graph = graph
        self.tape = tape
        self.rules = Rules()
        #: The keys of the nodes that are not like rank 0's. No pass runs until they are reported.
        self.lacking: set[int] = set()
        self._known = _Lists(graph, frozenset())

    @property
    def _lists(self) -> _Lists:
        if self._known.basis != (self.graph.structure, self.rules.out_of_reach):
            self._known = _Lists(self.graph, self.rules.out_of_reach)
        return self._known

    @property
    def has_foreign_leaves(self) -> bool:
        """Whether a tensor that is no trained weight could get a gradient."""
        return bool(self._lists.foreign)

    def seed(self, *key: object) -> None:
        """Seed each generator of the user's own, from rank 0's state of it and this key."""
        for node in self._lists.generators:
            seed_own(node.value, node.content, *key)

    @contextlib.contextmanager
    def over_pass(self, slot: int, thorough: bool) -> Iterator[Effects]:
        """Run one pass inside. Raises `Written` if it fails the look.

        `slot` is its first sample's place in the step. Unless `thorough`, the look leaves out the
        nodes that are slow, so a thorough one must follow before the pass's result counts.
        """
        if self.lacking:
            raise self._report([])
        effects = Effects()
        tape = self.tape
        tape.begin()
        try:
            with self._expecting(slot, effects), files_refused(tape):
                tape.running = True
                try:
                    yield effects
                finally:
                    tape.running = False
        except BaseException as error:
            changes = self._undo(self._lists.all)
            if not isinstance(error, Exception):
                raise
            if not tape.used and StandIn.__name__ in str(error):
                tape.used.add(SOME_STAND_IN)
            if changes or tape.used:  # A pass that was stopped could not put back what it wrote.
                raise self._report([] if tape.used else changes) from None
            raise
        try:
            effects.tape = dumps(self.graph, *map(tuple, tape.notes)) if tape.notes else b""
        except Exception:  # Pickling runs the user's code.
            tape.used.add(SOME_STAND_IN)
        tape.used.update(tape.loose.values())
        changes = self._undo(self._lists.all if thorough else self._lists.quick)
        if changes or tape.used:
            raise self._report(changes + self._undo(self._lists.all))
        tape.begin()

    def _undo(self, nodes: Sequence[Node]) -> list[tuple[int, list[int] | None]]:
        """Look, and put back all that can be. Rank 0 must send the rest again."""
        found = []
        for change in look(nodes):
            if not is_the_compilers(change):
                found.append((change.node.key, rebound_slots(change)))
            if change.parts is not None:
                put_back(change.node)
            if change.content is not None:
                self.lacking.add(change.node.key)
        return found

    def _report(self, changes: list[tuple[int, list[int] | None]]) -> Written:
        written = Written(dict(changes), self.tape.used, self.lacking)
        self.lacking = set()
        self.tape.begin()
        return written

    @contextlib.contextmanager
    def _expecting(self, slot: int, effects: Effects) -> Iterator[None]:
        """Prepare for all that a pass may write. Afterwards note it, and put it back."""
        lists = self._lists
        with contextlib.ExitStack() as stack:
            if lists.generators:
                stack.enter_context(self._drawing(slot, effects))
            stack.enter_context(self._gradients_checked())
            if self.rules.bindings or self.rules.overwritten:
                stack.enter_context(self._overwriting())
                stack.enter_context(self._rebinding())
            if lists.norms and not self.rules.cut:
                stack.enter_context(self._noting_statistics(effects))
            yield
            if self.rules.cut and self.tape.notes:  # A part's records are not the whole batch's.
                self.tape.used.add("records something for each part of the batch")

    @contextlib.contextmanager
    def _noting_statistics(self, effects: Effects) -> Iterator[None]:
        statistics = Statistics(self._lists.norms)
        with statistics.noted(self.tape):
            yield
        effects.updated = self._keys(statistics.updated)
        effects.read = self._keys(statistics.read)

    def _keys(self, values: Sequence[Any]) -> list[int]:
        return [node.key for node in map(self.graph.node_of, values) if node]

    @contextlib.contextmanager
    def _drawing(self, slot: int, effects: Effects) -> Iterator[None]:
        generators = self._lists.generators
        states = [state_of(node.value) for node in generators]
        self.seed(slot)
        seeded = [node.measure() for node in generators]
        try:
            yield
        finally:
            for node, state, before in zip(generators, states, seeded, strict=True):
                if node.measure() != before:
                    effects.drew.append(node.key)
                set_state(node.value, state)

    @contextlib.contextmanager
    def _gradients_checked(self) -> Iterator[None]:
        """Only the trained weights' gradients reach rank 0, and only rank 0 runs their hooks."""
        foreign = self._lists.foreign
        before = [node.value.grad for node in foreign]
        for node in foreign:
            node.value.grad = None
        try:
            yield
        finally:
            for node, grad in zip(foreign, before, strict=True):
                if node.value.grad is not None:
                    self.tape.used.add((node.key, None))
                node.value.grad = grad
            for node in self._lists.weights:
                for hooks in (node.value._backward_hooks, node.value._post_accumulate_grad_hooks):
                    if hooks:
                        hooks.clear()
                        self.tape.used.add("registers a hook on a weight")

    @contextlib.contextmanager
    def _overwriting(self) -> Iterator[None]:
        nodes = [self.graph.nodes[key] for key in self.rules.overwritten if key in self.graph.nodes]
        before = [node.dump(None) for node in nodes]
        try:
            yield
        finally:
            changed = {change.node for change in look(nodes)}
            for node, dumped in zip(nodes, before, strict=True):
                if node in changed:
                    self.tape.note(call_method, node, "load", node.dump(None))
                    node.load(dumped)

    @contextlib.contextmanager
    def _rebinding(self) -> Iterator[None]:
        nodes = self.graph.nodes
        slots = [(nodes[key], slot) for key, slot in self.rules.bindings if key in nodes]
        slots = [(node, slot) for node, slot in slots if self._may_rebind(node, slot)]
        given = [(node, slot, self._given_for(node, slot)) for node, slot in slots]
        rebind(given)
        try:
            yield
        finally:
            now = {node: node.read() for node, _ in slots}
            kept = {node for node, parts in now.items() if has_same_shape(node, parts)}
            news = [
                (node, slot, now[node][slot])
                for node, slot, value in given
                if node in kept and now[node][slot] is not value
            ]
            for node, slot, value in news:
                if is_singleton(value) and not self.rules.cut:  # The next pass may test for it.
                    self.tape.used.add((node.key, slot))
            if news:
                self.tape.note(rebind, news)
            rebind([(node, slot, node.parts[slot]) for node, slot in slots if node in kept])

    def _may_rebind(self, node: Node, slot: int) -> bool:
        if not node.takes_stand_ins or node.parts[slot] is MISSING:
            return False
        return self.rules.cut or not is_singleton(node.parts[slot])

    def _given_for(self, node: Node, slot: int) -> Any:
        value = node.parts[slot]
        if self.rules.cut:
            return value
        kind: Any = type(value)
        # An object that has a node may be read under another name, so it must stay as it is.
        powers = Powers.WRITING if is_plain(kind) else Powers.ARITHMETIC
        powers = facts_of(value).powers if kind is StandIn else powers
        return StandIn(Facts(self.tape, (node.key, slot), powers, (node.key, slot)))
