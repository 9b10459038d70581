"""The run folder of a trainer in one process, which trains as it would without us."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from bcgc_mpi.integrations.bridge import Calls
from bcgc_mpi.library.session import connect

if TYPE_CHECKING:
    from bcgc_mpi.library.trainer_port import LonePort


class LoneRun:
    """Records each training batch, if the trainer's options have an `out`."""

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._options: dict[str, Any] = {}
        self._exits = contextlib.ExitStack()
        self._port: LonePort | None = None

    @contextlib.contextmanager
    def training(self, resuming: bool, seed: int) -> Iterator[None]:
        """Make one call of `fit` or `train` inside."""
        self._options = self._calls.options(True, resuming, seed)
        try:
            with self._exits:
                yield
        finally:
            self._options = {}
            self._port = None

    def computed(self, model: nn.Module, step: int, loss: torch.Tensor | None) -> None:
        """The folder is opened only now, since the framework may build the model late."""
        if self._options.get("out") is None:
            return
        if self._port is None:
            from bcgc_mpi.library.trainer_port import LonePort

            master = self._exits.enter_context(connect(model, model, **self._options))
            assert master is not None
            self._port = LonePort(master)
        self._port.computed_here(step, 0.0 if loss is None else loss.mean().item())
