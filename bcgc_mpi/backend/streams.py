"""A second stream of work on a device, for copies that run beside the passes' kernels."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import torch

from bcgc_mpi.backend.devices import make_current


class Mark(Protocol):
    """A place in a stream of work. torch calls it an event."""

    def query(self) -> bool:
        """Return whether the device has come that far."""

    def synchronize(self) -> None:
        """Wait until it has."""


def mark(device: torch.device) -> Mark:
    """Return the end of all that this thread has queued on the device so far."""
    event = torch.get_device_module(device).Event()
    event.record()
    return event


class Streams:
    """The stream that the passes run on, and one beside it. Any thread may use them.

    A back end with a single stream, such as Apple's, does all in the order in which it is queued.
    """

    def __init__(self, device: torch.device) -> None:
        """Make it on the thread that runs the passes."""
        self._device = device
        self._module: Any = torch.get_device_module(device)
        several = hasattr(self._module, "Stream")
        self._main = self._module.current_stream(device) if several else None
        self._side = _side_stream(device) if several else None

    @contextlib.contextmanager
    def with_passes(self) -> Iterator[None]:
        """What is queued inside follows all that is queued on either stream."""
        with self._on(self._main):
            if self._main is not None:
                self._main.wait_stream(self._side)
            yield

    @contextlib.contextmanager
    def beside_passes(self, after: Iterable[Mark]) -> Iterator[None]:
        """What is queued inside waits only for these marks, and for its own stream."""
        with self._on(self._side):
            if self._side is not None:
                for event in after:
                    self._side.wait_event(event)
            yield

    def _on(self, stream: Any) -> contextlib.AbstractContextManager[None]:
        make_current(self._device)  # Each thread begins on the first device.
        return contextlib.nullcontext() if stream is None else self._module.stream(stream)


@functools.cache
def _side_stream(device: torch.device) -> Any:
    """There is only one, since torch keeps freed memory for each stream apart."""
    return torch.get_device_module(device).Stream(device)
