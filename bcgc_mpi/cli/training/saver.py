"""When `train` writes a checkpoint, and what it may resume from."""

from __future__ import annotations

import time
from typing import Any

import torch

from bcgc_mpi.cli.training.datasets import Data
from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.cli.training.signals import Requests, Stopped
from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import checkpoints as checkpoint
from bcgc_mpi.library.recording.recorder import Recorder
from bcgc_mpi.notices import log
from bcgc_mpi.options import flag

_FIXED = (
    "seed",
    "batch_size",
    "cut",
    "optimizer",
    "lr",
    "weight_decay",
    "schedule",
    "test_share",
    "momentum",
)


class Saver:
    recorder: Recorder

    def __init__(self, settings: Settings, data: Data, requests: Requests, **parts: Any) -> None:
        self._settings = settings
        self._requests = requests
        self._parts = parts
        self._folder = settings.folder / "checkpoints"
        self._run = {name: getattr(settings, name) for name in _FIXED} | {"data": data.digest}
        #: The master's state after the last whole step. It moves on as soon as the next begins.
        self.position = {"step": 0, "epoch": 0, "used": 0}
        self._saved_step = 0
        self._due = time.monotonic() + 60

    def resume(self) -> None:
        saved = checkpoint.newest(self._folder)
        if saved is None and (self._settings.folder / "summary.json").exists():
            raise InputError(
                f"The run in {self._settings.folder} is finished, and has no checkpoint to go on "
                "from. Restore one, or start another run with a new --out."
            )
        if saved is None:
            log.info("%s holds no checkpoint, so training starts at step 1.", self._settings.folder)
            return
        if "run" not in saved["parts"]:
            raise InputError(f"A script of your own wrote {self._folder}. Resume with that script.")
        for name, value in self._run.items():
            if (before := saved["parts"]["run"].get(name)) != value:
                was = "other data" if name == "data" else f"{flag(name)} {before}, not {value}"
                raise InputError(
                    f"The run in {self._settings.folder} was trained with {was}. Resume it as it "
                    "was, or start another with a new --out."
                )
        if saved["step"] > self._settings.steps:
            raise InputError(f"The run is at step {saved['step']} already. Raise --steps.")
        checkpoint.restore(saved, self._parts)
        self.position = saved["parts"]["master"]
        self._saved_step = saved["step"]
        log.info("Resuming after step %d.", saved["step"])

    def after_step(self, position: dict[str, int]) -> None:
        self.position = position
        every = self._settings.checkpoint_every
        step = position["step"]
        last = self._settings.steps
        due = time.monotonic() > self._due if every is None else every and step % every == 0
        if due or step == last:
            self._save()
        if step < last:
            self.heed_signals()

    def heed_signals(self) -> None:
        if not self._requests.checkpoint:
            return
        self._requests.checkpoint = False
        self._save()
        step = self.position["step"]
        if self._requests.stop:
            raise Stopped(f"Stopped by {self._requests.stop} after step {step}.")
        log.info("Checkpoint after step %d is saved.", step)

    def _save(self) -> None:
        step = self.position["step"]
        started = time.monotonic()
        if step == self._saved_step:
            return
        if not all(torch.isfinite(weights).all() for weights in self._parts["model"].parameters()):
            raise diverged(step, "a weight")
        try:
            self.recorder.sync()
            checkpoint.save_checkpoint(
                self._folder, step, master=self.position, run=self._run, **self._parts
            )
        except OSError as error:
            raise TrainingError(
                f"The checkpoint of step {step} could not be written ({error}). Earlier ones are "
                "whole. Make room, and carry on with --resume."
            ) from None
        now = time.monotonic()
        self._saved_step = step
        self._due = now + max(60, 20 * (now - started))


def diverged(step: int, what: str) -> TrainingError:
    return TrainingError(
        f"Step {step}: {what} is NaN or infinite, so training stops, and nothing is saved over "
        "the last checkpoint. Lower --lr, or check the data."
    )
