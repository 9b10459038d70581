"""The scheduler against made-up workers, whose true times it is never told."""

import collections
import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi.balanced.scheduling.scheduler import Scheduler
from bcgc_mpi.balanced.scheduling.shares import Outlook
from bcgc_mpi.balanced.scheduling.simulator import simulate_steps
from bcgc_mpi.balanced.scheduling.sizes import Sizes
from bcgc_mpi.balanced.scheduling.speeds import Speeds, Surprises

FATES = ["fine"] * 6 + ["stall", "die", "skip", "vanish", "no memory"]


class Cluster:
    """Keeps its own books: the rows in each worker's sum. Worker 0 always lives."""

    def __init__(self, workers, least, seed):
        self.scheduler, self.rng, self.now = Scheduler(workers), random.Random(seed), 0.0
        self.least = least
        self.queues = [collections.deque() for _ in range(workers)]
        self.dead, self.fits = set(), [math.inf] * workers

    def step(self, rows, held, largest):
        scheduler, self.sums = self.scheduler, collections.defaultdict(list)
        paces = [10 ** self.rng.uniform(-4, -1) for _ in held]
        scheduler.begin(self.now, rows, held, Sizes(largest, self.least))
        for _ in range(5000):
            for worker, queue in enumerate(self.queues):
                if not queue and worker not in self.dead:
                    scheduler.join(worker, self.now)
            for stretch in scheduler.assign(self.now):
                worker = stretch.worker
                assert 0 < len(stretch) <= min(largest, self.fits[worker])
                assert any(a <= stretch.start and stretch.stop <= b for a, b in held[worker])
                self._start(stretch, paces[worker] * (len(stretch) + 3))
            if scheduler.done:
                return sorted(row for own in self.sums.values() for row in own)
            ends = [queue[0][0] for queue in self.queues if queue]
            self.now = max(self.now, min(scheduler.review_at, *ends, math.inf))
            assert self.now < math.inf
            for worker, queue in enumerate(self.queues):
                if queue and queue[0][0] <= self.now:
                    self._end(worker, *queue.popleft()[1:])
        raise AssertionError("The step does not end.")

    def _start(self, stretch, seconds):
        worker, queue = stretch.worker, self.queues[stretch.worker]
        fate = self.rng.choice(FATES if worker else ["fine", "fine", "stall"])
        seconds *= {"stall": 10 ** self.rng.uniform(0, 2), "die": math.inf}.get(fate, 1)
        queue.append(
            (max(self.now, queue[-1][0] if queue else 0) + seconds, stretch, seconds, fate)
        )

    def _end(self, worker, stretch, seconds, fate):
        if fate == "vanish":  # With its sum, and then its answer comes after all.
            self.scheduler.leave(worker, self.now, with_results=True)
            self.sums.pop(worker, None)
        if fate == "no memory" and len(stretch) > 1:
            self.fits[worker] = min(self.fits[worker], len(stretch) // 2)
            self.scheduler.limit(worker, len(stretch) // 2)
        if fate in ("skip", "no memory"):
            self.scheduler.abandon(worker, self.now)
        elif self.scheduler.finish(worker, seconds, self.now).counted:
            assert stretch in self.scheduler.stretches
            self.sums[worker] += range(stretch.start, stretch.stop)


@given(st.integers(1, 9), st.sampled_from([1, 16]), st.integers(0, 2**32), st.data())
def test_each_row_counts_once_and_a_step_ends_while_one_worker_lives(workers, least, seed, data):
    cluster = Cluster(workers, least, seed)
    for _ in range(5):
        rows = data.draw(st.integers(1, 300))
        span = st.lists(st.integers(0, rows), min_size=2, max_size=2, unique=True).map(sorted)
        spans = st.one_of(st.just([(0, rows)]), span.map(lambda ends: [tuple(ends)]))
        held = [[(0, rows)], *(data.draw(spans) for _ in range(workers - 1))]
        largest = data.draw(st.integers(max(rows // 20, 1), rows))
        assert cluster.step(rows, held, largest) == list(range(rows))


@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=20), st.floats(0, 10))
def test_a_pass_is_never_expected_to_have_ended_already(surprises, so_far):
    """Also where every pass before it was faster than predicted."""
    for most in (0.05, 5):
        seen = Surprises(4)
        for surprise in surprises:
            seen.add(1.0, min(surprise, most))
        seen.digest()
        assert (seen.expected(lasted := np.array([so_far, 0.3])) >= lasted).all()


def play(table, steps=40):
    """Step times and passes, for seconds per even share (steps × workers) of 96 samples."""
    workers, passes = table.shape[1], collections.defaultdict(list)

    def duration(step, worker, samples, start):
        passes[step].append(samples)
        return table[step, worker] * (samples + 8) / 104

    held = [[(0, 96 * workers)]] * workers
    return np.array(simulate_steps(duration, steps, held, 96 * workers, 96)), passes


def test_even_workers_get_one_pass_each_as_under_ddp():
    times, passes = play(0.3 * np.random.default_rng(0).uniform(0.99, 1.01, (40, 16)))
    assert all(passes[step] == [96] * 16 for step in range(3, 40))
    assert times[3:].max() < 0.3 * 1.02


def test_lasting_differences_are_shared_out_to_the_best_split():
    table = np.tile([0.2, 0.2, 0.2, 0.7], (40, 1))
    by_brute_force = min(
        max(0.7 * (slow + 8), 0.2 * ((384 - slow) / 3 + 16)) / 104 for slow in range(97)
    )
    assert play(table)[0][5:].mean() == pytest.approx(by_brute_force, rel=0.02)


def test_the_papers_stragglers_cost_little_more_than_perfect_sharing():
    table = 0.1 + np.random.default_rng(0).exponential(1, (40, 16))
    limit = (16 / (1 / table[5:]).sum(axis=1)).mean()
    assert limit < play(table)[0][5:].mean() < 1.3 * limit


def test_a_worker_that_freezes_costs_less_than_half_a_pass():
    table = np.full((40, 8), 0.3)
    table[20:, 3] = 1e6
    assert play(table)[0][20:].max() < 0.3 * 1.5


def test_a_worker_too_slow_to_get_work_gets_it_again_once_it_recovers():
    table = np.full((60, 4), 0.3)
    table[:10, 0] = 9
    assert play(table, 60)[0][-5:].max() < 0.3 * 1.02


@given(st.lists(st.tuples(st.floats(0, 2), st.floats(0.01, 1)), min_size=1, max_size=5), st.data())
def test_the_horizon_is_when_handing_out_sample_by_sample_would_end(workers, data):
    samples, (free, pace) = data.draw(st.integers(1, 60)), np.array(workers).T
    ends = sorted(f + p * (n + 2 * math.ceil(n / 7)) for f, p in workers for n in range(1, 61))
    found = Outlook(free, pace, np.full(len(free), 2.0), np.full(len(free), 7.0)).horizon(samples)
    # It counts fractions of a sample, of which each worker has less than one.
    least = ends[samples - len(workers) - 1] if samples > len(workers) else 0
    assert least * 0.99 <= found <= ends[samples - 1] * 1.01


def test_the_masters_time_between_steps_is_not_charged_to_a_worker():
    scheduler = Scheduler(2)
    now = 0.0
    for _ in range(4):
        scheduler.begin(now, 20, [[(0, 20)]] * 2, Sizes(10))
        scheduler.join(0, now), scheduler.join(1, now)
        while not scheduler.done:
            given = scheduler.assign(now)
            now += 1
            for stretch in given:
                scheduler.finish(stretch.worker, 1, now)
    scheduler.begin(now, 20, [[(0, 20)]] * 2, Sizes(10))
    scheduler.join(0, now), scheduler.join(1, now)
    assert len(scheduler.assign(now)) == 2
    scheduler.begin(now + 1000, 20, [[(0, 20)]] * 2, Sizes(10))
    scheduler.finish(1, 1, now + 1000)
    assert scheduler.speeds.pace[1] < 2 * scheduler.speeds.pace[0]


def test_a_late_pass_of_the_step_before_is_no_sign_that_speeds_last():
    speeds = Speeds(2)
    nobody = np.zeros(2, bool)
    for step in range(12):
        speeds.begin(8, nobody)
        slow, fast = step % 2, 1 - step % 2
        speeds.add(fast, 1, 10.0, current=False, warm=True)  # It was the slow one then.
        speeds.add(fast, 1, 1.0, current=True, warm=True)
        speeds.add(slow, 1, 10.0, current=True, warm=True)
    assert not speeds.lasting


def test_workers_that_come_later_or_replace_others_get_their_share():
    scheduler, now = Scheduler(0), 0.0
    for paces, new in [([1], [0]), ([1, 1, 0.5], [1, 2]), ([1, 0.25, 0.5], [1])]:
        for worker in new:
            scheduler.seat(worker)
        for _ in range(8):
            scheduler.begin(now, 420, [[(0, 420)]] * len(paces), Sizes(420))
            for worker in range(len(paces)):
                scheduler.join(worker, now)
            running = []
            while running or not scheduler.done:
                for stretch in scheduler.assign(now):
                    start = max([now, *(end for end, who, _ in running if who == stretch.worker)])
                    seconds = paces[stretch.worker] * len(stretch)
                    running.append((start + seconds, stretch.worker, seconds))
                running.sort()
                now, worker, seconds = running.pop(0)
                scheduler.finish(worker, seconds, now)
        counted = [stretch for stretch in scheduler.stretches if stretch.counted]
        rows = np.bincount([stretch.worker for stretch in counted], list(map(len, counted)))
        speeds = 1 / np.array(paces)
        assert rows == pytest.approx(420 * speeds / speeds.sum(), abs=15)
