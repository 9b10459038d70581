"""A worker's session: it greets the master, serves it, and leaves the process as it was."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.backend.randomness import borrowed
from bcgc_mpi.backend.threads import chosen_threads, threads_restored
from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.layout import signature
from bcgc_mpi.gradients.objective import Objective, without_gradient_hooks
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.payloads import Greeting
from bcgc_mpi.runtime.protocol import MASTER, Hello, Left
from bcgc_mpi.runtime.transport import shared_files
from bcgc_mpi.runtime.transport.interface import Transport
from bcgc_mpi.runtime.worker.connection import Connection
from bcgc_mpi.runtime.worker.loop import Worker
from bcgc_mpi.runtime.worker.passes import Passes
from bcgc_mpi.samples.contents import described
from bcgc_mpi.samples.datasets import WholeData
from bcgc_mpi.state.copy import Copy
from bcgc_mpi.version import __version__


def serve(job: Job, build: Callable[[], Objective], datasets: dict[str, Any]) -> None:
    """Work for the master until it leaves the session. `datasets` are by name."""
    transport = job.transport
    greeting = Greeting(transport.machine(), __version__)
    digests = b""
    try:
        objective = build()
        data = {name: WholeData(dataset) for name, dataset in datasets.items()}
        _describe(greeting, transport, objective, data)
        state = Copy(objective.reach(data))
        digests = state.digests
    except InputError as error:  # The master says it, once.
        greeting.error = str(error)
    with contextlib.closing(Connection(job)) as master:
        job.serving = True
        try:
            master.send(Hello(job.sessions, greeting.to_json(), digests))
            if greeting.error:
                master.wait(lambda: False, droppable=False)
            else:
                _work(master, objective, data, state)
        finally:
            job.serving = False
    if master.closing:
        raise SystemExit(0)
    master.send(Left(job.sessions, job=False))


def _describe(
    greeting: Greeting, transport: Transport, objective: Objective, data: dict[str, WholeData]
) -> None:
    if transport.is_near(MASTER):
        greeting.memory_token = shared_files.address(shared_files.token())
    greeting.model = signature(objective.whole)
    greeting.samples = {name: own.ring.size for name, own in data.items()}
    greeting.contents = described(data, objective.frozen)
    greeting.threads = chosen_threads()
    greeting.threaded = transport.threads_allowed
    greeting.accelerators = devices.accelerators()
    greeting.device = str(objective.device)
    greeting.kernels = devices.hardware(torch.device("cpu"))


def _work(
    master: Connection, objective: Objective, data: dict[str, WholeData], state: Copy
) -> None:
    objective.watched_by(state.watch.tape)
    with (
        master.transport.in_session(),
        threads_restored(),
        borrowed(),
        without_gradient_hooks(objective.whole),
        contextlib.closing(state),
        contextlib.closing(Passes(master, objective, data, state)) as passes,
    ):
        Worker(master, passes).serve()
