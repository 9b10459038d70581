"""What the loss reads besides its arguments. No worker sees rank 0 change any of it."""

from __future__ import annotations

import collections
import contextlib
import functools
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

from bcgc_mpi.mirroring.watching import Watcher, name_of
from bcgc_mpi.runtime.master.model import SharedModel

# Looking takes at most this share of the time, or else so many seconds in each step.
_BUDGET, _NEGLIGIBLE = 0.005, 0.003
_ROOT = "loss"


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _readers(function: Any, found: dict[str, Callable[[], Any]], seen: set[int]) -> None:
    """For each variable that the function or its own module's helpers use, a way to read it."""
    if id(function) in seen:
        return
    seen.add(id(function))
    if isinstance(function, functools.partial):
        found["a partial's arguments"] = lambda: function.args
        found["a partial's keywords"] = lambda: function.keywords
        _readers(function.func, found, seen)
    elif not isinstance(function, types.FunctionType):
        owner = getattr(function, "__self__", function)
        found[type(owner).__name__] = lambda: owner
        if isinstance(function, types.MethodType):
            _readers(function.__func__, found, seen)
    elif not function.__module__.startswith(("torch.", "bcgc_mpi.")):
        code, space = function.__code__, function.__globals__
        own: dict[str, Callable[[], Any]] = {
            name: functools.partial(space.get, name) for name in _names(code) if name in space
        }
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            own[name] = functools.partial(_contents, cell)
        found |= own
        for value in (read() for read in own.values()):
            if isinstance(value, types.FunctionType) and value.__globals__ is space:
                _readers(value, found, seen)


def _contents(cell: types.CellType) -> Any:
    with contextlib.suppress(ValueError):  # It is not bound yet.
        return cell.cell_contents


class Closure:
    def __init__(self, model: SharedModel) -> None:
        self._model, objective = model, model.objective
        self._modules = list(objective.whole.modules())
        self._readers: dict[str, Callable[[], Any]] = {"the modules' hooks": self._hooks}
        functions = [objective.loss_fn, objective.collate_fn, type(objective.model).forward]
        for function in filter(None, [*functions, type(model.data.dataset).__getitem__]):
            _readers(function, self._readers, set())
        self._values: dict[str, Any] = {}
        self.watcher = Watcher({_ROOT: self._values}, sampled=[_ROOT])
        followed = [*self._modules, *objective.whole.parameters(), *objective.whole.buffers()]
        self.watcher.ignore([*followed, *objective.objects, model.data.dataset])
        #: How often each has changed.
        self.changes: collections.Counter[str] = collections.Counter()
        #: Something has changed since the last check.
        self.unchecked = False
        self._next = 0.0
        self.overlook()

    def _hooks(self) -> int:
        kinds = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
        return sum(len(vars(module)[kind]) for module in self._modules for kind in kinds)

    def overlook(self) -> set[str]:
        """Take things as they are now. Returns the names of those that have changed."""
        self._values |= {name: read() for name, read in self._readers.items()}
        changed = {path[1:3] for path in self.watcher.scan()}
        # An object's attributes count singly: a scaler's scale changes less often than its step.
        plain = {path for path in changed if isinstance(self._values[path[0]], dict | list)}
        return {name_of(path[:1] if path in plain else path) for path in changed}

    def look(self, now: bool) -> bool:
        """Whether to check. Changes that keep proving harmless call for that ever less often.

        Unless `now`, it may put off looking.
        """
        started, cpu, unsent = time.monotonic(), time.thread_time(), self._model.mirror.unsent
        names = set(map(name_of, unsent))
        unsent.clear()
        if now or started > self._next:
            names |= self.overlook()
            took = time.thread_time() - cpu
            self._next = started + took / _BUDGET if took > _NEGLIGIBLE else 0.0
        self.changes.update(names)
        self.unchecked |= bool(names)
        return any(self.changes[name].bit_count() == 1 for name in names)
