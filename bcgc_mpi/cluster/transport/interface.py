"""All that the master and the workers know of the world: a transport, a clock and a host.

`mpi/` and `host/` have the real ones. The tests' simulated ones run a whole cluster in one process.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol


class Clock(Protocol):
    """The source of time. Nothing in the protocol reads the system's clock itself."""

    def now(self) -> float:
        """Return seconds since some fixed moment. They never go back."""

    def cpu_seconds(self) -> float:
        """Return the processor time that the calling thread has used so far."""

    def sleep(self, seconds: float, /) -> None:
        """Do nothing for so long, whatever arrives in the meantime."""


@dataclass(frozen=True)
class Machine:
    """Where a rank runs."""

    host: str
    #: The same for all containers on one computer, whatever their host names are.
    machine: str
    #: The network namespace. Each has links of its own.
    network: str
    cpu: str
    #: The numbers of the cores that the rank may use.
    cores: list[int]
    #: How many cores' worth of time it may use, and the same without hardware threads.
    core_count: int
    whole_cores: int

    @property
    def link(self) -> tuple[str, str]:
        """The same for all ranks whose messages to other hosts take one link."""
        return self.machine, self.network

    def as_record(self, threads: int | None) -> dict[str, Any]:
        """Return what a run folder keeps of a rank that computes here with so many threads."""
        return {
            "host": self.host,
            "cpu": self.cpu,
            "core_count": self.core_count,
            "threads": threads,
        }


class Resources(NamedTuple):
    """What the master tells a worker to compute on."""

    device: str | None
    threads: int
    #: The master's niceness, if the two compete for cores while slowdowns are injected.
    give_way_to: int | None


#: Looks for news once. Returns the seconds until the next look, or None if no more are needed.
Poll = Callable[[], float | None]


class Background(Protocol):
    """Calls a `Poll` again and again while the rank's own thread is busy with a pass."""

    def start(self, delay: float) -> None:
        """Begin to poll after so many seconds."""

    def stop(self) -> None:
        """Wait for a poll that is under way, and make no more. Raise what a poll has raised."""

    def close(self) -> None:
        """End for good."""


class Transport(Protocol):
    """Nonblocking messages between the ranks of a job.

    Messages with one tag from one rank to another arrive in the order in which they were sent.
    """

    rank: int
    #: How many ranks were launched together. Any higher rank is a guest's.
    size: int
    #: On a master that takes guests: the ranks of all who have ever come, rising.
    guests: list[int] | None
    #: Whether a second thread may call it. Without that, nothing moves during a pass.
    threads_allowed: bool
    #: Whether every message comes with a wake-up, so that `wait` may sleep for long.
    always_woken: bool

    @property
    def dead(self) -> set[int]:
        """The ranks that are known to have died."""

    def send(self, buffer: Any, rank: int, tag: int) -> Any:
        """Start to send the bytes, and return a request for `finished`."""

    def receive(self, buffer: Any, rank: int, tag: int) -> Any:
        """Start to receive into the bytes, and return a request for `finished`."""

    def finished(self, request: Any) -> bool | None:
        """Return whether the request has completed, or None if the other rank has died."""

    def take(self, buffer: Any, tag: int) -> int | None:
        """Receive a short message if one is waiting, and return its sender."""

    def waiting(self, tag: int) -> bool:
        """Return whether `take` may find a message with this tag."""

    def wake(self, rank: int) -> None:
        """End that rank's present or next `wait`, if it is near enough for that."""

    def wait(self, seconds: float) -> bool:
        """Sleep so long at most. Return True if another rank has woken this one."""

    def is_near(self, rank: int) -> bool:
        """Return whether that rank is on this host, so that the two may share memory."""


class Host(Protocol):
    """The machine that a rank runs on: its cores, its priorities and its threads."""

    def machine(self) -> Machine:
        """Describe where this rank runs."""

    def busy_seconds(self) -> float:
        """Return for how long this rank's cores have been busy so far, on average."""

    def background(self, poll: Poll) -> Background:
        """Return a way to keep messages moving during passes."""

    def executor(self) -> Executor:
        """Return a place for long computations that no step should wait for."""

    def in_session(self) -> contextlib.AbstractContextManager[None]:
        """Prepare the process for a session, and afterwards undo what `give_way` has done."""

    def give_way(self, niceness: int) -> None:
        """Let a process of that niceness go first."""
