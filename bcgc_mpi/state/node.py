"""One object of the state, as a look remembers it."""

from __future__ import annotations

import operator
import pickle
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.state.look import Fingerprint
from bcgc_mpi.state.stand_ins import Powers

#: A function and its arguments, which make an object on a worker.
Recipe: TypeAlias = tuple[Callable[..., Any], tuple[Any, ...]]

# More parts than this take about as long to compare as a chunk takes to hash.
_MANY_PARTS = 1000


class Node:
    """An object that a loss can reach. This base class is for one that we cannot look into.

    An object holds others in numbered *slots*, such as a list's items or a dict's keys and values.
    What is in them are its *parts*. It may also have *content*, such as a tensor's bytes.
    """

    #: What messages call it, such as "model.head.weight".
    name = ""
    #: The number by which all ranks know it.
    key = 0
    #: Its slots are attributes or variables, and not the items of a container.
    named = False
    #: It is the dict of a module's parameters, buffers or submodules.
    is_table = False
    #: A stand-in can be put into one of its slots.
    takes_stand_ins = False
    #: It is a function, a class or a module, or one of their variables.
    is_code = False
    #: It has content, so `measure`, `dump` and `load` work.
    has_content = False
    #: If set, the object stays on rank 0, and the workers have a stand-in with these powers.
    stand_in: Powers | None = None
    #: No look reads it, since the script has declared so.
    frozen = False
    #: It is a trained weight, which travels with each step.
    carried = False
    #: It is costly to look at, and has not changed so far.
    slow = False
    #: Recipes with a lower number are carried out first.
    stage = 0
    #: As of the latest look.
    content: Fingerprint | None = None

    def __init__(self, value: Any) -> None:
        self.value = value
        #: As of the latest look.
        self.parts: list[Any] = []
        self.children: list[Node] = []

    @property
    def identity(self) -> object:
        """What tells this node's object from all others in the process."""
        return id(self.value)

    @property
    def signature(self) -> str:
        """What another rank's object must have in common with this one, to follow it."""
        return type(self.value).__qualname__

    @property
    def pairs(self) -> bool:
        """Whether an object that a worker has built itself can be made to follow this one."""
        return self.stand_in is None

    @property
    def size(self) -> float:
        """What a look at it costs, in the time that one chunk takes to hash."""
        return (len(self.parts) + 20) / _MANY_PARTS

    def read(self) -> list[Any]:
        """Return what is in its slots now."""
        return []

    def write(self, parts: list[Any]) -> None:
        """Put these into its slots."""

    def is_rebound(self) -> bool:
        """Return whether any slot holds another object than at the latest look."""
        now = self.read()
        return len(now) != len(self.parts) or not all(map(operator.is_, now, self.parts))

    def label(self, slot: int) -> Any:
        """Return the attribute's name, the key or the index of a slot."""
        return slot

    def name_of(self, slot: int) -> str:
        """Return what to call the value in a slot."""
        label = self.label(slot)
        return f"{self.name}.{label}" if self.named else f"{self.name}[{label!r}]"

    def bindings(self) -> Iterable[int]:
        """Return the slots that a statement such as `owner.name = value` can write."""
        return range(len(self.parts))

    def links(self) -> Iterable[Any]:
        """Return what it leads to besides its parts: objects, or the nodes of variables."""
        return ()

    def recipe(self) -> Recipe:
        """Return how a worker makes such an object. Its slots are filled afterwards."""
        return pickle.loads, (packed(self.value),)

    def measure(self) -> Fingerprint:
        """Return the fingerprint of its content now."""
        raise NotImplementedError

    def can_become(self, content: Fingerprint) -> bool:
        """Return whether a worker's object can get this content in place."""
        return True

    def dump(self, chunks: list[int] | None) -> Any:
        """Return what `load` needs to copy these chunks of its content, or all of it."""
        raise NotImplementedError

    def load(self, dumped: Any) -> None:
        """Take on the content that `dump` has returned on another rank."""
        raise NotImplementedError


class Own(Node):
    """An object that each rank has for itself, and that never travels."""

    @property
    def signature(self) -> str:
        return "own"

    def recipe(self) -> Recipe:
        raise pickle.PicklingError(f"{self.name} is rank 0's own")
