"""The tape of a pass: the calls that it leaves for rank 0, and what it was stopped from doing.

A pass is stopped before it opens a file to write, since it may be repeated, or not count.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
import traceback
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, NoReturn, TypeAlias

#: What a stand-in is for: a node's key and one of its slots, or None for its object. Or a name.
Origin: TypeAlias = tuple[int, int | None] | str

# These write caches of compiled code, whenever a pass first needs it.
_COMPILERS = (
    "importlib",
    "_frozen_importlib",
    "torch._dynamo",
    "torch._inductor",
    "triton",
    "numba",
)


class NeedsRealValue(RuntimeError):
    """A pass has used a stand-in in a way that needs rank 0's object."""


class Note(NamedTuple):
    """One call that rank 0 is to make."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


class Tape:
    """Collects the notes of the pass that is running."""

    def __init__(self) -> None:
        self.running = False
        self.begin()

    def begin(self) -> None:
        """Forget the earlier pass."""
        self.notes: list[Note] = []
        #: The stand-ins that the pass has needed the real value of.
        self.used: set[Origin] = set()
        #: The items that the pass has stored in stand-ins, which it may read back.
        self.stored: dict[tuple[Any, Hashable], Any] = {}
        #: By their sources, attributes that were looked up and not used, as `hasattr` leaves them.
        self.loose: dict[Any, Origin] = {}

    def note(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> int:
        """Note a call, and return its number."""
        self.notes.append(Note(function, arguments, keywords))
        return len(self.notes) - 1

    def refuse(self, origin: Origin) -> NoReturn:
        """Stop the pass. It counts as stopped even if its code catches the exception."""
        self.used.add(origin)
        raise NeedsRealValue("This value is on rank 0 alone, so rank 0 will compute the step.")


class _Running(NamedTuple):
    tape: Tape
    process: int
    #: The threads that were there before it, and so are no part of it.
    others: set[int | None]


_running: list[_Running] = []


@contextlib.contextmanager
def files_refused(tape: Tape) -> Iterator[None]:
    """Meanwhile, opening a file to write stops the pass, as the use of a stand-in does."""
    _install_hook()
    others = {thread.ident for thread in threading.enumerate()} - {threading.get_ident()}
    _running.append(entry := _Running(tape, os.getpid(), others))
    try:
        yield
    finally:
        _running.remove(entry)


@functools.cache
def _install_hook() -> None:
    sys.addaudithook(_audit)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _running:
        return
    path, _, flags = arguments
    if isinstance(path, int) or path == os.devnull or not flags & (os.O_WRONLY | os.O_RDWR):
        return
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    if any(str(caller).startswith(_COMPILERS) for caller in callers):
        return
    for tape, process, others in _running:
        if process == os.getpid() and threading.get_ident() not in others:
            tape.refuse(f"writes to the file {os.fsdecode(path)}")
