"""Refuses a Hugging Face trainer whose work would stay on rank 0, by what its first step does."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from torch.nn.modules.module import register_module_forward_pre_hook
from torch.optim.optimizer import register_optimizer_step_pre_hook

from bcgc_mpi.errors import InputError
from bcgc_mpi.library.port import same_batch


class FirstStep:
    """Watches one call of `train`, until its first batch has reached `compute_loss`."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._hooks = contextlib.ExitStack()
        self._watching = False
        self._ran_model = False

    @contextlib.contextmanager
    def watched(self, serve: Callable[[], object] | None) -> Iterator[None]:
        """Run `train` inside. A worker that gets as far as an optimizer's step calls `serve`."""

        def before_update(*_: Any) -> None:
            if serve:
                serve()
            raise self._refusal("updates the model without a call of compute_loss")

        self._watching = True
        self._ran_model = False
        with self._hooks:
            self._hooks.callback(setattr, self, "_watching", False)
            self._hooks.enter_context(register_optimizer_step_pre_hook(before_update))
            yield

    def has_batches(self) -> None:
        """The trainer has fetched a step's batches."""
        if self._watching:
            layers = set(map(id, self._trainer.model.modules()))

            def before_forward(module: Any, _: Any) -> None:
                self._ran_model |= id(module) in layers

            self._hooks.enter_context(register_module_forward_pre_hook(before_forward))

    def reaches_loss(self, inputs: Any, fetched: list[Any]) -> bool:
        """Return whether this is the first batch, and the trainer has changed it since fetching."""
        if not self._watching:
            return False
        self._hooks.close()
        altered = bool(fetched) and not same_batch(inputs, fetched[0])
        if altered and self._ran_model:
            raise self._refusal("generates its batches with the model")
        return altered

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{type(self._trainer).__name__} {cause}, on rank 0 alone, so the workers would have "
            "little or nothing to do. Run it under DDP, or write its loop with bcgc_mpi.start."
        )
