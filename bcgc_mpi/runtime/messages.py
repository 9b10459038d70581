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


@dataclass(frozen=True)
class Brief:
    """All that a worker needs besides each step's order. Data and constants are sent once."""

    task: Task
    workers: int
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

    def without_cargo(self) -> Brief:
        return dataclasses.replace(self, constants=None, fresh=None)

    def packed(self) -> memoryview:
        file = io.BytesIO()
        _TensorPickler(file, protocol=5).dump(self)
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


class Order(NamedTuple):
    """An ORDER's values. Its payloads are the model's state, then positions and modes."""

    step: float
    #: The injected factor: seconds per unit of work, or wall time over CPU time.
    delay: float
    #: The longest sleep between two looks for news, and the longest silence.
    poll: float
    pulse: float
    #: The step is unlikely to end sooner than this, so there is less need to look.
    quiet: float
    uneven: float
