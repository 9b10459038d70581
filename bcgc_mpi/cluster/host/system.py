"""The clock and the host of a real process."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor

from bcgc_mpi.cluster.host import environment
from bcgc_mpi.cluster.host.background import PollingThread
from bcgc_mpi.cluster.host.environment import launched
from bcgc_mpi.cluster.transport.interface import Machine, Poll
from bcgc_mpi.native import keep_heap


class SystemClock:
    """The `Clock` of a real process."""

    now = staticmethod(time.monotonic)
    cpu_seconds = staticmethod(time.thread_time)
    sleep = staticmethod(time.sleep)


class SystemHost:
    """The `Host` of a real process."""

    def machine(self) -> Machine:
        return Machine(**environment.machine())

    def busy_seconds(self) -> float:
        return environment.busy_seconds()

    def background(self, poll: Poll) -> PollingThread:
        return PollingThread(poll)

    def executor(self) -> Executor:
        return ThreadPoolExecutor(1, "planner")

    @contextlib.contextmanager
    def in_session(self) -> Iterator[None]:
        keep_heap()
        with environment.priority_restored() if launched()[1] else contextlib.nullcontext():
            yield

    def give_way(self, niceness: int) -> None:
        environment.give_way(niceness)
