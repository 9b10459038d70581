"""A worker's session: it greets the master, serves it, and leaves the process as it was."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable
from typing import Any

import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.backend.randomness import borrowed
from bcgc_mpi.backend.threads import chosen_threads, threads_restored
from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.layout import signature
from bcgc_mpi.gradients.objective import Objective, lone_samples_allowed, without_gradient_hooks
from bcgc_mpi.mirroring.mirror import frozen_mark
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.protocol import MASTER, Hello, Left
from bcgc_mpi.runtime.transport import environment, shared_files
from bcgc_mpi.runtime.worker.connection import Connection
from bcgc_mpi.runtime.worker.loop import Worker
from bcgc_mpi.runtime.worker.passes import Passes
from bcgc_mpi.samples.contents import contents
from bcgc_mpi.samples.datasets import WholeData
from bcgc_mpi.version import __version__


def serve(job: Job, build: Callable[[], Objective], datasets: dict[str, Any]) -> None:
    """Work for the master until it leaves the session. `datasets` are by name."""
    channel, master = job.channel, Connection(job)
    hello = {"version": __version__, **environment.machine()}
    near, written = channel.world.wake_ups.reaches(MASTER), ""
    hello["token"] = shared_files.address(shared_files.token()) if near else ""
    try:
        objective = build()
        data = {name: WholeData(dataset) for name, dataset in datasets.items()}
        hello |= {
            "model": signature(objective.whole),
            "contents": {name: contents(own) for name, own in data.items()},
            "samples": {name: own.ring.size for name, own in data.items()},
            "frozen": frozen_mark(objective.whole),
            "threads": chosen_threads(),
            "threaded": channel.world.threads_allowed,
            "accelerators": devices.accelerators(),
            "device": str(objective.device),
            "kernels": devices.hardware(torch.device("cpu")),
        }
    except InputError as error:  # The master says it, once.
        hello["error"] = str(error)
    environment.keep_heap()
    job.serving = True
    master.send(Hello(job.sessions, json.dumps(hello)))
    try:
        if "error" in hello:
            master.wait(lambda: False, droppable=False)
        else:
            with (
                environment.scheduling_restored(),
                threads_restored(),
                borrowed(),
                lone_samples_allowed(objective.whole),
                without_gradient_hooks(objective.whole),
                contextlib.closing(Passes(master, objective, data)) as passes,
            ):
                Worker(master, passes).serve()
                written = passes.written(last=True)
    finally:
        job.serving = False
    if master.closing:
        raise SystemExit(0)
    master.send(Left(job.sessions, job=False, written=written))
