"""`distribute(trainer)` makes any `transformers.Trainer` use the workers.

The trainer's loop runs on rank 0, and `compute_loss` and `prediction_step` on the workers. Import
this before making `TrainingArguments`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import nn

from bcgc_mpi.errors import InputError
from bcgc_mpi.library.port import (
    Calls,
    Lookahead,
    Session,
    alone,
    has_company,
    hide_launcher,
    missing,
    shadowed,
    start_job,
)

try:
    from transformers import Trainer, TrainingArguments
except ModuleNotFoundError as error:
    raise missing("transformers") from error

from bcgc_mpi.integrations.first_step import FirstStep
from bcgc_mpi.integrations.transformers_ranks import know_device, know_rank, take_rank
from bcgc_mpi.integrations.transformers_steps import TrainerStep, without_count
from bcgc_mpi.library.port import AcceleratePeeking, Item, LoneRun, Peeking, Window

__all__ = ["BcgcTrainer", "distribute"]

AnyTrainer = TypeVar("AnyTrainer")
# Their `training_step` computes one loss, and does not look at the gradient.
_KNOWN_STEPS = ("transformers", "trl", "sentence_transformers", "bcgc_mpi")
_THE_MODEL = {"model", "model_wrapped"}


if has_company():
    start_job()
    hide_launcher()
    know_device()
    know_rank()


def distribute(trainer: AnyTrainer, **options: Any) -> AnyTrainer:
    """Make an instance of `Trainer`, or of any subclass, use the workers, and return it.

    Call it on every rank. `options` are those of `bcgc_mpi.connect`. The batches of one optimizer's
    step go to the workers whole, so accumulate at least as many as there are workers. With one
    rank the trainer works as before. Raises `InputError` for a trainer that cannot work this way.
    """
    if not isinstance(trainer, Trainer):
        raise InputError(
            f"distribute() takes a transformers.Trainer, not {type(trainer).__name__}."
        )
    untyped: Any = trainer
    if hasattr(untyped, "_bcgc"):
        raise InputError("This trainer uses the workers already. Call distribute() only once.")
    untyped._bcgc = None
    if alone():
        untyped.compute_loss = without_count(untyped.compute_loss)
        if options.get("out") is not None:
            untyped._bcgc = _Alone(untyped, options)
    else:
        _refuse_what_cannot_work(untyped.args)
        take_rank(untyped.args)
        untyped._bcgc = _Distributed(untyped, options)
    return trainer


class BcgcTrainer(Trainer):
    """The stock trainer after `distribute`, with `bcgc_options` as that function's options."""

    def __init__(
        self,
        model: Any = None,
        args: Any = None,
        *more: Any,
        bcgc_options: Mapping[str, Any] | None = None,
        **keywords: Any,
    ) -> None:
        if not alone():  # Before the stock class acts on the arguments.
            args = args or TrainingArguments(output_dir="tmp_trainer")
            _refuse_what_cannot_work(args)
            take_rank(args)
        super().__init__(model, args, *more, **keywords)
        distribute(self, **bcgc_options or {})


class _Alone:
    """Writes the run folder of a trainer in one process."""

    def __init__(self, trainer: Any, options: Mapping[str, Any]) -> None:
        self._trainer = trainer
        self._run = LoneRun(Calls(options))
        self._train = trainer.train
        self._training_step = trainer.training_step
        #: How many batches have been trained on, or None until a resumed trainer has said so.
        self._done: int | None = 0
        trainer.train = self.train
        trainer.training_step = self.training_step

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint:
            self._done = None
        with self._run.training(bool(resume_from_checkpoint), self._trainer.args.seed):
            return self._train(resume_from_checkpoint, *args, **kwargs)

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        trainer = self._trainer
        loss = self._training_step(*args, **kwargs)
        if self._done is None:
            self._done = trainer.state.global_step * trainer.args.gradient_accumulation_steps
        self._done += 1
        # It has been scaled for the sum over the optimizer's step.
        self._run.computed(
            trainer.model, self._done, loss * trainer.current_gradient_accumulation_steps
        )
        return loss


class _Distributed:
    """Takes the place of some public methods of one trainer, ahead of any subclass's."""

    def __init__(self, trainer: Any, options: Mapping[str, Any]) -> None:
        self._trainer = trainer
        self._calls = Calls(options)
        self._session: Session | None = None
        self._first_step = FirstStep(trainer)
        #: The batches of the present optimizer's step, and how many of them have had their turn.
        self._batches: list[Any] = []
        self._taken = 0
        #: How many batches earlier calls of `train` have trained on, and all calls so far.
        self._earlier = self._done = 0
        self._loader: Peeking | None = None
        self._own: dict[str, Callable[..., Any]] = {}
        calls = ("train", "evaluate", "predict", "hyperparameter_search")
        steps = ("get_train_dataloader", "get_batch_samples", "compute_loss")
        for name in (*calls, *steps, "evaluation_loop", "prediction_step"):
            self._own[name] = getattr(trainer, name)
            ours = functools.partial(getattr(self, name))
            setattr(trainer, name, functools.update_wrapper(ours, self._own[name]))

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        trainer = self._trainer
        resuming = bool(resume_from_checkpoint)
        self._earlier = 0 if resuming else self._done
        checkpoint = resume_from_checkpoint if trainer.is_world_process_zero() else None

        def call() -> Any:
            with self._first_step.watched(None if trainer.is_world_process_zero() else self._open):
                return self._own["train"](checkpoint, *args, **kwargs)

        try:
            return self._on_all_ranks(call, training=True, resuming=resuming)
        finally:
            if hook := getattr(trainer, "neftune_hook_handle", None):  # A worker leaves early.
                hook.remove()

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self._on_all_ranks(functools.partial(self._own["evaluate"], *args, **kwargs))

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        return self._on_all_ranks(functools.partial(self._own["predict"], *args, **kwargs))

    def hyperparameter_search(self, *_: Any, **__: Any) -> Any:
        raise InputError(
            "hyperparameter_search would draw other trials on each rank. Loop over the settings in "
            "your script, with a new trainer for each, or start one job for each."
        )

    def _on_all_ranks(
        self, call: Callable[[], Any], training: bool = False, resuming: bool = False
    ) -> Any:
        if self._session:
            return call()
        trainer = self._trainer
        take_rank(trainer.args)
        session = Session(self._calls.options(training, resuming, trainer.args.seed))
        if not (training or session.job.is_master):
            call = self._open  # In `train` it goes as far as the data, for what that does first.

        def adopt(state: Any) -> None:
            trainer.state = state
            state.is_local_process_zero = state.is_world_process_zero = False

        self._session = session
        try:
            return session.run(call, lambda: trainer.state, adopt)
        finally:
            self._session = None
            self._batches = []
            trainer.is_in_train = False

    def _open(self) -> Lookahead:
        session = self._session
        trainer = self._trainer
        args = trainer.args
        assert session is not None
        if session.batches is None:
            prepared = trainer.model
            if not session.job.is_master:  # What the trainer's loops do to rank 0's model.
                prepared = trainer.accelerator.prepare_model(
                    trainer.model, evaluation_mode=not trainer.is_in_train
                )
                if not trainer.is_in_train and (args.fp16_full_eval or args.bf16_full_eval):
                    trainer.model.to(torch.float16 if args.fp16_full_eval else torch.bfloat16)
            # Such as a reference model, or a loss with weights of its own.
            others = (vars(trainer)[name] for name in sorted(vars(trainer).keys() - _THE_MODEL))
            modules = [other for other in others if isinstance(other, nn.Module)]
            session.open(trainer.model, TrainerStep(trainer, prepared, self._own), modules)
        assert session.batches is not None
        return session.batches

    def get_train_dataloader(self) -> Any:
        if self._session and not self._session.job.is_master:
            self._open()
        return self._own["get_train_dataloader"]()

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        found = self._own["get_batch_samples"](*args, **kwargs)
        self._batches = found[0]
        self._taken = 0
        self._first_step.has_batches()
        return found

    def compute_loss(
        self,
        model: Any,
        inputs: Any,
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
        **more: Any,
    ) -> Any:
        trainer = self._trainer
        keywords = {"return_outputs": return_outputs, "num_items_in_batch": num_items_in_batch}
        stock = without_count(self._own["compute_loss"])
        if not (self._session and torch.is_grad_enabled()) or return_outputs or more:
            # The caller may differentiate the outputs, so this pass is made here.
            return stock(model, inputs, **keywords, **more)
        altered = self._first_step.reaches_loss(inputs, self._batches)
        batches = self._open()
        usual = trainer.args.gradient_accumulation_steps
        package = trainer.training_step.__module__.partition(".")[0]
        if usual > 1 and package not in _KNOWN_STEPS:
            batches.take_turns(True, "the trainer's own training_step may need each one's gradient")
        elif usual > 1 and altered:
            batches.take_turns(True, "the trainer changes each just before its step")
        following = self._batches[self._taken + 1 :]
        done = self._earlier + trainer.state.global_step * usual + min(self._taken, usual - 1)
        self._taken += 1
        self._done = done + 1
        scaler = trainer.accelerator.scaler
        window = Window(done, usual, len(following), scaler.get_scale() if scaler else 1.0)
        items = (
            num_items_in_batch.item() if torch.is_tensor(num_items_in_batch) else num_items_in_batch
        )

        def upcoming(count: int) -> list[Item]:
            return [Item(batch, {"last": batch is following[-1]}) for batch in following[:count]]

        item = Item(inputs, {"last": not following})
        if taken := batches.train(item, {"items": items}, upcoming, window):
            assert taken.loss is not None
            return taken.loss.to(trainer.args.device)
        loss = stock(model, inputs, **keywords)
        batches.computed_here(window, loss)
        return loss

    def evaluation_loop(self, dataloader: Any, *args: Any, **kwargs: Any) -> Any:
        self._loader = AcceleratePeeking(dataloader)
        try:
            return self._own["evaluation_loop"](self._loader, *args, **kwargs)
        finally:
            self._loader = None

    def prediction_step(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        loader = self._loader

        def upcoming(count: int) -> list[Item]:
            return [] if loader is None else [Item(batch, {}) for batch in loader.upcoming(count)]

        values = {"prediction": (args, kwargs)}
        if self._session and (taken := self._open().evaluate(Item(inputs, {}), values, upcoming)):
            return taken.returned
        with shadowed(self._trainer, compute_loss=without_count(self._own["compute_loss"])):
            return self._own["prediction_step"](model, inputs, *args, **kwargs)


def _refuse_what_cannot_work(args: TrainingArguments) -> None:
    for name in ("fsdp", "deepspeed", "parallelism_config"):
        if getattr(args, name, None):
            raise InputError(
                f"{name} shards the model, and each worker needs all of it. Use one or the other."
            )
    if args.auto_find_batch_size:
        raise InputError(
            "auto_find_batch_size would start again on rank 0 alone. Leave it out, and choose "
            "per_device_train_batch_size."
        )
    if args.world_size > 1:
        raise InputError(
            "These TrainingArguments have started a process group of their own. Import "
            "bcgc_mpi.integrations.transformers before making them, and start the job with "
            "`bcgc run`."
        )
