"""The members by themselves: seats, and the verdicts on silence."""

import types

from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.member import State
from bcgc_mpi.cluster.payloads import Greeting
from bcgc_mpi.cluster.protocol import Timing
from bcgc_mpi.cluster.transport.interface import Machine
from bcgc_mpi.state.mirror import Holding
from tests.simulated.cluster import CheckedMembers

GREETING = Greeting(Machine("host", "machine", "", "cpu", [0], 1, 1))


def members_of(launched, joining):
    clock = types.SimpleNamespace(time=0.0, now=lambda: clock.time)
    members = CheckedMembers(launched, 1.0, clock)

    def wait(seconds):
        for _ in range(round(seconds / 0.05)):
            clock.time += 0.05
            members.handle(events.Ticked(dead=()))

    for rank in joining:
        members.handle(events.Joined(rank, GREETING, Holding(), shares=False))
    return members, wait


def test_a_launched_rank_keeps_its_seat_and_a_later_one_takes_the_first_that_is_free():
    members, _ = members_of(launched=[1, 2], joining=[2, 7, 1])
    members.handle(events.Ticked(dead={2}))
    members.handle(events.Joined(8, GREETING, Holding(), shares=False))
    assert {rank: member.seat for rank, member in members.present.items()} == {1: 0, 8: 1, 7: 2}
    assert (members.seats, members.answering()) == (3, (1, 7, 8))


def test_silence_counts_only_once_another_has_finished_and_an_answer_ends_it():
    members, wait = members_of(launched=[1, 2], joining=[1, 2])
    slow = members.everyone[2]
    members.handle(events.Asked(slow))
    wait(5)
    members.handle(events.OthersFinished())
    wait(0.9)
    assert slow.state is State.WORKING
    wait(0.2)
    assert (slow.state, members.answering()) == (State.LOST, (1,))
    members.handle(events.Answered(slow, Timing()))
    assert members.answering() == (1, 2)
    assert [event["event"] for event in members.news] == ["lost", "rejoined"]
