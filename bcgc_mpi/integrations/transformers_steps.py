"""The Trainer's `compute_loss` and `prediction_step` as passes on a worker."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import nn
from torch.utils.data import DataLoader
from transformers import PreTrainedModel

from bcgc_mpi.integrations.transformers_ranks import RankState
from bcgc_mpi.library.port import StepLoss, device_of, mean_of, shadowed

# These belong to rank 0's loop. If a step uses one, rank 0 computes it.
_OF_THE_LOOP = (
    *("callback_handler", "control", "optimizer", "lr_scheduler"),
    *("train_dataset", "eval_dataset"),
)


class TrainerStep(StepLoss):
    """Runs a trainer's step. The trainer's attributes follow rank 0's, as the model's do."""

    settings = "per_device_train_batch_size={} and gradient_accumulation_steps={}"
    unread: ClassVar[Mapping[str, Sequence[str]]] = {
        "trainer": ["current_flos", "_tr_loss"],
        "trainer.state": ["num_input_tokens_seen"],
    }

    def __init__(
        self, trainer: Any, model: nn.Module, methods: Mapping[str, Callable[..., Any]]
    ) -> None:
        """`methods` are the trainer's own `compute_loss` and `prediction_step`."""
        self._trainer = trainer
        self._model = model
        self._methods = methods
        steps = (methods["compute_loss"], methods["prediction_step"])
        self.roots = {"trainer": trainer, "the trainer's steps": steps}
        self.own = {
            "accelerator": trainer.accelerator,
            "process": trainer.args.distributed_state,
        }
        # TRL enters this in `training_step`, which no worker runs.
        if offloading := getattr(trainer, "maybe_activation_offload_context", None):
            self.own["offloading"] = offloading
        self.absent = [getattr(trainer, name) for name in _OF_THE_LOOP]
        self.absent += [value for value in vars(trainer).values() if isinstance(value, DataLoader)]
        self.followed = [trainer, trainer.state, trainer.args]
        self._pretrained = [
            module for module in model.modules() if isinstance(module, PreTrainedModel)
        ]

    def outside(self) -> dict[str, Any]:
        return {"the trainer": self._trainer}

    def step(self, batch: Any, **values: Any) -> tuple[torch.Tensor | None, Any]:
        trainer = self._trainer
        with self._as_on_rank_0(), self._without_more_hooks():
            if "prediction" in values:
                arguments, keywords = values["prediction"]
                predict = self._methods["prediction_step"]
                return None, predict(self._model, batch, *arguments, **keywords)
            if (items := values["items"]) is not None:
                items = torch.as_tensor(items, device=device_of(self._model))
            state = trainer.accelerator.gradient_state
            updating = shadowed(state, sync_gradients=values["last"])
            offloading = self.own.get("offloading", contextlib.nullcontext())
            with updating, offloading, trainer.compute_loss_context_manager():
                loss = trainer.compute_loss(self._model, batch, num_items_in_batch=items)
            return loss.mean(), None

    @contextlib.contextmanager
    def _as_on_rank_0(self) -> Iterator[None]:
        trainer = self._trainer

        def log(*arguments: Any, **keywords: Any) -> None:
            self.stand_in("the trainer").log(*arguments, **keywords)

        with (
            shadowed(trainer, log=log, compute_loss=without_count(self._methods["compute_loss"])),
            shadowed(trainer.args, distributed_state=RankState(0)),
            shadowed(trainer.accelerator.state, process_index=0, local_process_index=0),
        ):
            yield

    @contextlib.contextmanager
    def _without_more_hooks(self) -> Iterator[None]:
        """TRL turns checkpointing off and on in each step, which adds the same hook once more."""
        with contextlib.ExitStack() as stack:
            for model in self._pretrained:
                if model.is_activation_checkpointing:
                    stack.enter_context(shadowed(model, enable_input_require_grads=lambda: None))
            yield


def without_count(compute_loss: Callable[..., Any]) -> Callable[..., Any]:
    """Return a `compute_loss` that gives the stock trainer a mean in place of (sum, count)."""

    @functools.wraps(compute_loss)
    def mean(*arguments: Any, **keywords: Any) -> Any:
        returned = compute_loss(*arguments, **keywords)
        with_outputs = arguments[2] if len(arguments) > 2 else keywords.get("return_outputs")
        return (mean_of(returned[0]), *returned[1:]) if with_outputs else mean_of(returned)

    return mean
