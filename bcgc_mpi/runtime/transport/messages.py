"""What the notes and payloads say."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bcgc_mpi.gradients.data import Samples, Span
from bcgc_mpi.gradients.layout import Spec
from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.gradients.task import Task
from bcgc_mpi.runtime.transport.notes import Note


@dataclass(frozen=True)
class Setup:
    """All that a worker needs besides each step's messages. Data is sent once."""

    task: Task
    workers: int
    #: Weights and sums travel in chunks, and the worker keeps its sum until that is gathered.
    streamed: bool
    seed: int
    inject: str
    device: str | None
    threads: int
    #: A core to stay on.
    core: int | None
    #: The master's niceness, if the two compete for cores.
    give_way_to: int | None
    #: How many processes load samples.
    loaders: int
    #: Someone else repeats this worker's passes, and must get the same random draws.
    repeated: bool
    #: None if the worker has it already.
    layout: Spec | None
    #: The stretches of the ring to hold, and their samples that the worker lacks.
    spans: list[Span]
    fresh: Samples | None
    #: The samples that it holds are out of date.
    outdated: bool

    def without_cargo(self) -> Setup:
        return dataclasses.replace(self, fresh=None)


class Batch(NamedTuple):
    """What comes with a STEP besides the weights."""

    #: For a coded step over less than all the data.
    positions: np.ndarray | None
    #: A byte for each module: whether it is training.
    modes: bytes
    call: Call
    #: What rank 0 has changed since the worker last heard.
    changes: bytes


class Step(NamedTuple):
    """A STEP's values. Its payloads are the weights unless they are streamed, and a `Batch`."""

    number: float
    #: The injected factor: seconds per unit of work, or wall time over CPU time.
    delay: float
    #: The longest sleep between two looks for news, and the longest silence.
    poll: float
    pulse: float
    #: The step is unlikely to end sooner than this, so there is less need to look.
    quiet: float
    #: The size of a chunk in bytes, if weights and sums are streamed.
    chunk: float
    #: 1 if passes are to overlap the streams.
    overlap: float = 0
    #: How long steps have lately taken.
    usual: float = 0

    @classmethod
    def of(cls, note: Note) -> Step:
        return cls._make(note.values[: len(cls._fields)])


class Timing(NamedTuple):
    """What a worker has measured: in READY over a coded step, and in DONE over one pass."""

    #: 1 if the worker sent all its blocks; 0 if it was cut off.
    finished: float = 0
    samples: float = 0
    passes: float = 0
    #: Wall and CPU seconds in those passes, and the longest of them.
    seconds: float = 0
    cpu: float = 0
    longest: float = 0
    #: In READY, from the step's arrival to this report. In DONE, the wait for weights.
    elapsed: float = 0
    #: 1 if a pass has compiled code, so that its time says nothing about the worker.
    compiled: float = 0

    @classmethod
    def of(cls, note: Note) -> Timing:
        return cls._make(note.values[: len(cls._fields)])

    def with_pass(self, samples: int, seconds: float, cpu: float, compiled: bool) -> Timing:
        sums = (self.samples + samples, self.passes + 1, self.seconds + seconds, self.cpu + cpu)
        return Timing(0, *sums, max(self.longest, seconds), 0, self.compiled or compiled)
