"""What the master pickles for a worker: its part in a plan, and each step's inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bcgc_mpi.gradients.layout import Spec
from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.gradients.task import Task
from bcgc_mpi.samples.datasets import Shipment


class Resources(NamedTuple):
    """What a worker computes on."""

    device: str | None
    threads: int
    #: A core to stay on.
    core: int | None
    #: The master's niceness, if the two compete for cores.
    give_way_to: int | None


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs besides each step's messages."""

    task: Task
    workers: int
    #: Weights and sums travel in chunks, and the worker keeps its sum until that is gathered.
    streamed: bool
    seed: int
    inject: str
    resources: Resources
    #: How many processes load samples.
    loaders: int
    #: Someone else repeats this worker's passes, and must get the same random draws.
    repeated: bool
    #: None if the worker has it already.
    layout: Spec | None
    #: None if it uses a data set of its own.
    shipment: Shipment | None


class StepInputs(NamedTuple):
    #: For a coded step over less than all the data.
    positions: np.ndarray | None
    #: A byte for each module: whether it is training.
    modes: bytes
    call: Call
    #: What rank 0 has changed since the worker last heard.
    changes: bytes
