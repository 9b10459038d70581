"""The nodes of the user's code: functions, classes, modules, and the variables that they use."""

from __future__ import annotations

import dis
import functools
import hashlib
import importlib
import importlib.util
import marshal
import pickle
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

from bcgc_mpi.state.node import Node, Own, Recipe
from bcgc_mpi.state.values import MISSING

_ON_GLOBALS = ("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME")
# Through these, a function can get at any global.
_REFLECTION = frozenset({"globals", "eval", "exec"})


class Variable(Node):
    """One name in a module's globals, or in another dict. Its `value` is that dict."""

    named = takes_stand_ins = is_code = True

    def __init__(self, namespace: dict[str, Any], variable: str) -> None:
        super().__init__(namespace)
        self.variable = self.name = variable

    @property
    def identity(self) -> object:
        return id(self.value), self.variable

    @property
    def signature(self) -> str:
        return f"{self.value.get('__name__')}.{self.variable}"

    def read(self) -> list[Any]:
        return [self.value.get(self.variable, MISSING)]

    def write(self, parts: list[Any]) -> None:
        if parts[0] is MISSING:
            self.value.pop(self.variable, None)
        else:
            self.value[self.variable] = parts[0]

    def name_of(self, slot: int) -> str:
        return self.name

    def recipe(self) -> Recipe:
        return _variable, (_module_of(self.value), self.variable)


def _module_of(namespace: dict[str, Any]) -> str:
    name = namespace.get("__name__", "")
    if getattr(sys.modules.get(name), "__dict__", None) is not namespace:
        raise pickle.PicklingError(f"The module {name} cannot be imported")
    return str(name)


def _variable(module: str, name: str) -> Variable:
    return Variable(vars(importlib.import_module(module)), name)


class Cell(Node):
    """A variable of an enclosing function."""

    named = takes_stand_ins = is_code = True

    def read(self) -> list[Any]:
        try:
            return [self.value.cell_contents]
        except ValueError:
            return [MISSING]

    def write(self, parts: list[Any]) -> None:
        self.value.cell_contents = parts[0]
        if parts[0] is MISSING:
            del self.value.cell_contents

    def name_of(self, slot: int) -> str:
        return self.name

    def recipe(self) -> Recipe:
        return _cell, ()


def _cell() -> Any:
    return types.CellType()


class Function(Node):
    """A function of the user's, or a library's closure. Only the user's lead to their globals."""

    named = is_code = True
    stage = 1
    _FIELDS = ("__dict__", "__defaults__", "__kwdefaults__")

    def __init__(self, function: Any, is_users: bool) -> None:
        super().__init__(function)
        self._is_users = is_users

    @property
    def signature(self) -> str:
        code = self.value.__code__
        # A worker whose copy of the script differs then gets rank 0's function.
        edition = _edition_of(code) if self._is_users else ""
        return f"{code.co_qualname} {code.co_firstlineno} {code.co_freevars} {edition}"

    def read(self) -> list[Any]:
        function = self.value
        return [
            function.__dict__,
            function.__defaults__,
            function.__kwdefaults__,
            *(function.__closure__ or ()),
        ]

    def write(self, parts: list[Any]) -> None:
        for field, part in zip(self._FIELDS, parts, strict=False):
            setattr(self.value, field, part)

    def label(self, slot: int) -> Any:
        return (*self._FIELDS, *self.value.__code__.co_freevars)[slot]

    def name_of(self, slot: int) -> str:
        if slot >= len(self._FIELDS):
            return str(self.label(slot))
        return self.value.__name__ + f".{self.label(slot)}" * bool(slot)

    def links(self) -> Iterator[Any]:
        if not self._is_users:
            return
        namespace = self.value.__globals__
        names, imports = _used_by(self.value.__code__)
        for name in _public(namespace) if _REFLECTION.intersection(names) else names:
            yield Variable(namespace, name)
        yield from (sys.modules[name] for name in imports if name in sys.modules)

    def recipe(self) -> Recipe:
        function = self.value
        code = importlib.util.MAGIC_NUMBER + marshal.dumps(function.__code__)
        return _function, (code, _module_of(function.__globals__), function.__closure__)


def _function(code: bytes, module: str, closure: Any) -> Any:
    if not code.startswith(magic := importlib.util.MAGIC_NUMBER):
        raise pickle.UnpicklingError("Rank 0 runs another release of Python")
    namespace = vars(importlib.import_module(module))
    return types.FunctionType(marshal.loads(code[len(magic) :]), namespace, closure=closure)


@functools.cache
def _used_by(code: types.CodeType) -> tuple[list[str], list[str]]:
    """Return the globals that some code uses and the modules that it imports, inner code too.

    `co_names` would not do, since it also has attributes: `outputs.loss` would lead to the script's
    `loss`, which changes in every step. The source would not do either, since a notebook has none.
    """
    instructions = list(dis.get_instructions(code))
    names = {
        instruction.argval for instruction in instructions if instruction.opname in _ON_GLOBALS
    }
    imports = {
        instruction.argval for instruction in instructions if instruction.opname == "IMPORT_NAME"
    }
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_names, inner_imports = _used_by(constant)
            names.update(inner_names)
            imports.update(inner_imports)
    return sorted(names), sorted(imports)


@functools.cache
def _edition_of(code: types.CodeType) -> str:
    """Return a hash of what the code does, which is the same wherever its file lies."""
    constants = [
        _edition_of(constant)
        if isinstance(constant, types.CodeType)
        else repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)
        for constant in code.co_consts
    ]
    return hashlib.sha256(repr((code.co_code, code.co_names, constants)).encode()).hexdigest()


def _public(namespace: Iterable[str]) -> list[str]:
    return sorted(name for name in namespace if not name.startswith("__"))


class Wrapper(Own):
    """What `torch.compile` has made of a function. It leads to that function."""

    is_code = True

    def links(self) -> Iterable[Any]:
        return [vars(self.value).get("__wrapped__")]


class Imported(Node):
    """A library's class, function or module, which every rank can import."""

    is_code = True

    @property
    def signature(self) -> str:
        if issubclass(type(self.value), types.ModuleType):
            return str(self.value.__name__)
        return f"{self.value.__module__} {self.value.__qualname__}"

    def recipe(self) -> Recipe:
        if issubclass(type(self.value), types.ModuleType):
            return importlib.import_module, (self.value.__name__,)
        return super().recipe()


class Module(Imported):
    """A module of the user's. Its one slot has its number of globals, so that new ones show."""

    def read(self) -> list[Any]:
        return [len(_public(vars(self.value)))]

    def links(self) -> Iterable[Any]:
        return [Variable(vars(self.value), name) for name in _public(vars(self.value))]


class Class(Imported):
    """A class of the user's. The names and the values of its attributes take turns in its slots."""

    named = takes_stand_ins = True

    def _attributes(self) -> dict[str, Any]:
        return {
            name: member
            for name, member in vars(self.value).items()
            if type(member) is types.FunctionType
            or not (name.startswith(("__", "_abc_")) or type(member) is types.MemberDescriptorType)
        }

    def read(self) -> list[Any]:
        return [part for entry in sorted(self._attributes().items()) for part in entry]

    def write(self, parts: list[Any]) -> None:
        now = self._attributes()
        wanted = dict(zip(parts[::2], parts[1::2], strict=True))
        for name in now.keys() - wanted.keys():
            type.__delattr__(self.value, name)
        for name, member in wanted.items():
            if now.get(name, MISSING) is not member:
                type.__setattr__(self.value, name, member)

    def label(self, slot: int) -> Any:
        return self.parts[slot - slot % 2]

    def name_of(self, slot: int) -> str:
        return f"{self.value.__name__}.{self.label(slot)}"

    def bindings(self) -> Iterable[int]:
        return range(1, len(self.parts), 2)

    def links(self) -> Iterable[Any]:
        return self.value.__bases__
