"""The workers as a user sees them: who is there, how fast each is, and who is slow for good."""

from __future__ import annotations

import statistics
from dataclasses import dataclass

from bcgc_mpi.cluster.master.member import Member
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.notices import Notices

# A worker's speed is taken from so many of its latest timings.
_LATEST = 8
# It is named if it is so many times as slow for so many seconds. Any machine has shorter spells.
_SLOW = 2.0
_STAYS = 10.0


@dataclass(frozen=True)
class WorkerRecord:
    """One entry of `master.workers`."""

    #: Such as "rank 3" or "guest 7". No other worker of the job ever has it.
    name: str
    host: str
    #: "working", "lost" while it is silent, or "leaving" once a guest has had notice.
    state: str
    #: Its recent samples per second, over the median worker's. None until it has been measured.
    speed: float | None
    #: Its part of all recent work, from 0 to 1.
    share: float


def records_of(members: Members) -> list[WorkerRecord]:
    """Return a record for each worker that is present, in the order of their ranks."""
    present = [member for _, member in sorted(members.present.items())]
    paces = {member: statistics.median(_paces(member)) for member in present if member.timings}
    usual = statistics.median([1 / pace for pace in paces.values()] or [1])
    work = sum(member.recent_samples for member in present) or 1
    return [
        WorkerRecord(
            name=member.name.partition(" on ")[0],
            host=member.greeting.machine.host,
            state="leaving" if member.leaving else member.state.value,
            speed=1 / paces[member] / usual if member in paces else None,
            share=member.recent_samples / work,
        )
        for member in present
    ]


class SlowWorkers:
    """Names each worker once whose passes all stay twice as slow as the others' usual one."""

    def __init__(self, members: Members, notices: Notices) -> None:
        self._members = members
        self._notices = notices
        #: Those that were slow at the latest comparison, and since when they have been.
        self._since: dict[Member, float] = {}

    def compare(self, now: float) -> None:
        present = self._members.present.values()
        measured = [member for member in present if len(member.timings) >= _LATEST]
        if len(measured) < 2:
            return
        medians = sorted(statistics.median(_paces(member)) for member in measured)
        usual = statistics.median(medians[:-1])  # That of the rest, for any that is slower.
        slow = (member for member in measured if min(_paces(member)) >= _SLOW * usual)
        self._since = {member: self._since.get(member, now) for member in slow}
        for member in (member for member, since in self._since.items() if now - since >= _STAYS):
            times = statistics.median(_paces(member)) / usual
            self._notices.warn(
                f"Worker {member.name} stays {times:.1f} times as slow as the rest. If it should "
                "not be, see what else runs on that machine.",
                about=member.name,
            )


def _paces(member: Member) -> list[float]:
    timings = list(member.timings)[-_LATEST:]
    return [max(timing.seconds, 1e-9) / timing.samples for timing in timings]
