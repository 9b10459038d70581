"""Writes the run folder as the run goes."""

from __future__ import annotations

import contextlib
import datetime
import math
import os
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TextIO

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import read_json, to_json, write_json
from bcgc_mpi.runs import folder as folders
from bcgc_mpi.runs.provenance import provenance
from bcgc_mpi.runs.weights import save_tensors
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.runtime.master.steps import Steps
from bcgc_mpi.runtime.transport import exiting

_OF_A_START = ("started", "command", "directory", "versions", "machines")


class Recorder:
    def __init__(self, coordinator: Coordinator) -> None:
        options, model = coordinator.options, coordinator.model.objective.model
        assert options.out is not None
        self.folder = Path(options.out)
        self._options, self._coordinator, self._model = options, coordinator, model
        #: What `run.json` and `summary.json` say of the run. A caller may add to it.
        self.facts: dict[str, Any] = {
            "format_version": folders.FORMAT_VERSION,
            "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "workers": coordinator.plans.current.workers,
            "parameters": coordinator.plans.current.parameters,
            "samples": coordinator.model.samples,
            "options": options.as_record(),
            "approximate": coordinator.plans.current.approximate,
            **provenance(),
        }
        self.on_wait: Callable[[], None] | None = None
        #: Python is exiting by a SystemExit whose status it does not tell.
        self.complete_only_with_status_0 = False
        self.summary: dict[str, Any] = {}
        self._exits = contextlib.ExitStack()
        self._files: dict[str, TextIO] = {}
        self._board: Any = None
        self._metrics: dict[str, float] = {}
        self._last: dict[str, Any] = {}
        self._sums = {"seconds": 0.0, "predicted_seconds": 0.0}
        self._count, self._worst = 0, 0.0
        self._latest: Steps | None = None
        self._started = self._drawn = time.monotonic()

    def __enter__(self) -> Self:
        options = self._options
        if options.resume and (self.folder / "run.json").exists():
            before = read_json(self.folder / "run.json", folders.FORMAT_VERSION)
            start = {name: before.get(name) for name in _OF_A_START}
            self.facts["earlier_starts"] = [*before.get("earlier_starts", []), start]
        writer = _tensorboard_writer() if options.tensorboard else None
        self._exits.enter_context(folders.claimed(self.folder, options.overwrite, options.resume))
        if writer:
            self._board = self._exits.enter_context(writer(self.folder / "tensorboard"))
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, *_: object) -> None:
        with self._exits:
            self._take_events()
            if self._files:
                self._draw()
            finished = kind is None or (isinstance(error, SystemExit) and not error.code)
            if finished and (self._files or self._coordinator.step or not self._options.resume):
                self._open(self._coordinator.step)
                self._conclude()

    def _open(self, done: int) -> None:
        """Called late, once a resumed loop has said where it stands."""
        if self._files:
            return
        folder, peers = self.folder, self._coordinator.inbox.peers
        folders.rewind(folder, done)
        (folder / "summary.json").unlink(missing_ok=True)
        for record in folders.read_log(folder / "steps.jsonl"):
            self._count_in(record)
        for record in folders.read_log(folder / "events.jsonl"):
            self._metrics |= record.get("values", {})
            self.facts["approximate"] |= bool(record.get("plan", {}).get("approximate"))
        self._started = time.monotonic() - self._last.get("wall_seconds", 0.0)
        self.facts["hosts"] = {rank: peer.machine.host for rank, peer in sorted(peers.items())}
        self.facts["machines"] = self._coordinator.placement.machines()
        write_json(folder / "run.json", self.facts)
        self._coordinator.plans.current.save(folder / "plan.json")
        for name in folders.LOGS:
            self._files[name] = self._exits.enter_context((folder / name).open("a", buffering=1))

    def _write(self, name: str, record: dict[str, Any]) -> None:
        self._files[name].write(to_json(record) + "\n")

    def sync(self) -> None:
        """A checkpoint must not be ahead of the logs."""
        for file in self._files.values():
            os.fsync(file.fileno())

    def _take_events(self) -> None:
        while events := self._coordinator.inbox.events:
            self.event(record := events.pop(0))
            if record["event"] == "plan":
                self.facts["approximate"] |= self._coordinator.plans.current.approximate
                self._coordinator.plans.current.save(self.folder / "plan.json")

    def event(self, record: dict[str, Any]) -> None:
        record = {"step": self._coordinator.step} | record
        self._open(record["step"] - (record["event"] != "metrics"))
        self._write("events.jsonl", record | {"wall_seconds": self._wall()})
        self._metrics |= record.get("values", {})
        self._chart(record["step"], record.get("values", {}))

    def step(self, record: dict[str, Any]) -> None:
        self._take_events()
        number = int(record["step"])
        self._write("steps.jsonl", record := record | {"wall_seconds": self._wall()})
        self._count_in(record)
        self._chart(
            number, {name: record[name] for name in ("loss", "seconds")} | record.get("metrics", {})
        )
        self._latest = None if record.get("on_rank_0") else self._coordinator.steps
        # Ten timelines for each power of ten, and one a minute.
        if number % 10 ** (len(str(number)) - 1) == 0 or time.monotonic() - self._drawn > 60:
            self._draw()

    def waiting(self) -> None:
        """Called often while a step is under way, before it has changed the model."""
        self._take_events()
        if self.on_wait:
            self.on_wait()

    def _wall(self) -> float:
        return time.monotonic() - self._started

    def _chart(self, step: int, values: dict[str, float]) -> None:
        for name, value in values.items() if self._board else ():
            self._board.add_scalar(name, value, step)

    def _count_in(self, record: dict[str, Any]) -> None:
        self._count, self._last = self._count + 1, record
        self._metrics |= record.get("metrics", {})
        self._worst = max(self._worst, float(record.get("gradient_error", 0)))
        for name in self._sums:
            self._sums[name] += float(record.get(name, math.nan))

    def _draw(self) -> None:
        if self._latest is None:
            return
        steps, self._latest, self._drawn = self._latest, None, time.monotonic()
        round, work = steps.round, self._coordinator.work
        if len(round.decoded) < (blocks := len(self._coordinator.setups.slots)):
            return  # The run was stopped in the middle of this step.
        record = {
            "step": round.step,
            "wall_seconds": round.started - self._started,
            "redundancies": round.plan.levels[-blocks:],
            "decoded": [round.decoded[block] for block in sorted(round.decoded)],
            **steps.timeline(),
            "seconds_per_sample": work.seconds_per_sample,
            "work": work.counts,
        }
        self._write("timeline.jsonl", record)

    def _conclude(self) -> None:
        save_tensors(self.folder / "model.safetensors", self._model.state_dict())
        means = {
            name: total / self._count if self._count and not math.isnan(total) else None
            for name, total in self._sums.items()
        }
        self.summary = self.facts | {
            "steps": self._coordinator.step,
            "final_loss": self._last.get("loss"),
            "test_accuracy": self._metrics.get("test_accuracy"),
            "metrics": self._metrics,
            "mean_step_seconds": means["seconds"],
            "mean_predicted_seconds": means["predicted_seconds"],
            "max_gradient_error": self._worst if self._options.verify else None,
            "wall_seconds": self._last.get("wall_seconds"),
            "plan": self._coordinator.plans.current.to_dict(),
        }
        summary = self.folder.absolute() / "summary.json"
        pending = summary.with_name(".summary.json.partial")
        source = shlex.quote(str(pending))
        publish = f"command -p mv {source} {shlex.quote(str(summary))}"
        decide = f"if [ $status = 0 ]; then {publish}; else command -p rm -f {source}; fi"
        later = self.complete_only_with_status_0 and exiting.run_with_status(decide)
        write_json(pending if later else summary, self.summary)


def _tensorboard_writer() -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise InputError("--tensorboard needs TensorBoard: pip install tensorboard.") from None
    return SummaryWriter
