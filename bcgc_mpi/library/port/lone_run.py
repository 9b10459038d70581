"""The run folder of a trainer in one process, which trains as it would without us."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import nn

from bcgc_mpi.library.port.bridge import Calls, opened
from bcgc_mpi.passes.objective import Objective

if TYPE_CHECKING:
    from bcgc_mpi.library.one_process import OneProcess


class LoneRun:
    """Records each training batch, if the trainer's options have an `out`."""

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._options: dict[str, Any] = {}
        self._exits = contextlib.ExitStack()
        self._engine: OneProcess | None = None
        self._latest = 0.0

    @contextlib.contextmanager
    def training(self, resuming: bool, seed: int) -> Iterator[None]:
        """Make one call of `fit` or `train` inside."""
        self._options = self._calls.options(True, resuming, seed)
        try:
            with self._exits:
                yield
        finally:
            self._options = {}
            self._engine = None

    def computed(self, model: nn.Module, step: int, loss: torch.Tensor | None) -> None:
        """The folder is opened only now, since the framework may build the model late."""
        if self._options.get("out") is None:
            return
        if self._engine is None:
            leading = self._exits.enter_context(opened(Objective, model, model, self._options))
            assert leading is not None
            self._engine = cast("OneProcess", leading.engine)
            self._latest = time.monotonic()
        self._engine.batches.count_own(step)
        sums = {"loss": (0.0 if loss is None else loss.mean().item(), 1.0)}
        self._engine.record(sums, time.monotonic() - self._latest)  # Since the batch before.
        self._latest = time.monotonic()
