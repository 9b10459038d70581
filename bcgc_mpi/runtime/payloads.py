"""What the master pickles for a worker: its part in a plan, and each step's inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from bcgc_mpi.gradients.batch import Piece
from bcgc_mpi.gradients.layout import Spec
from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.gradients.task import Task
from bcgc_mpi.samples.cuts import Cuts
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
    #: It keeps that sum where the master can read it.
    shares: bool
    seed: int
    inject: str
    resources: Resources
    #: How many processes load samples.
    loaders: int
    #: Someone else repeats this worker's passes, and must get the same random draws.
    repeated: bool
    #: So many neighbours in a batch stay together.
    group: int
    #: It reports what its passes write.
    watches: bool
    #: None if the worker has it already.
    layout: Spec | None
    #: None if it uses a data set of its own.
    shipment: Shipment | None


class StepInputs(NamedTuple):
    #: A byte for each module: whether it is training.
    modes: bytes
    call: Call
    source: str
    #: The batch's samples. Sums are divided by it, which spares the master a sweep.
    size: int
    #: A check follows, so the worker notes what its weights are before any pass.
    watched: bool
    #: What rank 0 has changed since the worker last heard.
    changes: bytes
    #: For a coded step: the batch unless it is `whole`, and the worker's samples if they travel.
    cuts: Cuts | None
    carried: Piece | None


class PassInputs(NamedTuple):
    #: Several if their lengths differ.
    pieces: list[Piece]
    #: What the worker will probably get first in the next step.
    upcoming: Piece | None
