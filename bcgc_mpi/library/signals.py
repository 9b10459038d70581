"""Signals during a session: a step is interrupted only where that is safe, and workers carry on."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from bcgc_mpi.cluster.job import Job

# The signals that scripts and frameworks set handlers for.
_HANDLED = (
    *(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGALRM),
    *(signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGVTALRM),
)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def signals_deferred() -> Iterator[Callable[[], None]]:
    """Hold back Python's signal handlers, and yield a function that runs those that are due.

    A handler may raise between any two bytecodes, as Ctrl-C's does. In the runtime that could
    leave half a message sent, or a request not counted. Any that are still due run at the end.
    """
    handlers: dict[int, Any] = {}
    due: dict[int, FrameType | None] = {}

    def note(number: int, frame: FrameType | None) -> None:
        if deferring:
            due[number] = frame
        else:  # An exception has cut the restoring short.
            signal.signal(number, handlers[number])
            handlers[number](number, frame)

    def deliver() -> None:
        while due:
            number = next(iter(due))
            handlers[number](number, due.pop(number))

    deferring = False
    try:
        for number in _HANDLED if _on_main_thread() else ():
            if callable(handler := signal.getsignal(number)):
                handlers[number] = handler
                signal.signal(number, note)
        deferring = True
        yield deliver
    finally:
        deferring = False
        for handled, handler in handlers.items():
            if signal.getsignal(handled) is note:  # Or a handler has set another.
                signal.signal(handled, handler)
        deliver()


@contextlib.contextmanager
def signals_of_a_worker(job: Job) -> Iterator[None]:
    """Ignore Ctrl-C and SIGTERM, since rank 0 may want its workers while it winds up.

    On a guest they are no news of the job, but a notice to leave it.
    """
    worker = os.getpid()

    def heed(number: int, _: object) -> None:
        job.leaving = job.is_guest
        if os.getpid() != worker and number == signal.SIGTERM:  # A forked loader is to end.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    with contextlib.ExitStack() as restoring:
        for number in (signal.SIGINT, signal.SIGTERM) if _on_main_thread() else ():
            before = signal.signal(number, heed)
            restoring.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        yield
