"""`status.json`: how a run stands just now, for `bcgc status`."""

from __future__ import annotations

import collections
import dataclasses
import math
import time
from pathlib import Path
from typing import Any

from bcgc_mpi.files.run_folder import FORMAT_VERSION
from bcgc_mpi.files.writing import to_json
from bcgc_mpi.library.roster import WorkerRecord

# The file is written at most once in so many seconds, with the figures of so many steps.
_EVERY = 1.0
_STEPS = 20


class StatusFile:
    """Keeps the latest steps' times, and writes them with the workers."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "status.json"
        self._steps = collections.deque[dict[str, Any]](maxlen=_STEPS)
        self._written = -math.inf
        self.workers: list[WorkerRecord] = []

    def step_ended(self, record: dict[str, Any]) -> None:
        """Take a line of `steps.jsonl`."""
        self._steps.append(record)

    def is_due(self) -> bool:
        return time.monotonic() - self._written > _EVERY

    def write(self, step: int, ended: bool) -> None:
        self._written = time.monotonic()
        steps = self._steps
        spent: dict[str, float] = collections.defaultdict(float)
        for record in steps:
            for name, seconds in record.get("spent", {}).items():
                spent[name] += seconds / len(steps)
        span = steps[-1]["wall_seconds"] - steps[0]["wall_seconds"] if steps else 0
        status = {
            "format_version": FORMAT_VERSION,
            "written": time.time(),
            "ended": ended,
            "step": step,
            "loss": steps[-1]["loss"] if steps else None,
            "steps_per_second": (len(steps) - 1) / span if span else None,
            "spent": spent,
            "workers": [dataclasses.asdict(worker) for worker in self.workers],
        }
        # It is stale within a second, so no step waits for it to reach the disk.
        scratch = self._path.with_name(".status.json.partial")
        scratch.write_text(to_json(status), encoding="utf-8")
        scratch.replace(self._path)
