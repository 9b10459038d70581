"""Keeps `torch.compile` from compiling a model anew for each size of pass."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

# A pass of an odd size may compile once such passes have taken this many times as long as
# compiling does, and then only so often. The first gives code for any size, unless the user has
# asked for static shapes.
_PAYBACK = 4
_MOST_COMPILES = 2
# Compiling is taken to cost at least this. A quicker one has only found its shape in the cache.
_ASSUMED_SECONDS = 15.0


def _dynamo() -> Any:
    """Nothing is compiled unless it is loaded, and loading it takes seconds."""
    return sys.modules.get("torch._dynamo")


def stance(name: str) -> contextlib.AbstractContextManager[Any]:
    return torch.compiler.set_stance(name) if _dynamo() else contextlib.nullcontext()


def has_compiled() -> bool:
    """Return whether this process has compiled anything so far, by the compiler's own report."""
    return bool(_dynamo() and _dynamo().utils.compile_times("csv")[0])


def has_compiled_modules(model: torch.nn.Module) -> bool:
    """Return whether `torch.compile` has been applied to the model or a part of it."""
    return any(
        "_orig_mod" in module._modules or getattr(module, "_compiled_call_impl", None)
        for module in model.modules()
    )


class Compiles:
    """Notices when a pass compiles, and runs passes of odd sizes eagerly until that pays."""

    def __init__(self, on_start: Callable[[], None]) -> None:
        """Make this only once the compiler is loaded."""
        self._on_start = on_start
        self._handler = _dynamo().callback_handler
        _dynamo().on_compile_start(self._started)
        #: The latest pass has compiled, so its time says nothing about the worker.
        self.happened = False
        self._odd_seconds = 0.0
        self._odd_compiles = 0
        self._cost = _ASSUMED_SECONDS

    def _started(self, *_: Any) -> None:
        self.happened = True
        self._on_start()

    @contextlib.contextmanager
    def during_pass(self, usual_size: bool) -> Iterator[None]:
        self.happened = False
        started = time.monotonic()
        worthwhile = self._odd_seconds > _PAYBACK * self._cost
        free = usual_size or (worthwhile and self._odd_compiles < _MOST_COMPILES)
        with contextlib.nullcontext() if free else stance("eager_on_recompile"):
            yield
        if self.happened:
            self._cost = max(time.monotonic() - started, _ASSUMED_SECONDS)
            self._odd_compiles += not usual_size
        elif not usual_size:
            self._odd_seconds += time.monotonic() - started

    def close(self) -> None:
        if self._started in self._handler.start_callbacks:
            self._handler.remove_start_callback(self._started)
