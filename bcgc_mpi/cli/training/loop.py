"""The training loop of `train`, on rank 0."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from typing import Any

import torch
from torch import nn
from torch.utils.data import default_collate

from bcgc_mpi.cli.training.datasets import Data
from bcgc_mpi.cli.training.models import MODELS, Recipe
from bcgc_mpi.cli.training.progress import Progress, Quiet
from bcgc_mpi.cli.training.saver import Saver, diverged
from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.cli.training.signals import Requests
from bcgc_mpi.cli.training.user_files import digests_of
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.run_folder import FORMAT_VERSION
from bcgc_mpi.files.writing import write_json
from bcgc_mpi.library.master import Master, engine_of
from bcgc_mpi.library.recording.recorder import Recorder
from bcgc_mpi.library.session import connect
from bcgc_mpi.passes.layout import Layout
from bcgc_mpi.user_code import UserCode

_LARGEST_DEFAULT_BATCH = 4096
_OPTIMIZERS: dict[str, Any] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "sgd": functools.partial(torch.optim.SGD, momentum=0.9),
    "rmsprop": torch.optim.RMSprop,
}


def train(
    job: Job, settings: Settings, data: Data, requests: Requests, in_sweep: bool = False
) -> dict[str, Any]:
    """Make one run, and return its summary. The workers wait for the recipe of its model.

    A run `in_sweep` prints no progress, scores the model only at its end, and keeps the workers.
    """
    files = digests_of(settings)
    recipe = recipe_for(settings, data)
    torch.manual_seed(settings.seed)
    model = recipe.build()
    optimizer, schedule = _optimizer(settings, model, data)
    saver = Saver(settings, data, requests, model=model, optimizer=optimizer, schedule=schedule)
    if settings.resume:
        saver.resume()
    batch = min(settings.batch_size or _LARGEST_DEFAULT_BATCH, len(data.train))
    progress = (Quiet if in_sweep else Progress)(settings, data, model, batch)
    progress.begin(Layout(model).size)
    job.announce((recipe, not in_sweep))

    own_code = isinstance(recipe.model, UserCode)
    with connect(
        model, recipe.loss, data.train, check=own_code, **settings.for_connect()
    ) as master:
        assert master is not None
        saver.recorder = recorder = _open_folder(master, settings, data, files)
        recorder.on_wait = saver.heed_signals
        requests.training = True
        master.load_state_dict(saver.position)
        for group, rate in zip(optimizer.param_groups, schedule.base_lrs, strict=True):
            group["lr"] = rate * _factor(settings, master.step)  # --steps may have changed.
        epochs = itertools.chain.from_iterable(master.batches(batch) for _ in itertools.count())
        for indices in itertools.islice(epochs, settings.steps - master.step):
            optimizer.zero_grad()
            loss = master.backward(None if batch == len(data.train) else indices)
            _check_finite(master.step, loss, model)
            optimizer.step()
            schedule.step()
            progress.step(master, loss)
            saver.after_step(master.state_dict())
    progress.end(engine_of(master).team, recorder.summary)
    requests.training = False
    return recorder.summary


def recipe_for(settings: Settings, data: Data) -> Recipe:
    model = UserCode.named(settings.model) or settings.model
    if isinstance(model, str) and model not in MODELS:
        raise InputError(
            f"--model {model} is unknown. Use {', '.join(MODELS)} or FILE.py:FUNCTION."
        )
    example = default_collate([data.train[0]])[0]
    if not torch.is_tensor(example):
        raise InputError("Each input must be one tensor or array. For more, use connect().")
    return Recipe(model, example, data.preprocessing["outputs"], data.preprocessing["task"])


def _factor(settings: Settings, step: int) -> float:
    cosine = settings.schedule == "cosine"
    return (1 + math.cos(math.pi * step / settings.steps)) / 2 if cosine else 1.0


def _optimizer(settings: Settings, model: nn.Module, data: Data) -> tuple[Any, Any]:
    decay = settings.weight_decay
    if decay is None:  # A fixed prior, which matters less the more data there is.
        decay = (3 if "classes" in data.preprocessing else 30) / max(len(data.train), 100)
    chosen = {} if settings.momentum is None else {"momentum": settings.momentum}
    kind = _OPTIMIZERS[settings.optimizer]
    optimizer = kind(model.parameters(), settings.lr, weight_decay=decay, **chosen)
    factor = lambda step: _factor(settings, step)  # noqa: E731
    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, factor)


def _open_folder(master: Master, settings: Settings, data: Data, files: dict[str, str]) -> Recorder:
    recorder = engine_of(master).recorder
    assert recorder is not None
    recorder.facts |= {"options": dataclasses.asdict(settings), "data_sha256": data.digest}
    recorder.facts["files_sha256"] = files
    settings.save()
    record = {"format_version": FORMAT_VERSION, "model": settings.model} | data.preprocessing
    write_json(settings.folder / "preprocessing.json", record)
    return recorder


def _check_finite(step: int, loss: float, model: nn.Module) -> None:
    if not math.isfinite(loss):
        raise diverged(step, "the loss")
    for name, parameter in model.named_parameters():
        if parameter.grad is not None and not torch.isfinite(parameter.grad.to_dense()).all():
            raise diverged(step, f"the gradient of {name}")
