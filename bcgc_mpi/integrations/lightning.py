"""`Trainer(strategy=BcgcStrategy())`: Lightning's loop runs on rank 0, and its steps on the
workers.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch

from bcgc_mpi.errors import InputError
from bcgc_mpi.library.port import (
    Calls,
    Session,
    alone,
    device_number,
    launched,
    local_rank,
    missing,
    start_job,
)

try:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from lightning.pytorch.strategies import SingleDeviceStrategy
    from lightning.pytorch.trainer.states import TrainerStatus
    from lightning.pytorch.utilities import rank_zero_only
    from lightning_utilities import apply_to_collection
except ModuleNotFoundError as error:
    raise missing("lightning") from error

from bcgc_mpi.integrations.lightning_steps import ModuleStep, snapshot
from bcgc_mpi.library.port import Item, LoneRun, Peeking, Window, mean_of

__all__ = ["BcgcStrategy"]


# What the Tuner's callbacks find, and a script reads afterwards.
_FINDINGS = ("optimal_lr", "optimal_batch_size")


class BcgcStrategy(SingleDeviceStrategy):
    """Runs Lightning's loops on rank 0, and its steps on the workers.

    `options` are those of `bcgc_mpi.connect`. The batches of one optimizer's step go to the workers
    whole, so set `accumulate_grad_batches` to at least their number. With one rank it is
    Lightning's single-device strategy.
    """

    strategy_name = "bcgc"

    def __new__(cls, *_: Any, **__: Any) -> BcgcStrategy:
        """The package `pytorch_lightning` is a copy, whose Trainer takes only its own classes."""
        older = sys.modules.get("pytorch_lightning")
        if older and not issubclass(cls, older.strategies.SingleDeviceStrategy):
            cls = type(cls.__name__, (cls, older.strategies.SingleDeviceStrategy), {})
        return super().__new__(cls)

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._calls = Calls(options)
        self._alone = alone()
        self._lone_run = LoneRun(self._calls)
        self._session: Session | None = None
        #: Lightning fills this in.
        self.parallel_devices: list[torch.device] = []
        if not self._alone:
            start_job()
            # Or Lightning would find MPI or Slurm, and act on them.
            self.cluster_environment = LightningEnvironment()
            self.global_rank = rank_zero_only.rank = launched()[1]
            self.local_rank = local_rank()
            # Lightning only asks whether it is 0, for prepare_data_per_node=False.
            self.node_rank = int(self.global_rank != self.local_rank)
            if older := sys.modules.get("pytorch_lightning.utilities"):
                older.rank_zero_only.rank = self.global_rank

    @property
    def root_device(self) -> torch.device:
        devices = self.parallel_devices
        return devices[device_number(len(devices))] if devices else super().root_device

    @property
    def is_global_zero(self) -> bool:
        return self.global_rank == 0

    @property
    def launcher(self) -> Any:
        return _Launcher(self)

    @property
    def restore_checkpoint_after_setup(self) -> bool:
        """A worker never gets that far, so only rank 0 needs the file."""
        return not self.is_global_zero

    def barrier(self, name: str | None = None, *_: Any, **__: Any) -> None:
        """The workers wait for files that rank 0 writes. It waits for them only at the start."""
        if self._alone or (self._session and name != "pre_setup"):
            return
        session = self._session or Session({})
        if self._session and not session.job.sessions:  # Each host has prepared its own data.
            session.job.meet()
        (session.tell if self.is_global_zero else session.heard)(f"barrier {name}")

    def setup(self, trainer: Trainer) -> None:
        module = self.lightning_module
        session = self._session
        assert module is not None
        super().setup(trainer)  # On a worker too, since configure_optimizers may set attributes.
        if session:
            session.open(module, ModuleStep(module, trainer, self.precision_plugin))

    def optimizer_step(self, *args: Any, **kwargs: Any) -> Any:
        """Each package's own method takes only that package's modules."""
        stock: Any = SingleDeviceStrategy
        if not isinstance(self.lightning_module, LightningModule):
            stock = sys.modules["pytorch_lightning"].strategies.SingleDeviceStrategy
        return stock.optimizer_step(self, *args, **kwargs)

    def process_dataloader(self, dataloader: object) -> object:
        return dataloader if self._alone or isinstance(dataloader, Peeking) else Peeking(dataloader)

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        if not (self._session and self._session.batches):
            returned = self._own_training_step(*args, **kwargs)
            step = self._trainer.fit_loop.total_batch_idx + 1
            self._lone_run.computed(self._trainer.lightning_module, step, _loss_in(returned))
            return returned
        batches = self._session.batches
        trainer = self._trainer
        usual = trainer.accumulate_grad_batches
        hooks = (self.lightning_module, *trainer.callbacks)
        if usual > 1 and any(map(_reads_gradients, hooks)):
            batches.take_turns(True, "on_after_backward may need each one's gradient")
        index = trainer.fit_loop.epoch_loop.batch_idx
        total = trainer.num_training_batches
        left = 0 if trainer.is_last_batch else int(min(usual - index % usual, total - index)) - 1
        scaler = getattr(self.precision_plugin, "scaler", None)
        window = Window(
            trainer.fit_loop.total_batch_idx, usual, left, scaler.get_scale() if scaler else 1.0
        )
        item, upcoming = self._items(args, trainer.train_dataloader, index, total)
        if taken := batches.train(item, self._values("training_step"), upcoming, window):
            loss = None if taken.loss is None else taken.loss.to(self.root_device)
            return loss if taken.returned is None else taken.returned | {"loss": loss}
        returned = self._own_training_step(*args, **kwargs)
        batches.computed_here(window, _loss_in(returned))
        return returned

    def _own_training_step(self, *args: Any, **kwargs: Any) -> Any:
        returned = super().training_step(*args, **kwargs)
        if isinstance(returned, Mapping) and "loss" in returned:
            return {**returned, "loss": mean_of(returned["loss"])}
        return mean_of(returned)

    def validation_step(self, *args: Any, **kwargs: Any) -> Any:
        if not self._session:
            return super().validation_step(*args, **kwargs)
        trainer = self._trainer
        limits = (
            trainer.num_sanity_val_batches if trainer.sanity_checking else trainer.num_val_batches
        )
        return self._evaluate("validation_step", args, trainer.val_dataloaders, limits)

    def test_step(self, *args: Any, **kwargs: Any) -> Any:
        if not self._session:
            return super().test_step(*args, **kwargs)
        return self._evaluate(
            "test_step", args, self._trainer.test_dataloaders, self._trainer.num_test_batches
        )

    def predict_step(self, *args: Any, **kwargs: Any) -> Any:
        if not self._session:
            return super().predict_step(*args, **kwargs)
        trainer = self._trainer
        return self._evaluate(
            "predict_step", args, trainer.predict_dataloaders, trainer.num_predict_batches
        )

    @property
    def _trainer(self) -> Any:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    def _values(self, hook: str) -> dict[str, Any]:
        return {"hook": hook, "state": snapshot(self._trainer), "grad": torch.is_grad_enabled()}

    def _evaluate(self, hook: str, args: tuple[Any, ...], loaders: Any, limits: Any) -> Any:
        assert self._session and self._session.batches
        every: list[Peeking] = []
        apply_to_collection(loaders, Peeking, every.append)
        number = args[2] if len(args) > 2 else 0
        known = number < len(every) and (len(every) == 1 or len(args) > 2)
        index = args[1] if len(args) > 1 else 0
        limit = (limits[number] if isinstance(limits, list) else limits) if known else 0
        item, upcoming = self._items(args, every[number] if known else None, index, limit)
        taken = self._session.batches.evaluate(item, self._values(hook), upcoming)
        return taken.returned if taken else getattr(super(), hook)(*args)

    def _items(
        self, args: tuple[Any, ...], loaders: Any, index: int, total: float
    ) -> tuple[Item, Callable[[int], list[Item]]]:
        """Return a step's batch with its other arguments, and a way to get the next ones."""
        batch, *rest = args
        trainer = self._trainer

        def item(batch: Any, ahead: int) -> Item:
            numbers = (rest[0] + ahead, *rest[1:]) if rest else ()
            last = (
                index + ahead + 1 == total if trainer.training and ahead else trainer.is_last_batch
            )
            return Item(batch, {"rest": numbers, "is_last_batch": bool(last)})

        def upcoming(count: int) -> list[Item]:
            following = _upcoming(loaders, int(min(count, total - index - 1)))
            converted = map(self.precision_plugin.convert_input, following)
            return [item(later, ahead) for ahead, later in enumerate(converted, 1)]

        return item(batch, 0), upcoming


def _loss_in(returned: Any) -> torch.Tensor | None:
    return returned.get("loss") if isinstance(returned, Mapping) else returned


def _reads_gradients(owner: Any) -> bool:
    defined_in = owner.on_after_backward.__module__
    return defined_in.partition(".")[0] not in ("lightning", "pytorch_lightning")


def _upcoming(loaders: Any, count: int) -> list[Any]:
    """Return the next batches of a loader, or of several in a list or a dict, in that shape."""
    every: list[Peeking] = []
    apply_to_collection(loaders, Peeking, every.append)
    if count < 1 or not every:
        return []
    # Lightning has fetched one batch ahead if it does not know how many there are.
    early = not all(loader.is_sized for loader in every)
    batches = {id(loader): loader.upcoming(count, with_latest=early) for loader in every}
    return [
        apply_to_collection(loaders, Peeking, lambda loader, n=number: batches[id(loader)][n])
        for number in range(min(map(len, batches.values())))
    ]


class _Launcher:
    """mpirun has started the ranks. This makes each of them return what rank 0 does."""

    is_interactive_compatible = True

    def __init__(self, strategy: BcgcStrategy) -> None:
        self._strategy = strategy

    def launch(
        self, function: Callable[..., Any], *args: Any, trainer: Trainer, **kwargs: Any
    ) -> Any:
        strategy = self._strategy
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        resuming = bool(given.get("ckpt_path") or trainer.ckpt_path)
        training = trainer.state.fn == "fit"
        if strategy._alone:
            recorded = strategy._lone_run.training(resuming, torch.initial_seed())
            with recorded if training else contextlib.nullcontext():
                return function(*args, **kwargs)
        _refuse_what_cannot_work(strategy, trainer)
        session = Session(strategy._calls.options(training, resuming, torch.initial_seed()))
        strategy._session = session
        try:
            call = functools.partial(function, *args, **kwargs)
            return session.run(call, lambda: _state(trainer), lambda state: _adopt(trainer, state))
        finally:
            strategy._session = None

    def kill(self, signum: Any) -> None:
        """The workers end when rank 0 does."""


def _saving_callbacks(trainer: Trainer) -> list[Any]:
    """Return those whose state a script's later lines read."""
    return [*trainer.checkpoint_callbacks, *trainer.early_stopping_callbacks]


def _state(trainer: Any) -> dict[str, Any]:
    findings: dict[str, Any] = {}
    for callback in trainer.callbacks:
        findings |= {name: getattr(callback, name) for name in _FINDINGS if hasattr(callback, name)}
    return {
        "progress": trainer.fit_loop.state_dict(),
        "metrics": dict(trainer.callback_metrics),
        "callbacks": {
            callback.state_key: callback.state_dict() for callback in _saving_callbacks(trainer)
        },
        "findings": findings,
    }


def _adopt(trainer: Any, state: dict[str, Any]) -> None:
    trainer.fit_loop.load_state_dict(state["progress"])
    trainer.callback_metrics.update(state["metrics"])
    for callback in _saving_callbacks(trainer):
        if saved := state["callbacks"].get(callback.state_key):
            callback.load_state_dict(saved)
    for callback in trainer.callbacks:
        for name in state["findings"].keys() & vars(callback).keys():
            setattr(callback, name, state["findings"][name])
    trainer.state.status = TrainerStatus.FINISHED
    trainer.state.stage = None


def _refuse_what_cannot_work(strategy: BcgcStrategy, trainer: Any) -> None:
    module = strategy.lightning_module
    assert module is not None
    steps = (module.training_step, module.validation_step, module.test_step, module.predict_step)
    kinds = {
        kind.__name__
        for plugin in (*trainer.callbacks, strategy.precision_plugin)
        for kind in type(plugin).__mro__
    }
    if not module.automatic_optimization and trainer.state.fn == "fit":
        raise InputError(
            "BcgcStrategy needs automatic optimization: training_step runs on the workers, and "
            "the optimizers are on rank 0. For several optimizers, write the loop with "
            "bcgc_mpi.start, as examples/gan.py does."
        )
    if any("dataloader_iter" in inspect.signature(step).parameters for step in steps):
        raise InputError(
            "BcgcStrategy sends each batch to a worker, so a step must take one, and no "
            "dataloader_iter."
        )
    if kinds & {"DeepSpeedPrecision", "FSDPPrecision"}:
        raise InputError(
            "FSDP and DeepSpeed shard the model, and BcgcStrategy needs all of it on each worker. "
            "Use one or the other."
        )
    if "ModelPruning" in kinds:
        raise InputError(
            "ModelPruning rebuilds layers on rank 0 during fit, and the workers' would stay as "
            "they are. Call torch.nn.utils.prune on every rank, between two calls of fit."
        )
