"""Stops a pass before it opens a file to write. A worker's pass may be repeated, or not count."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

from bcgc_mpi.state.stand_ins import Tape

# These write caches of compiled code, whenever a pass first needs it.
_COMPILERS = (
    "importlib",
    "_frozen_importlib",
    "torch._dynamo",
    "torch._inductor",
    "triton",
    "numba",
)


class _Pass(NamedTuple):
    tape: Tape
    process: int
    #: The threads that were there before it, and so are no part of it.
    others: set[int | None]


_running: list[_Pass] = []


@contextlib.contextmanager
def files_refused(tape: Tape) -> Iterator[None]:
    """Meanwhile, opening a file to write stops the pass, as the use of a stand-in does."""
    _install_hook()
    others = {thread.ident for thread in threading.enumerate()} - {threading.get_ident()}
    _running.append(entry := _Pass(tape, os.getpid(), others))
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
