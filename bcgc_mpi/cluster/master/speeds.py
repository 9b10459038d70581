"""What the members' timings add up to, for the planner and the run folder."""

from __future__ import annotations

from bcgc_mpi.cluster.master.members import Members

# The processor time of a sample is taken from so many of each member's latest timings.
_LATEST = 4


def paces(members: Members) -> list[float]:
    """Return the latest seconds per sample, of any worker."""
    timings = (timing for member in members.present.values() for timing in member.timings)
    return [timing.seconds / timing.samples for timing in timings]


def cpu_per_sample(members: Members) -> float:
    """Return the processor time that a sample has lately taken, over all workers."""
    everyone = members.everyone.values()
    timings = [timing for member in everyone for timing in list(member.timings)[-_LATEST:]]
    timings = timings or [member.latest for member in everyone if member.latest]
    return sum(timing.cpu for timing in timings) / max(sum(timing.samples for timing in timings), 1)
