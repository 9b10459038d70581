"""A run folder, read back: finished, cut short, or made by `connect(out=...)`."""

from __future__ import annotations

import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.run_folder import FORMAT_VERSION, PREPROCESSING_VERSION, SPENT, read_log
from bcgc_mpi.files.text import read_json
from bcgc_mpi.planning.plan import Plan

_COLUMNS = (
    "step",
    "wall_seconds",
    "loss",
    "seconds",
    "predicted_seconds",
    "decoding_residual",
    "bytes_sent",
    "bytes_received",
)


class Bar(NamedTuple):
    """A stretch of a worker's lane. With no block, it is work that was dropped unsent."""

    rank: int
    start: float
    stop: float
    block: int | None
    used: bool


@dataclass(frozen=True)
class Run:
    name: str
    #: summary.json, or run.json for a run that has not finished.
    facts: dict[str, Any]
    finished: bool
    plan: Plan | None
    #: A column of steps.jsonl each, with NaN where a step has no such figure.
    steps: dict[str, np.ndarray]
    events: list[dict[str, Any]]
    #: The metrics that the loss returned, in the form of events.
    returned: list[dict[str, Any]]
    timelines: list[dict[str, Any]]
    classes: list[str]
    #: The seconds of the mean worker, by what they went to, over the steps that have recorded that.
    spent: dict[str, float]

    @classmethod
    def load(cls, folder: Path) -> Run:
        def stored(name: str, newest: int = FORMAT_VERSION) -> dict[str, Any]:
            return read_json(folder / name, newest) if (folder / name).exists() else {}

        summary = stored("summary.json")
        facts = summary or stored("run.json")
        if not facts and not (folder / "steps.jsonl").exists():
            raise InputError(f"{folder} is not a run folder: it has no run.json. Name the --out.")
        rows = []
        returned = []
        spent = dict[str, float]()
        for record in read_log(folder / "steps.jsonl"):
            rows.append([float(record.get(name, "nan")) for name in _COLUMNS])
            for name in SPENT if "spent" in record else ():
                spent[name] = spent.get(name, 0.0) + float(record["spent"].get(name, 0))
            if "metrics" in record:
                returned.append(
                    {"wall_seconds": record["wall_seconds"], "values": record["metrics"]}
                )
        return cls(
            name=folder.resolve().name,
            facts=facts,
            finished=bool(summary),
            plan=Plan.load(folder / "plan.json") if (folder / "plan.json").exists() else None,
            steps=dict(zip(_COLUMNS, np.array(rows).reshape(-1, len(_COLUMNS)).T, strict=True)),
            events=list(read_log(folder / "events.jsonl")),
            returned=returned,
            timelines=list(read_log(folder / "timeline.jsonl")),
            classes=stored("preprocessing.json", PREPROCESSING_VERSION).get("classes", []),
            spent=spent,
        )

    def metrics(self) -> dict[str, list[tuple[float, float]]]:
        """Return each logged figure against wall time."""
        series: dict[str, list[tuple[float, float]]] = {}
        for event in self.returned + self.events:
            for name, value in event.get("values", {}).items():
                series.setdefault(name, []).append((event["wall_seconds"], float(value)))
        return series

    def timeline(self, step: int | None) -> dict[str, Any] | None:
        """That step's, or else a typical one of the later steps."""
        if step is None:
            later = sorted(self.timelines[len(self.timelines) // 2 :], key=duration)
            return later[len(later) // 2] if later else None
        for timeline in self.timelines:
            if timeline["step"] == step:
                return timeline
        kept = ", ".join(str(timeline["step"]) for timeline in self.timelines[:60])
        raise InputError(f"{self.name} keeps no timeline of step {step}. It has: {kept or 'none'}.")

    @property
    def expectation(self) -> str:
        """What `predicted_seconds` is. No balanced step can meet it."""
        return "limit (perfect sharing)" if self.plan and self.plan.on_demand else "predicted"

    @property
    def scheme(self) -> str:
        """The run's label: its plan, or else its scheme."""
        options = self.facts.get("options", {})
        return f"the plan {options['plan']}" if options.get("plan") else options.get("scheme", "–")

    @property
    def approximate(self) -> bool:
        return bool(self.facts.get("approximate") or (self.plan and self.plan.approximate))

    def host(self, rank: int | str) -> str:
        joined = {str(event["rank"]): event["host"] for event in self.events if "host" in event}
        return (joined | self.facts.get("hosts", {})).get(str(rank), "unknown")

    def visits(self) -> list[dict[str, Any]]:
        """Return for each guest when it came, and when and how it went."""
        visits: list[dict[str, Any]] = []
        staying: dict[int, dict[str, Any]] = {}
        for event in self.events:
            if event["event"] == "joined":  # After a restart, ranks are given out anew.
                visits.append({"came": event, "went": None})
                staying[event["rank"]] = visits[-1]
            elif (
                event["event"] in ("lost", "left", "refused", "rejoined")
                and event["rank"] in staying
            ):
                staying[event["rank"]]["went"] = None if event["event"] == "rejoined" else event
        return visits

    def ranking(self) -> list[dict[str, Any]]:
        """Return the workers, slowest first."""
        paces = self.timelines[-1]["seconds_per_sample"] if self.timelines else {}
        usual = statistics.median(paces.values()) if paces else 1
        work = self.timelines[-1].get("work", {}) if self.timelines else {}
        counted = sum(counts.get("counted", 0) for counts in work.values())
        losses = [str(event["rank"]) for event in self.events if event["event"] == "lost"]
        ranks = sorted({*paces, *work, *losses}, key=lambda rank: -paces.get(rank, np.inf))
        return [
            {
                "rank": rank,
                "host": self.host(rank),
                "slowness": paces[rank] / usual if rank in paces else None,
                "passes": work.get(rank, {}).get("passes"),
                **{
                    name: work.get(rank, {}).get(name, 0) / counted if counted else None
                    for name in ("counted", "wasted")
                },
                "lost": losses.count(rank),
            }
            for rank in ranks
        ]


def block_names(timeline: dict[str, Any]) -> list[str]:
    balanced = "route" in timeline
    return ["pass"] if balanced else [f"s={level}" for level in timeline["redundancies"]]


def duration(timeline: dict[str, Any]) -> float:
    return max(timeline["decoded"])


def bars(timeline: dict[str, Any]) -> list[Bar]:
    found = []
    for lane in timeline["lanes"]:
        for made in lane.get("passes", ()):
            stop = duration(timeline) if made["seconds"] is None else made["seconds"]
            block = None if made["seconds"] is None else 0
            found.append(
                Bar(lane["rank"], made["start"], max(stop, made["start"]), block, made["used"])
            )
        if lane.get("start") is None:
            continue
        rank = lane["rank"]
        results = lane["results"]
        # A worker starts each block as it sends the one before, or in version 1 when `asked`.
        later = lane.get("asked", [result["seconds"] for result in results])
        starts = [lane["start"], *later][: len(timeline["decoded"])]
        for start, result in zip(starts, results, strict=False):
            found.append(Bar(rank, start, result["seconds"], result["block"], result["used"]))
        for start in starts[len(results) :]:
            found.append(Bar(rank, start, max(duration(timeline), start), None, False))
    return found
