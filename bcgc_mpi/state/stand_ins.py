"""Stand-ins: what a pass on a worker gets in place of an object that it only writes to.

`history.append(loss)` needs nothing of `history`. So the worker's `history` is a stand-in, which
notes the call on a tape, and rank 0 replays the tapes of all passes in order. Arithmetic gives new
stand-ins, so `self.mean = self.total / self.count` works too. Whatever needs the real value, such
as `len(history)`, raises. A stand-in is no subclass of `int` or `list`, since C code reads those
unseen.
"""

from __future__ import annotations

import enum
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch

from bcgc_mpi.state.tape import Origin, Tape
from bcgc_mpi.state.values import is_singleton

# These keep their arguments, where the other methods only take their values.
_KEEPING = frozenset({"append", "appendleft", "add", "insert", "setdefault"})
_WRITING = _KEEPING | {"extend", "update", "discard", "clear", "fill"}
# A hook such as `lambda layer, inputs, out: kept.append(out)` must return None.
_GIVING_NONE = frozenset({"append", "extend"})
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "pow", "or", "and")
# torch's functions that write to none of their arguments.
_PURE = frozenset({"add", "sub", "mul", "div", "cat", "maximum", "minimum"})


class Powers(enum.IntEnum):
    """What a pass may do with a stand-in. Each allows what those before it do."""

    NONE = 0
    #: Compute with it, to store the result.
    ARITHMETIC = 1
    #: Also change it, as `append`, `add_` and `+=` do.
    WRITING = 2
    #: Also change its items, as `counts[label] += 1` does.
    ITEMS = 3
    #: Call any of its methods, as a logger's.
    ANY_CALL = 4


class Facts(NamedTuple):
    """All that a stand-in knows."""

    tape: Tape
    origin: Origin
    powers: Powers
    #: Where rank 0 finds the real value: an `Origin`, or the number of the note that gives it.
    source: Origin | int
    #: It is the result of arithmetic, whose type no pass has reason to ask for.
    computed: bool = False


def facts_of(stand_in: StandIn) -> Facts:
    """Return what the stand-in knows, without that counting as a use."""
    return object.__getattribute__(stand_in, "facts")


def _derived(
    stand_in: StandIn, needs: Powers, function: Callable[..., Any], /, *arguments: Any, **named: Any
) -> StandIn:
    """Note a call that involves the stand-in, and return a stand-in for its result."""
    facts = facts_of(stand_in)
    if facts.powers < needs or not facts.tape.running:
        facts.tape.refuse(facts.origin)
    source = facts.tape.note(function, *arguments, **named)
    computed = function not in (operator.getitem, getattr)
    powers = Powers.ANY_CALL if needs is Powers.ANY_CALL else Powers.ITEMS
    return StandIn(Facts(facts.tape, facts.origin, powers, source, computed))


def _as_it_is_now(value: Any) -> Any:
    """The pass may change a value between the call and the end, when the tape is pickled."""
    kind = type(value)
    if issubclass(kind, torch.Tensor):
        return value.detach().clone()
    if kind in (np.ndarray, list, dict, set):
        return value.copy()
    return list(value) if kind is not StandIn and issubclass(kind, Iterator) else value


def call_method(receiver: Any, name: str, /, *arguments: Any, **keywords: Any) -> Any:
    """Call a method by its name. Unlike a bound method, this function can be pickled."""
    return getattr(receiver, name)(*arguments, **keywords)


def _method(stand_in: StandIn, name: str, needs: Powers) -> Callable[..., Any]:
    def noting(*arguments: Any, **keywords: Any) -> Any:
        facts = facts_of(stand_in)
        if name in ("get", "setdefault") and is_singleton((*arguments, None, None)[1]):
            facts.tape.refuse(facts.origin)
        if name not in _KEEPING:
            arguments = tuple(map(_as_it_is_now, arguments))
        if name in ("clear", "update"):
            facts.tape.stored.clear()
        result = _derived(stand_in, needs, call_method, stand_in, name, *arguments, **keywords)
        return None if name in _GIVING_NONE else result

    return noting


class StandIn:
    """Takes the place of one of rank 0's objects. See the module's description."""

    __slots__ = ("__weakref__", "facts")
    __array_ufunc__ = None  # NumPy then leaves `array + stand_in` to the stand-in.

    def __init__(self, facts: Facts) -> None:
        object.__setattr__(self, "facts", facts)

    def __getattribute__(self, name: str) -> Any:
        facts = facts_of(self)
        if name == "__class__" and (facts.computed or not facts.tape.running):
            return StandIn
        if name in ("__torch_function__", "__array_ufunc__"):
            return object.__getattribute__(self, name)
        if name.startswith("__") and not facts.tape.running:
            raise AttributeError(name)
        if facts.powers is Powers.ANY_CALL and not name.startswith("__"):
            attribute = _derived(self, Powers.ANY_CALL, getattr, self, name)
            facts.tape.loose[facts_of(attribute).source] = facts.origin
            return attribute
        in_place = name.endswith("_") and not name.startswith("_")
        if name in _WRITING or name == "get" or in_place:
            return _method(self, name, Powers.WRITING)
        if name == "data":
            return _derived(self, Powers.ITEMS, getattr, self, name)
        facts.tape.refuse(facts.origin)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        arguments = tuple(map(_as_it_is_now, arguments))
        return _derived(self, Powers.ANY_CALL, operator.call, self, *arguments, **keywords)

    def __getitem__(self, key: Any) -> Any:
        facts = facts_of(self)
        if type(key) in (str, int) and (facts.source, key) in facts.tape.stored:
            return facts.tape.stored[facts.source, key]
        return _derived(self, Powers.ITEMS, operator.getitem, self, _as_it_is_now(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        facts = facts_of(self)
        if is_singleton(value):
            facts.tape.refuse(facts.origin)
        kept = value if type(value) in (list, dict, set) else _as_it_is_now(value)
        _derived(self, Powers.WRITING, operator.setitem, self, _as_it_is_now(key), kept)
        if type(key) in (str, int) and facts.powers is Powers.WRITING:  # A tensor would convert it.
            facts.tape.stored[facts.source, key] = value

    def __hash__(self) -> int:
        facts = facts_of(self)
        if facts.tape.running:
            facts.tape.refuse(facts.origin)
        return id(self)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        given = [*arguments, *(keywords or {}).values()]
        flat = (
            entry for part in given for entry in (part if type(part) in (list, tuple) else [part])
        )
        stand_in = next(entry for entry in flat if type(entry) is StandIn)
        if getattr(function, "__name__", "") not in _PURE or "out" in (keywords or {}):
            facts_of(stand_in).tape.refuse(facts_of(stand_in).origin)
        arguments = map(_as_it_is_now, arguments)
        return _derived(stand_in, Powers.ARITHMETIC, function, *arguments, **keywords or {})


def _refusing(self: StandIn, *_: Any, **__: Any) -> NoReturn:
    facts_of(self).tape.refuse(facts_of(self).origin)


def _operation(function: Any, needs: Powers, reflected: bool = False) -> Callable[..., Any]:
    def operate(self: StandIn, other: Any) -> StandIn:
        operands = (self, _as_it_is_now(other))
        return _derived(self, needs, function, *(operands[::-1] if reflected else operands))

    return operate


for _name in _ARITHMETIC:
    _pure = getattr(operator, f"__{_name}__")
    setattr(StandIn, f"__{_name}__", _operation(_pure, Powers.ARITHMETIC))
    setattr(StandIn, f"__r{_name}__", _operation(_pure, Powers.ARITHMETIC, reflected=True))
    setattr(StandIn, f"__i{_name}__", _operation(getattr(operator, f"i{_name}"), Powers.WRITING))

# Python looks these up on the class. Without them, a use would get an answer, or a `TypeError`
# that the user's code might catch.
_USES = (
    "bool int float index complex len iter next reversed contains repr str format eq ne lt le gt "
    "ge neg abs invert round mod rmod matmul rmatmul enter setattr delattr delitem array fspath"
)
for _name in _USES.split():
    setattr(StandIn, f"__{_name}__", _refusing)
