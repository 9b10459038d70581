"""What `train` prints: whole lines, since under mpirun the output is a pipe."""

from __future__ import annotations

import os
import shlex
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader

from bcgc_mpi.backend.randomness import borrowed
from bcgc_mpi.cli.training.datasets import Data
from bcgc_mpi.cli.training.models import evaluating, for_model
from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.cluster.master.speeds import cpu_per_sample
from bcgc_mpi.library.master import Master
from bcgc_mpi.library.team import Team
from bcgc_mpi.notices import log
from bcgc_mpi.options import PlanOptions
from bcgc_mpi.planning.describe import block_table
from bcgc_mpi.planning.planner import solve

_MOST_PREDICTED_STEPS = 2000


def evaluate(model: nn.Module, data: Data) -> dict[str, float]:
    if not len(data.test):
        return {}
    with evaluating(model), borrowed():
        pairs = [
            (model(for_model(model, inputs)).reshape(len(inputs), -1).cpu().double(), targets)
            for inputs, targets in DataLoader(data.test, 512)
        ]
    outputs, targets = (torch.cat(column) for column in zip(*pairs, strict=True))
    if "classes" in data.preprocessing:
        return {"test_accuracy": float((outputs.argmax(1) == targets.reshape(-1)).double().mean())}
    targets = targets.reshape(outputs.shape).double()
    errors = (outputs - targets) ** 2
    scale = torch.tensor(data.preprocessing.get("target_scale", 1.0))
    return {
        "test_r2": float(1 - errors.sum() / ((targets - targets.mean(0)) ** 2).sum()),
        "test_rmse": float((errors * scale**2).mean().sqrt()),
    }


def _scores(metrics: dict[str, Any]) -> str:
    if "test_accuracy" in metrics:
        return f"test accuracy {metrics['test_accuracy']:.1%}"
    if "test_r2" in metrics:
        return f"test R² {float(metrics['test_r2']):.3f}, RMSE {float(metrics['test_rmse']):.4g}"
    return "no test part"


def _python() -> str:
    """As the user's shell will find it: `make run` leaves the venv inactive."""
    if os.environ.get("VIRTUAL_ENV") == sys.prefix:
        return "python"
    path = Path(sys.executable)
    return str(
        path.relative_to(Path.cwd()) if path.parent.parent.is_relative_to(Path.cwd()) else path
    )


class Progress:
    def __init__(self, settings: Settings, data: Data, model: nn.Module, batch: int) -> None:
        self._settings = settings
        self._data = data
        self._model = model
        self._batch = batch
        self._shown: tuple[int, float] | None = None

    def begin(self, parameters: int) -> None:
        settings = self._settings
        data = self._data
        classes = data.preprocessing.get("classes")
        log.info(
            f"Data: {settings.data}, {len(data.train):,} training and {len(data.test):,} test "
            f"samples, {f'{len(classes)} classes' if classes else 'regression'}.\n"
            f"Model: {settings.model}, {parameters:,} parameters; {settings.steps} steps of "
            f"{self._batch:,} samples."
        )
        if settings.inject != "off":
            log.info(
                f"Slowdowns are injected on purpose (--inject {settings.inject}, --stragglers "
                f"{settings.stragglers}). Turn them off with --inject off --scheme auto."
            )

    def step(self, master: Master, loss: float) -> None:
        steps = self._settings.steps
        now = time.monotonic()
        if self._shown is None and len(master.plan.blocks) > 1:
            log.info(block_table(master.plan))
        since, then = self._shown or (master.step, now)
        due = master.step % max(steps // 20, 1) == 0 or master.step == steps or now - then > 60
        if due or self._shown is None:
            master.log(**(metrics := evaluate(self._model, self._data)))
            pace = f"  {(now - then) / (master.step - since):.3f} s/step" if self._shown else ""
            count = f"{master.step:{len(str(steps))}}/{steps}"
            log.info(f"step {count}  loss {loss:.4f}  {_scores(metrics)}{pace}")
            self._shown = master.step, time.monotonic()

    def end(self, team: Team, summary: dict[str, Any]) -> None:
        log.info(f"\nDone after {summary['steps']} steps: {_scores(summary['metrics'])}.")
        if summary["approximate"]:
            log.info("This run is approximate: its gradients were inexact.")
        if summary["max_gradient_error"] is not None:
            log.info(
                f"Largest gradient error against autograd: {summary['max_gradient_error']:.1e}"
            )
        times = {"measured": summary["mean_step_seconds"]}
        if summary["mean_predicted_seconds"] is not None:
            times["predicted"] = summary["mean_predicted_seconds"]
        if "predicted" in times and team.injection:
            times |= self._baselines(team, summary["workers"], summary["parameters"])
        if times["measured"] is not None:
            log.info("Mean step time" + " (predictions are for the same draws)" * (len(times) > 1))
            for name, seconds in times.items():
                log.info(f"  {name:<24}{seconds:8.3f} s")
        if (waiting := times.get("predicted, uncoded")) and (measured := times["measured"]):
            log.info(
                f"A step took {measured:.3f} s. Waiting for every worker would have taken "
                f"{waiting:.3f} s on the same draws: {waiting / measured:.2f} times as long."
            )
        elif self._settings.inject == "off" and self._settings.scheme != "uncoded":
            log.info("To see what waiting for every worker takes, run it with --scheme uncoded.")
        folder = self._settings.folder
        command = shlex.join([_python(), "-m", "bcgc_mpi.report", "--open", str(folder)])
        log.info(f"The run is in {folder}. See it with: {command}")

    def _baselines(self, team: Team, workers: int, parameters: int) -> dict[str, float]:
        injection = team.injection
        assert injection is not None
        steps = range(1, min(self._settings.steps, _MOST_PREDICTED_STEPS) + 1)
        delays = np.array([injection.delays(step, range(workers)) for step in steps])
        cpu = cpu_per_sample(team.members) * self._batch / workers
        times = {}
        for scheme in ("single-block", "uncoded"):
            plan = solve(workers, parameters, PlanOptions(scheme=scheme), injection.stragglers)
            if seconds := injection.predicted(plan, delays, cpu):
                times[f"predicted, {scheme}"] = seconds
        return times


class Quiet(Progress):
    """For a run of a sweep, which has a line of its own for each."""

    def begin(self, parameters: int) -> None:
        pass

    def step(self, master: Master, loss: float) -> None:
        if master.step == self._settings.steps:
            master.log(**evaluate(self._model, self._data))

    def end(self, team: Team, summary: dict[str, Any]) -> None:
        pass
