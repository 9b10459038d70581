"""Tells which gradients a backward pass has finished, so that they can leave before it ends."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch

from bcgc_mpi.backend.streams import Mark, mark
from bcgc_mpi.passes.layout import Layout
from bcgc_mpi.passes.sums import flattened


class Accumulations:
    """How often a backward pass adds to each trained tensor's gradient, at most so far.

    That is once for most tensors, tied ones too, and never for unused ones. Under reentrant
    activation checkpoints it is once for each checkpoint that uses the tensor.
    """

    def __init__(self) -> None:
        #: By the tensor's number. It is None until a pass has been watched.
        self.most: collections.Counter[int] | None = None


class FinishedGradients:
    """One pass's gradients that seem to be final, for another thread to read while it goes on.

    A gradient seems final once it has been added to as often as in any pass before. If it changes
    after all, the pass is `revised`, and whatever was read from here must be thrown away.
    """

    def __init__(self, layout: Layout, accumulations: Accumulations) -> None:
        self._layout = layout
        self._accumulations = accumulations
        self._counts: collections.Counter[int] = collections.Counter()
        #: Each finished gradient with its version counter, or None for a tensor that has none.
        self._finished: dict[int, tuple[torch.Tensor, int] | None] = {}
        self._uncopied: dict[int, torch.Tensor] = {}
        #: By the tensor's number: its gradient as a vector, or None if it has none. That is an
        #: array, or on a device a tensor, which is final once the device has reached its mark.
        self.vectors: dict[int, Any] = {}
        self.marks: dict[int, Mark] = {}
        #: Turns those into what is to be added up.
        self.factor = 1.0
        #: Someone reads the `vectors`. Until then, none is copied to make an array.
        self.wanted = False
        self.revised = False

    @contextlib.contextmanager
    def watching(self, factor: float) -> Iterator[None]:
        """Run the pass's last backward call inside."""
        self.factor = factor
        most = self._accumulations.most
        with contextlib.ExitStack() as hooks:
            for number in self._layout.places:
                parameter = self._layout.trained[number]
                added = functools.partial(self._added, number)
                hooks.enter_context(parameter.register_post_accumulate_grad_hook(added))
                if most is not None and not most[number]:
                    self._finish(number, parameter.grad)
            yield
        self._accumulations.most = self._counts | (most or collections.Counter())
        self.revised |= any(map(self._has_changed, self._finished))

    def _added(self, number: int, parameter: torch.Tensor) -> None:
        self._counts[number] += 1
        most = self._accumulations.most
        self.revised |= number in self._finished
        if most is not None and self._counts[number] == most[number]:
            self._finish(number, parameter.grad)

    def _finish(self, number: int, grad: torch.Tensor | None) -> None:
        self._finished[number] = None if grad is None else (grad, grad._version)
        if grad is None:
            self.vectors[number] = None
        elif self._layout.device.type != "cpu":
            vector = flattened(grad, on_host=False)
            self.marks[number] = mark(self._layout.device)
            self.vectors[number] = vector
        else:
            self._uncopied[number] = grad
            wanted = self.wanted or _needs_no_copy(grad)
            while wanted and self._uncopied:
                copied, tensor = self._uncopied.popitem()
                self.vectors[copied] = flattened(tensor, on_host=True)

    def _has_changed(self, number: int) -> bool:
        grad = self._layout.trained[number].grad
        if (finished := self._finished[number]) is None:
            return grad is not None
        return grad is not finished[0] or grad._version != finished[1]


def _needs_no_copy(grad: torch.Tensor) -> bool:
    return grad.is_cpu and not grad.is_sparse and grad.itemsize >= 4 and grad.is_contiguous()
