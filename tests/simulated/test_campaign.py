"""Random faults on the simulated cluster. benchmarks/simulated_faults.py runs many more seeds."""

import itertools

import pytest

from bcgc_mpi import TrainingError
from bcgc_mpi.runtime.master.balanced.gathering import Gatherings
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.master.requests import Requests
from bcgc_mpi.runtime.protocol import Pass
from tests.simulated import campaign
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
    monkeypatch.setattr(SharedModel, "_has_packed_weights", lambda self: self.weights_version > 0)


def a_broken_gathering_is_not_cleared(monkeypatch):
    gather = Gatherings.begin

    def faulty(self, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(self._total, "clear", lambda: None)
            gather(self, *arguments)

    monkeypatch.setattr(Gatherings, "begin", faulty)


def a_request_is_counted_twice(monkeypatch):
    """Once in a hundred passes."""
    sent, passes = Requests.sent, itertools.count(1)

    def faulty(self, message):
        for _ in range(1 + (isinstance(message, Pass) and next(passes) % 100 == 0)):
            sent(self, message)

    monkeypatch.setattr(Requests, "sent", faulty)


@pytest.mark.parametrize(
    "plant", [old_weights_are_kept, a_broken_gathering_is_not_cleared, a_request_is_counted_twice]
)
def test_a_planted_bug_is_caught(plant, monkeypatch):
    def fails(seed):
        try:
            return not campaign.run(seed).error < 1e-5
        except (Hang, TrainingError):
            return True

    plant(monkeypatch)
    assert any(fails(seed) for seed in SEEDS if seed % 3)  # The bugs are in balanced steps.
