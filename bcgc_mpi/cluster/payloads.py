"""The larger contents of messages: a worker's greeting, its part in a plan, a step's inputs."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bcgc_mpi.cluster.transport.interface import Machine, Resources
from bcgc_mpi.errors import InputError
from bcgc_mpi.passes.batch import Cuts, Piece
from bcgc_mpi.passes.layout import Spec
from bcgc_mpi.passes.objective import Call
from bcgc_mpi.passes.samples.contents import Contents
from bcgc_mpi.passes.samples.datasets import Shipment
from bcgc_mpi.state.watch import Rules
from bcgc_mpi.version import __version__


@dataclass
class Greeting:
    """What a worker says of itself as it enters a session. Rank 0 refuses one that disagrees."""

    machine: Machine
    version: str = __version__
    #: Why the worker cannot take part. If this is set, the fields below are not.
    error: str = ""
    #: The address of a file that rank 0 can open only if the two may share memory.
    memory_token: str = ""
    #: The model's `signature`.
    model: list[str] = field(default_factory=list)
    #: By the name of each data set that it has: the length, and a description of the samples.
    samples: dict[str, int] = field(default_factory=dict)
    contents: dict[str, Contents] = field(default_factory=dict)
    #: The number of threads that the user has chosen for it, if any.
    threads: int | None = None
    #: It can move messages during a pass.
    threaded: bool = True
    #: It has compiled code already, which no pass will then be seen to compile.
    compiled: bool = False
    #: How many devices of each kind it sees, where its model is, and how its CPU rounds.
    accelerators: dict[str, int] = field(default_factory=dict)
    device: str = "cpu"
    kernels: str = ""

    def to_json(self) -> str:
        return json.dumps(vars(self) | {"machine": vars(self.machine)})

    @classmethod
    def from_json(cls, text: str, rank: int) -> Greeting:
        """Raise `InputError` if the worker runs another release, whose fields may differ."""
        fields = json.loads(text)
        if fields["version"] != __version__:
            raise InputError(
                f"Rank {rank} runs bcgc-mpi {fields['version']}, and rank 0 runs {__version__}. "
                "Install the same version everywhere."
            )
        return cls(**fields | {"machine": Machine(**fields["machine"])})


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs besides each step's messages."""

    #: Its part in a coded plan, or None if the master names each pass.
    task: Any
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
    #: None if the worker has it already.
    layout: Spec | None
    #: None if it uses a data set of its own.
    shipment: Shipment | None


class StepInputs(NamedTuple):
    """What a worker needs for a step, besides the weights and the samples."""

    call: Call
    source: str
    #: The batch's samples. Sums are divided by it, which spares the master a sweep.
    size: int
    #: Each pass is a whole batch, so one that runs out of memory cannot be halved.
    whole: bool
    rules: Rules
    #: Each pass's `Output` is wanted, even if it has only the loss.
    reported: bool
    #: For a coded step: the batch unless it is `whole`, and the worker's samples if they travel.
    cuts: Cuts | None
    carried: Piece | None


class PassInputs(NamedTuple):
    """The samples that the master asks for in one `Pass` of a balanced step."""

    #: Several if their lengths differ.
    pieces: list[Piece]
    #: What the worker will probably get first in the next step.
    upcoming: Piece | None
