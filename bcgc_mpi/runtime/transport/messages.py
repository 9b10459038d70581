"""What the notes and payloads say."""

from __future__ import annotations

import dataclasses
import io
import pickle
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from bcgc_mpi.gradients.data import Samples, Span
from bcgc_mpi.gradients.task import Task
from bcgc_mpi.runtime.transport.notes import Note


@dataclass(frozen=True)
class Setup:
    """All that a worker needs besides each step's messages. Data and constants are sent once."""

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
    trainable: list[bool]
    constants: list[torch.Tensor] | None
    #: The stretches of the ring to hold, and their samples that the worker lacks.
    spans: list[Span]
    fresh: Samples | None

    def without_cargo(self) -> Setup:
        return dataclasses.replace(self, constants=None, fresh=None)


def packed(value: object) -> memoryview:
    file = io.BytesIO()
    _TensorPickler(file, protocol=5).dump(value)
    return file.getbuffer()


class _TensorPickler(pickle.Pickler):
    """torch would pickle a view with the whole of its storage, such as the entire data set."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, torch.Tensor) or value.is_sparse or not value.numel():
            return NotImplemented
        flat = value.detach().cpu().reshape(-1).contiguous()
        if len(flat) == 1:  # A single element counts as contiguous with any stride.
            flat = flat.as_strided((1,), (1,))
        return _tensor, (
            pickle.PickleBuffer(flat.view(torch.uint8).numpy().data),
            flat.dtype,
            value.shape,
        )


def _tensor(raw: bytearray, dtype: torch.dtype, shape: torch.Size) -> torch.Tensor:
    return torch.frombuffer(raw, dtype=dtype).view(shape)


class Step(NamedTuple):
    """A STEP's values. Its payloads are the weights unless they are streamed, and the rest."""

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
    #: From the step's arrival to this report.
    elapsed: float = 0

    @classmethod
    def of(cls, note: Note) -> Timing:
        return cls._make(note.values[: len(cls._fields)])

    def with_pass(self, samples: int, seconds: float, cpu: float) -> Timing:
        sums = (self.samples + samples, self.passes + 1, self.seconds + seconds, self.cpu + cpu)
        return Timing(0, *sums, max(self.longest, seconds))
