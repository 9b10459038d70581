"""What the run folder keeps of a step with workers: its figures, its time and its timeline."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from bcgc_mpi.coded.master import CodedMaster
from bcgc_mpi.library.recording.recorder import Recorder, step_record
from bcgc_mpi.library.team import Team
from bcgc_mpi.passes.outputs import Sums


class StepRecords:
    """Measures each step from `begin` on, and hands its record to the recorder."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._clock = team.side.job.clock
        self._channel = team.side.job.channel
        #: The seconds that the present step has spent on looks and checks.
        self.checking_seconds = 0.0
        #: When the present step began, and when the latest one returned to the user's code.
        self._started = 0.0
        self._returned = math.inf
        self._bytes_before = (0, 0)
        self._figures: dict[str, Any] = {}
        #: By rank, the seconds and the samples that earlier records have covered.
        self._covered: dict[int, tuple[float, float]] = {}

    def begin(self) -> None:
        self._started = self._clock.now()
        self._bytes_before = self._channel.bytes_sent, self._channel.bytes_received
        self._figures = {}

    @contextlib.contextmanager
    def verifying(self) -> Iterator[dict[str, Any]]:
        """Yield a place for figures. The time inside is no part of the step's."""
        started = self._clock.now()
        yield self._figures
        self._started += self._clock.now() - started

    def shared(self, recorder: Recorder, sums: Sums) -> None:
        """Record the latest training round."""
        half = self._team.training
        round = half.round
        seconds = self._clock.now() - self._started
        record = step_record(round.batch.number, sums, seconds) | half.figures() | self._figures
        record["bytes_sent"] = self._channel.bytes_sent - self._bytes_before[0]
        record["bytes_received"] = self._channel.bytes_received - self._bytes_before[1]
        record["worker_seconds"] = self._worker_seconds(round.batch.cuts.size / len(round.ranks))
        record["spent"] = self._time_spent(seconds)
        if (predicted := self._team.predicted_seconds(round)) is not None:
            record["predicted_seconds"] = predicted
        recorder.step(record, self._timeline)
        self._returned = self._clock.now()

    def on_rank_0(self, recorder: Recorder, step: int, sums: Sums) -> None:
        """Record a step that rank 0 has computed."""
        seconds = self._clock.now() - self._started
        recorder.step(step_record(step, sums, seconds) | {"on_rank_0": True})
        self._returned = self._clock.now()

    def _worker_seconds(self, share: float) -> dict[int, float]:
        """Return by rank the seconds for so many samples, at its pace since the last record."""
        found = {}
        for rank, member in sorted(self._team.members.present.items()):
            seconds, samples = self._covered.get(rank, (0.0, 0.0))
            if member.samples > samples:
                pace = (member.seconds - seconds) / (member.samples - samples)
                found[rank] = float(f"{share * pace:.4g}")
                self._covered[rank] = member.seconds, member.samples
        return found

    def _time_spent(self, seconds: float) -> dict[str, float]:
        """Return where the mean worker's time went, from one step's end to the next one's."""
        half = self._team.training
        padding = half.round.batch.cuts.padding
        counted, wasted = (total / len(half.round.ranks) for total in half.seconds_in_passes())
        spent = {
            "counted": counted * (1 - padding),
            "padding": counted * padding,
            "wasted": wasted,
            "messages": max(seconds - self.checking_seconds - counted - wasted, 0.0),
            "checks": self.checking_seconds,
            "user": max(self._started - self._returned, 0.0),
        }
        return {name: float(f"{value:.3g}") for name, value in spent.items()}

    def _timeline(self, began: float) -> dict[str, Any] | None:
        half = self._team.training
        round = half.round
        levels = self._team.plan.levels
        blocks = len(levels) if isinstance(half, CodedMaster) else 1
        if len(round.decoded) < blocks:  # The run was stopped in the middle of this step.
            return None
        members = self._team.members.everyone.values()
        return {
            "step": round.batch.number,
            "wall_seconds": round.started - began,
            "redundancies": levels[-blocks:],
            "decoded": [round.decoded[block] for block in sorted(round.decoded)],
            **half.timeline(),
            "seconds_per_sample": {
                member.rank: member.seconds / member.samples for member in members if member.samples
            },
            "work": {member.rank: member.counts for member in members if member.counts},
        }
