"""BatchNorm's running statistics: a pass notes its update, and rank 0 replays those in order.

Each call of a layer moves a statistic r towards its batch's b, as r ← (1 − m) r + m b. A pass on a
worker starts from the step's first r. From the r that it ends with, rank 0 can tell b.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.modules.batchnorm import _BatchNorm

from bcgc_mpi.state.stand_ins import StandIn
from bcgc_mpi.state.tape import Tape

_NAMES = ("running_mean", "running_var", "num_batches_tracked")


class _Buffers(dict[str, Any]):
    """A layer's buffers, which count how often its statistics are read."""

    def __init__(self, layer: _BatchNorm) -> None:
        super().__init__(layer._buffers)
        self.layer = layer
        #: The layer's momentum at each read of the mean, and the number of reads of the variance.
        self.momenta: list[float | None] = []
        self.variances = 0

    def __getitem__(self, name: str) -> Any:
        if name == "running_mean":
            self.momenta.append(self.layer.momentum)
        elif name == "running_var":
            self.variances += 1
        return super().__getitem__(name)


class Statistics:
    """Watches some layers during one pass."""

    def __init__(self, layers: Sequence[_BatchNorm]) -> None:
        self._layers = [layer for layer in layers if _keeps_statistics(layer)]
        #: Afterwards: the layers that the pass has updated, and those that it has only read.
        self.updated: list[_BatchNorm] = []
        self.read: list[_BatchNorm] = []

    @contextlib.contextmanager
    def noted(self, tape: Tape) -> Iterator[None]:
        """Run the pass inside. Its updates are then on the tape, and no longer in the layers.

        A layer that it has both updated and read stays as it is, and so fails the look.
        """
        if not self._layers:
            yield
            return
        real: list[Any] = [layer._buffers for layer in self._layers]
        tensors = [[buffers[name] for name in _NAMES] for buffers in real]
        before = _rows(tensors)
        counting = [_Buffers(layer) for layer in self._layers]
        for layer, buffers in zip(self._layers, counting, strict=True):
            vars(layer)["_buffers"] = buffers
        try:
            yield
        finally:
            for layer, buffers, table in zip(self._layers, counting, real, strict=True):
                vars(layer)["_buffers"] = table
                table.update(buffers.items())
            self._take_updates(tape, tensors, counting, before)

    def _take_updates(
        self,
        tape: Tape,
        tensors: list[list[torch.Tensor]],
        counting: list[_Buffers],
        before: list[np.ndarray],
    ) -> None:
        updates = []
        for of_layer, buffers, start, end in zip(
            tensors, counting, before, _rows(tensors), strict=True
        ):
            calls = round(end[-1] - start[-1])
            if calls and calls == len(buffers.momenta) == buffers.variances:
                share = _share(buffers.momenta, start[-1])
                batch = start[:-1] + (end - start)[:-1] / (share or 1)
                updates.append((buffers.layer, buffers.momenta, batch.tobytes()))
                self.updated.append(buffers.layer)
                _write(of_layer, start)
            elif buffers.momenta or buffers.variances:
                self.read.append(buffers.layer)
        if updates:
            tape.note(_replay, updates)


def _keeps_statistics(layer: _BatchNorm) -> bool:
    buffers = [layer._buffers.get(name) for name in _NAMES]
    return layer.training and not any(
        buffer is None or type(buffer) is StandIn for buffer in buffers
    )


def _share(momenta: Sequence[float | None], count: float) -> float:
    """Return how far these calls move a statistic. With no momentum, it is the mean so far."""
    steps = (
        1 / (count + call) if momentum is None else momentum
        for call, momentum in enumerate(momenta, 1)
    )
    return 1 - math.prod(1 - step for step in steps)


def _rows(tensors: Sequence[Sequence[torch.Tensor]]) -> list[np.ndarray]:
    """Return each layer's mean, variance and count as one row. They come to the host together."""
    device = tensors[0][0].device
    parts = [tensor.to(device) for mean, variance, _ in tensors for tensor in (mean, variance)]
    values = torch.cat(parts).detach().cpu().double().numpy()
    counts = torch.stack([count.to(device) for _, _, count in tensors]).cpu().tolist()
    ends = np.cumsum([2 * len(mean) for mean, _, _ in tensors])
    return list(map(np.append, np.split(values, ends[:-1]), counts))


def _write(tensors: Sequence[torch.Tensor], row: np.ndarray) -> None:
    mean, variance, count = (tensor.data for tensor in tensors)
    mean.copy_(torch.from_numpy(row[: len(mean)]))
    variance.copy_(torch.from_numpy(row[len(mean) : -1]))
    count.fill_(round(row[-1]))


def _replay(updates: Sequence[tuple[_BatchNorm, list[float | None], bytes]]) -> None:
    tensors: Any = [[layer._buffers[name] for name in _NAMES] for layer, _, _ in updates]
    for of_layer, row, (_, momenta, batch) in zip(tensors, _rows(tensors), updates, strict=True):
        row[:-1] += _share(momenta, row[-1]) * (np.frombuffer(batch) - row[:-1])
        row[-1] += len(momenta)
        _write(of_layer, row)
