"""A LightningModule's step as a pass. What it logs, measures and collects is noted there, and then
done on rank 0 for the whole batch.
"""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers.logger import DummyLogger
from torchmetrics import Metric, MetricCollection

from bcgc_mpi.backend.devices import moved
from bcgc_mpi.errors import InputError
from bcgc_mpi.files import Notices
from bcgc_mpi.gradients.objective import PerPass
from bcgc_mpi.integrations.bridge import shadowed
from bcgc_mpi.integrations.merging import Parts, detached, merged, scalars, weighted

#: What a step may read of the trainer: rank 0's values, and what is the same on every rank.
_CHANGING = (
    "current_epoch global_step training validating testing sanity_checking is_last_batch "
    "num_training_batches num_val_batches max_epochs max_steps"
)
_CONSTANT = (
    "datamodule world_size num_devices num_nodes precision accumulate_grad_batches "
    "log_every_n_steps default_root_dir fast_dev_run"
)
_REDUCTIONS: dict[str, Any] = {"sum": sum, "max": max, "min": min}


def snapshot(trainer: Trainer) -> dict[str, Any]:
    state = {name: getattr(trainer, name) for name in _CHANGING.split()}
    if trainer.training:
        state["estimated_stepping_batches"] = trainer.estimated_stepping_batches
    groups = [
        [{k: v for k, v in group.items() if k != "params"} for group in one.param_groups]
        for one in trainer.optimizers
    ]
    rates: list[Any] = [
        getattr(one.scheduler, "get_last_lr", list)() for one in trainer.lr_scheduler_configs
    ]
    return state | {
        "optimizers": groups,
        "rates": rates,
        "global_rank": 0,
        "local_rank": 0,
        "is_global_zero": True,
    }


class _Result(NamedTuple):
    """Stands for what a torchmetrics call has returned, or for a metric itself."""

    call: tuple[Any, ...] | None
    key: str | None


class _Effects:
    """Of one pass."""

    def __init__(self) -> None:
        #: By kind, name and how many such came before.
        self.noted: dict[tuple[Any, ...], Any] = {}
        self._counts: collections.Counter[tuple[str, str]] = collections.Counter()
        #: By id, what metrics have returned. Logged values are kept, so that no id is used again.
        self.results: dict[int, tuple[Any, _Result]] = {}
        self.kept: list[Any] = []

    def note(self, kind: str, name: str, value: Any) -> tuple[Any, ...]:
        key = kind, name, self._counts[kind, name]
        self._counts[kind, name] += 1
        self.noted[key] = detached(value)
        return key


class _TrainerView:
    """The trainer, as a pass sees it."""

    def __init__(self, trainer: Trainer, state: Mapping[str, Any], effects: _Effects) -> None:
        self._trainer, self._effects = trainer, effects
        vars(self).update(state)
        self.optimizers = [SimpleNamespace(param_groups=own) for own in state["optimizers"]]
        self.schedulers = [SimpleNamespace(get_last_lr=own.copy) for own in state["rates"]]
        self.lr_scheduler_configs = [SimpleNamespace(scheduler=own) for own in self.schedulers]

    def __getattr__(self, name: str) -> Any:
        if name in ("logger", "loggers"):
            self._effects.noted["logger", "", 0] = None
            return DummyLogger() if name == "logger" else []
        if name in _CONSTANT.split():
            return getattr(self._trainer, name)
        if name.startswith("__"):
            raise AttributeError(name)
        raise InputError(
            f"A step reads trainer.{name}, which only rank 0 has, and steps run on the workers. "
            "Copy what it needs to an attribute of the module, in on_train_batch_start."
        )


class StepLoss:
    def __init__(self, module: LightningModule, trainer: Trainer, precision: Any) -> None:
        self._trainer, self._precision = trainer, precision
        every = {
            n: m for n, m in module.named_modules() if isinstance(m, Metric | MetricCollection)
        }
        self._names = {id(metric): name for name, metric in every.items()}
        #: The outermost ones. Only rank 0's have a state that counts.
        self.metrics = {
            n: m for n, m in every.items() if not any(n.startswith(f"{o}.") for o in every)
        }
        self._clones: dict[str, Any] = {}

    def __call__(
        self,
        module: LightningModule,
        batch: Any,
        hook: str,
        rest: tuple[Any, ...],
        state: dict[str, Any],
        scale: float = 1.0,
    ) -> dict[str, Any]:
        effects, precision = _Effects(), self._precision
        contexts = {
            "training_step": precision.train_step_context,
            "validation_step": precision.val_step_context,
        }
        with (
            self._noting(module, state, effects),
            contexts.get(hook, precision.test_step_context)(),
        ):
            returned = getattr(module, hook)(batch, *rest)
        fields = returned if isinstance(returned, Mapping) else {"loss": returned}
        loss, count = fields.get("loss"), fields.get("count")
        effects.note("returned", "", returned)
        entries: dict[str, Any] = {}
        for (kind, name, _), own in effects.noted.items():
            if kind == "append":
                entries |= scalars(own, f"self.{name}[-1]")
            elif kind == "log":
                own["count"] = count if own.pop("identity") == id(loss) else None
                if own["count"] is None and not (
                    own["reduce"] or isinstance(own["value"], _Result)
                ):
                    entries[f"self.log({name})"] = own["value"]
        if hook != "training_step" or loss is None:
            return entries | {"loss": 0.0, "effects": PerPass(effects.noted)}
        loss = loss * scale if count is None else (loss * scale * count, count)
        return entries | {"loss": loss, "effects": PerPass(effects.noted)}

    @contextlib.contextmanager
    def _noting(
        self, module: LightningModule, state: dict[str, Any], effects: _Effects
    ) -> Iterator[None]:
        view: Any = _TrainerView(self._trainer, state, effects)
        lists = {name: (own, len(own)) for name, own in vars(module).items() if type(own) is list}
        methods = {
            "optimizers": lambda *_, **__: _one_or_all(view.optimizers),
            "lr_schedulers": lambda: _one_or_all(view.schedulers),
        }
        with contextlib.ExitStack() as stack:
            stack.enter_context(
                shadowed(module, log=functools.partial(self._log, effects), **methods)
            )
            for name, metric in self.metrics.items():
                calls = {
                    one: functools.partial(self._measure, effects, name, one)
                    for one in ("forward", "update", "compute", "reset")
                }
                self._clone(name)
                stack.enter_context(shadowed(metric, **calls))
            stack.callback(setattr, module, "trainer", self._trainer)
            module.trainer = view
            try:
                yield
            finally:
                for name, (own, length) in lists.items():
                    for item in own[length:]:
                        effects.note("append", name, item)
                    del own[length:]

    def _clone(self, name: str) -> Any:
        if name not in self._clones:
            self._clones[name] = self.metrics[name].clone()
        return self._clones[name]

    def _measure(self, effects: _Effects, name: str, method: str, *args: Any, **kwargs: Any) -> Any:
        """The step gets the metric's value for its own pass, and may use that as a loss."""
        clone, key = self._clone(name), effects.note(method, name, (args, kwargs))
        if method in ("update", "reset"):
            return None
        clone.reset()
        given = effects.noted.get(("forward", name, 0)) or effects.noted.get(("update", name, 0))
        if method == "compute":
            args, kwargs = given or ((), {})
        device = next((one.device for one in args if torch.is_tensor(one)), "cpu")
        result = clone.to(device)(*args, **kwargs) if given else clone.compute()
        for part, value in result.items() if isinstance(result, Mapping) else [(None, result)]:
            effects.results[id(value)] = value, _Result(key, part)
        return result

    def _log(self, effects: _Effects, name: str, value: Any, *args: Any, **kwargs: Any) -> None:
        how = kwargs.get("reduce_fx", "mean")
        reduce = getattr(how, "__name__", how).lower()
        given: Any = value
        if isinstance(value, Metric):
            given = _Result(None, self._names[id(value)])
        elif id(value) in effects.results:
            given = effects.results[id(value)][1]
        noted = {"value": given, "args": args, "kwargs": kwargs, "identity": id(value)}
        effects.kept.append(value)
        effects.note("log", name, noted | {"reduce": reduce if reduce in _REDUCTIONS else None})


def _one_or_all(things: list[Any]) -> Any:
    return things[0] if len(things) == 1 else things or None


class Replay:
    """On rank 0."""

    def __init__(
        self,
        module: LightningModule,
        metrics: Mapping[str, Any],
        leave_alone: Callable[[Any], None],
    ) -> None:
        self._module, self._metrics, self._leave_alone = module, metrics, leave_alone
        self._notices = Notices()

    def run(self, passes: Parts, loss: torch.Tensor | None) -> Any:
        """Returns what the step would have. `loss` is a training step's."""
        module, results = self._module, dict[Any, Any]()
        for key in dict.fromkeys(key for _, noted in passes for key in noted):
            (kind, name, _), parts = key, [(slots, own[key]) for slots, own in passes if key in own]
            if kind == "log":
                self._log(name, parts, results)
            elif kind == "append":
                self._leave_alone(collected := getattr(module, name))
                collected.append(moved(merged(parts), module.device))
            elif kind == "logger":
                self._notices.warn(
                    "A step uses self.logger, and steps run on the workers, so what it writes "
                    "there is lost. Use self.log, or write from on_train_batch_end or "
                    "on_validation_batch_end."
                )
            elif kind != "returned":
                args, kwargs = moved(merged(parts), module.device)
                metric = self._metrics[name]
                results[key] = (metric if kind == "forward" else getattr(metric, kind))(
                    *args, **kwargs
                )
        returned = [(slots, own["returned", "", 0]) for slots, own in passes]
        if len({value is None for _, value in returned}) > 1:
            raise InputError(
                "A step returned None for some samples of a batch and not for others. Return a "
                "loss for all of them, or skip the batch in on_train_batch_start."
            )
        whole = moved(merged(returned), module.device)
        if loss is None or whole is None:
            return whole
        return {**whole, "loss": loss} if isinstance(whole, Mapping) else loss

    def _log(self, name: str, parts: Parts, results: Mapping[Any, Any]) -> None:
        first, values = parts[0][1], [own["value"] for _, own in parts]
        sizes = [len(slots) for slots, _ in parts]
        if isinstance(value := values[0], _Result):
            call, key = value
            value = (
                self._module.get_submodule(key or "")
                if call is None
                else results[call]
                if key is None
                else results[call][key]
            )
        elif first["reduce"]:
            value = _REDUCTIONS[first["reduce"]](values)
        else:
            counts = [own["count"] for _, own in parts]
            value = weighted(values, sizes if None in counts else [*map(float, counts)])
        kwargs, given = dict(first["kwargs"]), [own["kwargs"].get("batch_size") for _, own in parts]
        constant = len(set(given)) == 1 and given != sizes
        if None not in given and not constant:
            kwargs["batch_size"] = sum(given)
        self._module.log(name, value, *first["args"], **kwargs)
