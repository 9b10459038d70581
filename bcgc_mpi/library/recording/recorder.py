"""Writes the run folder as the run goes."""

from __future__ import annotations

import contextlib
import datetime
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol, Self, TextIO

from torch import nn

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import run_folder as folders
from bcgc_mpi.files.text import read_json
from bcgc_mpi.files.weights import save_tensors
from bcgc_mpi.files.writing import to_json, write_json
from bcgc_mpi.library.batches import Batches
from bcgc_mpi.library.recording.provenance import provenance
from bcgc_mpi.library.recording.status import StatusFile
from bcgc_mpi.library.roster import WorkerRecord
from bcgc_mpi.options import Options
from bcgc_mpi.passes.outputs import Sums, means
from bcgc_mpi.planning.plan import Plan

_OF_A_START = ("started", "command", "directory", "versions", "machines")
#: Returns a step's line for `timeline.jsonl`, if it has one, given when the run began.
Timeline = Callable[[float], dict[str, Any] | None]


def step_record(step: int, sums: Sums, seconds: float) -> dict[str, Any]:
    """Return what every line of `steps.jsonl` has."""
    metrics = means(sums)
    record = {"step": step, "loss": metrics.pop("loss"), "seconds": seconds}
    return record | ({"metrics": metrics} if metrics else {})


class Engine(Protocol):
    """What computes the steps: the workers, or one process."""

    recorder: Recorder | None
    batches: Batches

    @property
    def plan(self) -> Plan: ...

    @property
    def events(self) -> list[dict[str, Any]]:
        """What has happened to the workers and the plan. The recorder empties this list."""

    def machines(self) -> dict[int, dict[str, Any]]:
        """Return what each rank computes on."""

    def workers(self) -> list[WorkerRecord]:
        """Return the workers that are in the job now."""


class Recorder:
    def __init__(self, engine: Engine, options: Options, model: nn.Module, samples: int) -> None:
        assert options.out is not None
        self.folder = Path(options.out).absolute()  # The script may change its directory.
        self._options = options
        self._engine = engine
        self._model = model
        self._restarted = folders.is_restarted_in(self.folder)
        self._resuming = options.resume or self._restarted
        #: What `run.json` and `summary.json` say of the run. A caller may add to it.
        self.facts: dict[str, Any] = {
            "format_version": folders.FORMAT_VERSION,
            "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "workers": engine.plan.workers,
            "parameters": engine.plan.parameters,
            "samples": samples,
            "options": options.as_record(),
            "approximate": engine.plan.approximate,
            **provenance(with_mpi=len(engine.machines()) > 1),
        }
        self.on_wait: Callable[[], None] | None = None
        self.summary: dict[str, Any] = {}
        self._exits = contextlib.ExitStack()
        self._files: dict[str, TextIO] = {}
        self._board: Any = None
        self._metrics: dict[str, float] = {}
        self._last: dict[str, Any] = {}
        self._sums = {"seconds": 0.0, "predicted_seconds": 0.0}
        self._count = 0
        self._most_workers = 0
        self._worst = 0.0
        self._latest: Timeline | None = None
        self._status = StatusFile(self.folder)
        self._started = self._drawn = time.monotonic()

    def __enter__(self) -> Self:
        options = self._options
        if self._resuming and (self.folder / "run.json").exists():
            before = read_json(self.folder / "run.json", folders.FORMAT_VERSION)
            start = {name: before.get(name) for name in _OF_A_START}
            self.facts["earlier_starts"] = [*before.get("earlier_starts", []), start]
        writer = _tensorboard_writer() if options.tensorboard else None
        overwrite = options.overwrite and not self._restarted
        self._exits.enter_context(folders.claimed(self.folder, overwrite, self._resuming))
        if writer:
            self._board = self._exits.enter_context(writer(self.folder / "tensorboard"))
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, *_: object) -> None:
        with self._exits:
            self._take_events()
            if self._files:
                self._draw()
                self._status.write(self._engine.batches.step, ended=True)
            crashed = kind is not None and not isinstance(error, SystemExit)
            if isinstance(error, SystemExit) and error.code:
                if self._files:  # The script has chosen to end, and its weights may be good.
                    self._save_model()
            elif not crashed and (self._files or self._engine.batches.step or not self._resuming):
                self._open(self._engine.batches.step)
                self._save_model()
                self._conclude()

    def _open(self, done: int) -> None:
        """Called late, once a resumed loop has said where it stands."""
        if self._files:
            return
        folder = self.folder
        folders.rewind(folder, done)
        for record in folders.read_log(folder / "steps.jsonl"):
            self._count_in(record)
        for record in folders.read_log(folder / "events.jsonl"):
            self._metrics |= record.get("values", {})
            self.facts["approximate"] |= bool(record.get("plan", {}).get("approximate"))
        self._started = time.monotonic() - self._last.get("wall_seconds", 0.0)
        self.facts |= self._where()
        write_json(folder / "run.json", self.facts)
        self._engine.plan.save(folder / "plan.json")
        for name in folders.LOGS:
            self._files[name] = self._exits.enter_context((folder / name).open("a", buffering=1))

    def _where(self) -> dict[str, Any]:
        machines = self._engine.machines()
        hosts = {rank: machine["host"] for rank, machine in machines.items() if rank}
        return {"hosts": hosts, "machines": machines}

    def _write(self, name: str, record: dict[str, Any]) -> None:
        self._files[name].write(to_json(record) + "\n")

    def sync(self) -> None:
        """A checkpoint must not be ahead of the logs."""
        for file in self._files.values():
            os.fsync(file.fileno())

    def _take_events(self) -> None:
        while events := self._engine.events:
            self.event(record := events.pop(0))
            if record["event"] == "plan":
                self.facts["approximate"] |= self._engine.plan.approximate
                self._most_workers = max(self._most_workers, len(record["ranks"]))
                self._engine.plan.save(self.folder / "plan.json")

    def event(self, record: dict[str, Any]) -> None:
        record = {"step": self._engine.batches.step} | record
        between_steps = record["event"] == "metrics"
        self._open(record["step"] if between_steps else self._engine.batches.began_after)
        self._write("events.jsonl", record | {"wall_seconds": self._wall()})
        self._metrics |= record.get("values", {})
        self._chart(record["step"], record.get("values", {}))

    def step(self, record: dict[str, Any], timeline: Timeline | None = None) -> None:
        self._take_events()
        number = int(record["step"])
        self._open(self._engine.batches.began_after)
        self._write("steps.jsonl", record := record | {"wall_seconds": self._wall()})
        self._count_in(record)
        self._chart(
            number, {name: record[name] for name in ("loss", "seconds")} | record.get("metrics", {})
        )
        self._latest = timeline
        self._status.step_ended(record)
        self._show_status()
        # Ten timelines for each power of ten, and one a minute.
        if number % 10 ** (len(str(number)) - 1) == 0 or time.monotonic() - self._drawn > 60:
            self._draw()

    def waiting(self) -> None:
        """Called often while a step is under way, before it has changed the model."""
        self._take_events()
        self._show_status()
        if self.on_wait:
            self.on_wait()

    def note_workers(self) -> None:
        """Remember them for `status.json`, which still shows them once the run has ended."""
        self._status.workers = self._engine.workers()

    def _show_status(self) -> None:
        if self._status.is_due():
            self.note_workers()
            self._status.write(self._engine.batches.step, ended=False)

    def _wall(self) -> float:
        return time.monotonic() - self._started

    def _chart(self, step: int, values: dict[str, float]) -> None:
        for name, value in values.items() if self._board else ():
            self._board.add_scalar(name, value, step)

    def _count_in(self, record: dict[str, Any]) -> None:
        self._count = self._count + 1
        self._last = record
        self._metrics |= record.get("metrics", {})
        self._worst = max(self._worst, float(record.get("gradient_error", 0)))
        for name in self._sums:
            self._sums[name] += float(record.get(name, math.nan))

    def _draw(self) -> None:
        if self._latest is None:
            return
        record = self._latest(self._started)
        self._latest = None
        self._drawn = time.monotonic()
        if record:
            self._write("timeline.jsonl", record)

    def _save_model(self) -> None:
        save_tensors(self.folder / "model.safetensors", self._model.state_dict())

    def _conclude(self) -> None:
        mean = {
            name: total / self._count if self._count and not math.isnan(total) else None
            for name, total in self._sums.items()
        }
        self.summary = self.facts | {
            **self._where(),
            "workers": self._most_workers or self.facts["workers"],
            "steps": self._engine.batches.step,
            "final_loss": self._last.get("loss"),
            "test_accuracy": self._metrics.get("test_accuracy"),
            "metrics": self._metrics,
            "mean_step_seconds": mean["seconds"],
            "mean_predicted_seconds": mean["predicted_seconds"],
            "max_gradient_error": self._worst if self._options.verify else None,
            "wall_seconds": self._last.get("wall_seconds"),
            "plan": self._engine.plan.to_dict(),
        }
        write_json(self.folder / "summary.json", self.summary)


@contextlib.contextmanager
def recording(engine: Engine, options: Options, model: nn.Module, samples: int) -> Iterator[None]:
    """Give the engine a recorder meanwhile, if the options name a run folder."""
    with contextlib.ExitStack() as closing:
        if options.out is not None:
            engine.recorder = closing.enter_context(Recorder(engine, options, model, samples))
            closing.callback(setattr, engine, "recorder", None)  # A cycle would keep the buffers.
        yield


def _tensorboard_writer() -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise InputError("--tensorboard needs TensorBoard: pip install tensorboard.") from None
    return SummaryWriter
