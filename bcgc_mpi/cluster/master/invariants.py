"""What holds for the members after every event. The simulated cluster checks it each time."""

from __future__ import annotations

from bcgc_mpi.cluster.master.member import Member, State
from bcgc_mpi.cluster.master.members import Members

_FINAL = (State.DEAD, State.LEFT)


def broken_invariants(members: Members) -> list[str]:
    """Return each rule that does not hold, with the worker that breaks it."""
    present = list(members.present.values())
    rules = {
        "No two who are present share a seat": len({member.seat for member in present})
        == len(present),
        "No two share a name": len({member.name for member in members.everyone.values()})
        == len(members.everyone),
        "Whoever is present has joined": all(
            members.everyone.get(member.rank) is member for member in present
        ),
    }
    for member in members.everyone.values():
        rules |= {
            f"{rule} ({member.name})": holds for rule, holds in _rules(members, member).items()
        }
    return [rule for rule, holds in rules.items() if not holds]


def _rules(members: Members, member: Member) -> dict[str, bool]:
    is_gone = member.state in _FINAL
    is_set_up = member.layout is not None
    return {
        "It is present until it dies or leaves": (member.rank in members.present) != is_gone,
        "Only guests are in other circles than MPI's": member.is_guest == (member.circle > 0),
        "Only a guest gives notice": member.is_guest or not member.leaving,
        "Its seat exists": 0 <= member.seat < members.seats,
        "It answers no more than it was asked": member.outstanding >= 0,
        "Nothing is awaited of one that is gone": not (is_gone and member.outstanding),
        "One that is lost owes an answer, and so can come back": member.state is not State.LOST
        or member.outstanding > 0,
        "It has a layout from its first setup on": is_set_up == (member.setup_version > 0),
        "It holds weights only in a layout": is_set_up
        or not (member.weights_version or member.tables_version),
        "What fits on all fits on it": member.fits is None or members.fits <= member.fits,
    }
