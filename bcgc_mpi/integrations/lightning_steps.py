"""A LightningModule's step as a pass. What it logs and measures is replayed on rank 0."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import torch
from lightning.pytorch import Trainer
from torchmetrics import Metric, MetricCollection

from bcgc_mpi.library.port import Powers, StepLoss, mean_of, shadowed

#: What a step on a worker may read of the trainer. It gets rank 0's values.
_READABLE = (
    "current_epoch global_step training validating testing predicting sanity_checking "
    "num_training_batches num_val_batches max_epochs max_steps world_size num_devices num_nodes "
    "precision accumulate_grad_batches log_every_n_steps default_root_dir fast_dev_run "
    "global_rank local_rank is_global_zero"
)
_CONTEXTS = {
    "training_step": "train_step_context",
    "validation_step": "val_step_context",
    "test_step": "test_step_context",
    "predict_step": "predict_step_context",
}


def snapshot(trainer: Trainer) -> dict[str, Any]:
    """On rank 0: return what a step may read of the trainer."""
    state = {name: getattr(trainer, name) for name in _READABLE.split()}
    if trainer.training:
        state["estimated_stepping_batches"] = trainer.estimated_stepping_batches
    groups = [
        [{k: v for k, v in group.items() if k != "params"} for group in optimizer.param_groups]
        for optimizer in trainer.optimizers
    ]
    rates: list[Any] = [
        getattr(config.scheduler, "get_last_lr", list)() for config in trainer.lr_scheduler_configs
    ]
    return state | {"optimizers": groups, "rates": rates, "loggers": len(trainer.loggers)}


class _TrainerView:
    """The trainer, as a pass sees it. If a step reads anything else, rank 0 computes it."""

    def __init__(self, loss: StepLoss, state: Mapping[str, Any]) -> None:
        self._loss = loss
        vars(self).update(state)
        self.optimizers = [SimpleNamespace(param_groups=groups) for groups in state["optimizers"]]
        self.schedulers = [SimpleNamespace(get_last_lr=rates.copy) for rates in state["rates"]]
        self.lr_scheduler_configs = [SimpleNamespace(scheduler=view) for view in self.schedulers]
        self.loggers = [loss.stand_in(f"loggers[{n}]") for n in range(state["loggers"])]
        self.logger = self.loggers[0] if self.loggers else None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self._loss.tape.refuse(f"reads trainer.{name}")


class ModuleStep(StepLoss):
    """Runs a module's step with a view of rank 0's trainer."""

    settings = "a batch size of {} and accumulate_grad_batches={}"

    def __init__(self, module: Any, trainer: Trainer, precision: Any) -> None:
        self._module = module
        self._trainer = trainer
        self._precision = precision
        #: Only rank 0's have a state that counts. A pass gets a batch's own value from a clone.
        self._metrics = {
            name: child
            for name, child in module.named_modules()
            if isinstance(child, Metric | MetricCollection)
        }
        self._clones: dict[str, Any] = {}
        self.roots = {"the metrics": tuple(self._metrics.values())}
        self.own = {f"the metric {name}": metric for name, metric in self._metrics.items()}
        self.absent = [trainer]
        self.followed = []

    def outside(self) -> dict[str, Any]:
        loggers = {f"loggers[{n}]": logger for n, logger in enumerate(self._trainer.loggers)}
        return loggers | self.own | {"the module": self._module}

    def step(self, batch: Any, **values: Any) -> tuple[torch.Tensor | None, Any]:
        hook = values["hook"]
        state = values["state"] | {"is_last_batch": values["is_last_batch"]}
        context = getattr(self._precision, _CONTEXTS[hook])
        with self._noting(state), context(), torch.set_grad_enabled(values["grad"]):
            returned = getattr(self._module, hook)(batch, *values["rest"])
        if hook != "training_step":
            return None, returned
        if isinstance(returned, Mapping):
            return mean_of(returned.get("loss")), {**returned, "loss": None}
        return mean_of(returned), None

    @contextlib.contextmanager
    def _noting(self, state: dict[str, Any]) -> Iterator[None]:
        view = _TrainerView(self, state)
        methods = {
            "log": functools.partial(self._call, "the module", "log"),
            "log_dict": functools.partial(self._call, "the module", "log_dict"),
            "optimizers": lambda *_, **__: _one_or_all(view.optimizers),
            "lr_schedulers": lambda: _one_or_all(view.schedulers),
        }
        for name in self._metrics.keys() - self._clones.keys():
            self._clones[name] = self._metrics[name].clone()
        with contextlib.ExitStack() as stack:
            stack.enter_context(shadowed(self._module, **methods))
            for module in self._module.modules():
                if "_trainer" in vars(module):
                    stack.enter_context(shadowed(module, _trainer=view))
            for name, metric in self._metrics.items():
                stack.enter_context(shadowed(metric, **self._members_of(name)))
            yield

    def _members_of(self, name: str) -> dict[str, Any]:
        """Return what takes the place of a metric's methods and of its state."""
        label = f"the metric {name}"
        clone = self._clones[name]
        names = clone.metric_state if isinstance(clone, Metric) else ()
        state = dict.fromkeys(names, self.stand_in(label, Powers.NONE))
        calls = ("update", "compute", "reset")
        methods = {method: functools.partial(self._call, label, method) for method in calls}
        return state | methods | {"forward": functools.partial(self._measure, name)}

    def _call(self, name: str, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        return getattr(self.stand_in(name), method)(*arguments, **keywords)

    def _measure(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        """The step gets the metric's value for its own batch, and may use that as a loss."""
        self._call(f"the metric {name}", "forward", *arguments, **keywords)
        clone = self._clones[name]
        clone.reset()
        device = next(
            (argument.device for argument in arguments if torch.is_tensor(argument)), "cpu"
        )
        return clone.to(device)(*arguments, **keywords)


def _one_or_all(things: list[Any]) -> Any:
    return things[0] if len(things) == 1 else things or None
