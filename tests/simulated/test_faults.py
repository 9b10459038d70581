"""Freezes, deaths, cut links and long passes, each on its own, on the simulated cluster."""

import gc
import itertools
import json
import weakref
from pathlib import Path

import pytest
import torch

from bcgc_mpi import TrainingError
from bcgc_mpi.cluster.protocol import Done, PartialSum, Result, Weights
from bcgc_mpi.library.master import engine_of
from bcgc_mpi.passes.replica import Replica
from bcgc_mpi.passes.sums import Total
from tests.ranks.common import COMBINATIONS, ROUTES, coded, cross_entropy, error, mlp, table
from tests.simulated.cluster import Cluster

DATA, STREAMED = table(60), 30_000


def run(cluster, script, hidden=9, seconds=lambda samples: 0.002 * samples, **options):
    """`script` gets the master, and a function that makes exact steps and returns their time."""

    def loss_fn(model, batch):
        cluster.compute(seconds(len(batch[0])))
        return cross_entropy(model, batch)

    def lead(master, model):
        def steps(count=2):
            started = cluster.now
            assert max(error(master, model, DATA) for _ in range(count)) < 1e-5
            return cluster.now - started

        return script(master, steps)

    return cluster.run(
        lambda: (mlp(hidden), loss_fn, DATA), lead, [seconds], cut="always", check=False, **options
    )


def events(folder="run"):
    lines = Path(folder, "events.jsonl").read_text().splitlines()
    return [(one["event"], one.get("rank")) for one in map(json.loads, lines)]


def test_min_redundancy_rides_out_freezes_with_no_pause():
    cluster = Cluster(4)

    def script(master, steps):
        usual = steps(5)
        cluster.freeze(1), cluster.freeze(3)
        assert steps(5) < 1.5 * usual and master.plan.workers == 4

    run(cluster, script, **coded(inject="off", min_redundancy=2, worker_timeout=3600))


@pytest.mark.parametrize(
    ("hidden", "options"),
    [(9, {}), (9, {"max_redundancy": 0}), (9000, {"route": "relay"}), (9, coded(inject="off"))],
)
def test_the_time_out_names_a_frozen_worker_which_later_rejoins(hidden, options):
    cluster = Cluster(4)

    def script(master, steps):
        steps()
        cluster.freeze(2)
        steps(20)
        assert master.plan.workers == 3
        cluster.thaw(2)
        steps(5)
        assert master.plan.workers == 4

    run(cluster, script, hidden, worker_timeout=0.3, out="run", **options)
    assert [one for one in events() if one[0] != "plan"] == [("lost", 2), ("rejoined", 2)]


@pytest.mark.parametrize("fault", ["freeze", "kill"])
@pytest.mark.parametrize("kind", [Weights, PartialSum, Done])
def test_a_relay_that_fails_in_mid_stream_is_bypassed_at_once(fault, kind):
    cluster, sent = Cluster(4, rate=1e8), []

    def strike(source, target, own):
        sent.append((source, own))
        if (source, own) == (2, kind) and sent.count((2, kind)) == (1 if kind is Done else 3):
            getattr(cluster, fault)(2)

    def script(master, steps):
        usual = steps(6) / 6
        cluster.network.on_message = strike
        assert steps(1) < 3 * usual + 0.3 and (2, kind) in sent
        steps()

    run(cluster, script, STREAMED, route="relay", worker_timeout=3600)


def test_an_injected_full_straggler_in_the_chain_is_bypassed():
    options = {"inject": "paper", "pass_seconds": 0.1, "stragglers": "two-point:slow=inf,p=0.3"}
    run(Cluster(4, limit=30), lambda master, steps: steps(8), STREAMED, route="relay", **options)


def test_the_weights_of_a_dropped_step_are_not_taken_for_a_write(caplog):
    cluster, chunks = Cluster(3, rate=1e8), itertools.count(1)

    def loss_fn(model, batch):
        cluster.compute(0.002 * len(batch[0]))
        return cross_entropy(model, batch)

    def strike(source, target, kind):
        if (target, kind) == (2, Weights) and next(chunks) == 2:
            cluster.cut([2], [source], seconds=0.6)

    def script(master, model):
        error(master, model, DATA)
        cluster.network.on_message = strike
        error(master, model, DATA)
        engine_of(master).team.side.job.clock.sleep(1)

    cluster.run(lambda: (mlp(STREAMED), loss_fn, DATA), script, cut="always", route="relay")
    assert "A pass writes" not in caplog.text


def test_the_route_becomes_direct_if_workers_cannot_reach_each_other(caplog):
    cluster = Cluster(4)
    cluster.cut(range(1, 5), range(1, 5))
    run(cluster, lambda _, steps: steps(20), 9000, route="relay", worker_timeout=0.5, out="run")
    assert "passed on no weights" in caplog.text
    last = Path("run/timeline.jsonl").read_text().splitlines()[-1]
    assert json.loads(last)["route"] == "direct"


def test_the_route_becomes_direct_if_only_the_sums_are_stuck(caplog):
    cluster = Cluster(4)

    def strike(source, target, kind):
        if kind is PartialSum and target and not cluster.network.cuts:
            cluster.cut(range(1, 5), range(1, 5))

    cluster.network.on_message = strike
    run(cluster, lambda _, steps: steps(3), 9000, route="relay", worker_timeout=0.5)
    assert "passed on no sum" in caplog.text


def test_a_step_that_is_long_for_everyone_loses_nobody():
    cluster = Cluster(4)
    options = {"scheme": "uncoded", "worker_timeout": 0.3, "out": "run"}
    run(cluster, lambda _, steps: steps(1), seconds=lambda _: 2 + 0.2 * cluster.rank, **options)
    assert events() == [("plan", None)]


def test_a_worker_that_outlasts_the_default_time_out_twice_is_slow_and_not_frozen():
    cluster = Cluster(3, limit=2000)

    def script(master, steps):
        while cluster.now < 150:
            steps(1)
        assert master.plan.workers == 3

    seconds = lambda _: 30 if cluster.rank == 1 else 0.6  # noqa: E731
    run(cluster, script, seconds=seconds, scheme="uncoded", out="run")
    assert events().count(("lost", 1)) == 2


@pytest.mark.parametrize("pair", COMBINATIONS)
def test_a_late_result_never_enters_a_gradient(pair):
    """Rank 1 is the quickest, but its results are held up until later steps are under way."""
    cluster = Cluster(4)

    def hold_up(*sent):
        if sent == (1, 0, Result):
            cluster.cut([1], [0], seconds=0.25)

    cluster.network.on_message = hold_up
    options = coded(*pair, scheme="single-block", min_redundancy=1, inject="off")
    run(cluster, lambda _, steps: steps(30), seconds=lambda _: 0.01 * cluster.rank, **options)
    assert len(cluster.network.cuts) > 1


@pytest.mark.parametrize(("hidden", "options"), ROUTES)
def test_a_lone_pass_on_a_frozen_worker_is_repeated_although_no_speed_is_known(hidden, options):
    cluster = Cluster(3)

    def loss_fn(model, batch):
        if cluster.rank and not any(cluster.turns.frozen):
            cluster.freeze(cluster.rank)
        cluster.compute(0.1)
        return cross_entropy(model, batch)

    script = lambda master, model: error(master, model, DATA, [5])  # noqa: E731
    assert (
        cluster.run(
            lambda: (mlp(hidden), loss_fn, DATA), script, cut="always", check=False, **options
        )
        < 1e-5
    )


def test_the_death_of_every_worker_is_an_error():
    cluster = Cluster(2)
    cluster.kill(1, 0.1), cluster.kill(2, 0.2)
    with pytest.raises(TrainingError, match="Every worker has died"):
        run(cluster, lambda _, steps: steps(20))


@pytest.mark.parametrize("holding_the_lock", [False, True])
@pytest.mark.parametrize("route", ["direct", "relay"])
@pytest.mark.parametrize("call", ["evaluate", "backward"])
def test_a_long_call_after_quick_steps_drops_nobody(call, route, holding_the_lock):
    cluster = Cluster(2)

    def loss_fn(model, batch, each):
        cluster.compute(each * len(batch[0]), holding_the_lock)
        return cross_entropy(model, batch)

    def script(master, model):
        for _ in range(20):
            master.backward(each=0.0005)
        started = cluster.now
        getattr(master, call)(each=0.1)
        return cluster.now - started

    seconds = cluster.run(
        lambda: (mlp(9000), loss_fn, DATA), script, cut="always", route=route, check=False
    )
    assert seconds < 1.3 * 0.1 * len(DATA) / 2


def test_a_session_frees_its_buffers_without_the_garbage_collector(monkeypatch):
    buffers = []
    for kind, name in ((Total, "_gradient"), (Replica, "raw")):

        def noting(self, *arguments, make=kind.__init__, name=name):
            make(self, *arguments)
            buffers.append(weakref.ref(getattr(self, name)))

        monkeypatch.setattr(kind, "__init__", noting)

    def script(master, model):
        master.backward()
        master.evaluate()

    torch.optim.SGD(mlp().parameters())  # What torch loads on first use keeps its caller's frames.
    gc.disable()
    try:
        for options in ({"route": "relay", "out": "run"}, coded()):
            Cluster(2).run(
                lambda: (mlp(9000), cross_entropy, DATA), script, cut="always", **options
            )
        assert buffers and [one() for one in buffers if one() is not None] == []
    finally:
        gc.enable()
