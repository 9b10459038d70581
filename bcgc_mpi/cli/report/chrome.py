"""Timelines in Chrome's trace event format, which Perfetto opens."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from bcgc_mpi.cli.report.stored import Run, bars, block_names


def chrome_trace(runs: Sequence[Run]) -> dict[str, Any]:
    """Return a process for each run and a thread for each rank. Times are in microseconds."""
    events: list[dict[str, Any]] = []
    for process, run in enumerate(runs, 1):
        names = {0: "master"}
        for timeline in run.timelines:
            zero = timeline["wall_seconds"]
            levels = block_names(timeline)
            common = {"pid": process, "args": {"step": timeline["step"]}}
            for bar in bars(timeline):
                names[bar.rank] = f"rank {bar.rank} on {run.host(bar.rank)}"
                name = "dropped"
                if bar.block is not None:
                    name = f"{levels[bar.block]} {'used' if bar.used else 'not needed'}"
                start = round((zero + bar.start) * 1e6)
                stop = round((zero + bar.stop) * 1e6)
                span = {"ph": "X", "tid": bar.rank, "ts": start, "dur": stop - start}
                events.append({"name": name, **span, **common})
            for level, seconds in zip(levels, timeline["decoded"], strict=True):
                mark = {"ph": "i", "s": "t", "tid": 0, "ts": round((zero + seconds) * 1e6)}
                events.append({"name": f"{level} decoded", **mark, **common})
        label = {"ph": "M", "pid": process}
        events.append({"name": "process_name", "args": {"name": run.name}, **label})
        events += [
            {"name": "thread_name", "tid": rank, "args": {"name": name}, **label}
            for rank, name in names.items()
        ]
    return {"traceEvents": events, "displayTimeUnit": "ms"}
