"""Random faults on the simulated cluster. benchmarks/simulated_faults.py runs many more seeds."""

import itertools

import pytest

from bcgc_mpi import TrainingError
from bcgc_mpi.balanced.fetching import Gatherings
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.inbox import Inbox
from bcgc_mpi.cluster.master.model import SharedModel
from bcgc_mpi.cluster.master.rounds import MasterHalf
from bcgc_mpi.cluster.protocol import Pass
from tests.simulated import campaign
from tests.simulated.cluster import Broken
from tests.simulated.turns import Hang

SEEDS = range(36)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_gradient_is_autograds_whatever_fails(seed):
    assert campaign.run(seed).error < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_a_seed_repeats_message_for_message(seed):
    first, again, other = (campaign.run(own).digest for own in (seed, seed, seed + 3))
    assert first == again != other


def old_weights_are_kept(monkeypatch):
    """The master takes the weights for unchanged, and does not send them."""
    monkeypatch.setattr(SharedModel, "_has_packed_weights", lambda self: self._weights_version > 0)


def a_broken_gathering_is_not_cleared(monkeypatch):
    gather = Gatherings.begin

    def faulty(self, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(self._total, "clear", lambda: None)
            gather(self, *arguments)

    monkeypatch.setattr(Gatherings, "begin", faulty)


def a_request_is_counted_twice(monkeypatch):
    """Once in a hundred passes."""
    send, passes = Inbox.send, itertools.count(1)

    def faulty(self, member, message):
        if isinstance(message, Pass) and next(passes) % 100 == 0:
            self._members.handle(events.Asked(member))
        return send(self, member, message)

    monkeypatch.setattr(Inbox, "send", faulty)


def a_worker_is_asked_without_a_count(monkeypatch):
    """The invariants find this at its first answer."""
    monkeypatch.setattr(Pass, "answered", False)


def a_half_writes_to_a_member(monkeypatch):
    """It is harmless, and only the check that members change through events can find it."""

    def faulty(self, member):
        member.weights_version = self.round.weights.version

    monkeypatch.setattr(MasterHalf, "_note_weights", faulty)


@pytest.mark.parametrize(
    "plant",
    [
        old_weights_are_kept,
        a_broken_gathering_is_not_cleared,
        a_request_is_counted_twice,
        a_worker_is_asked_without_a_count,
        a_half_writes_to_a_member,
    ],
)
def test_a_planted_bug_is_caught(plant, monkeypatch):
    def fails(seed):
        try:
            return not campaign.run(seed).error < 1e-5
        except (Hang, TrainingError, Broken):
            return True

    plant(monkeypatch)
    assert any(fails(seed) for seed in SEEDS if seed % 3)  # The bugs are in balanced steps.
