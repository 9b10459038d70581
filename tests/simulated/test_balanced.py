"""How balanced steps share out their work, on the simulated cluster."""

import collections
import json
import random
import re
from pathlib import Path

import pytest
import torch
from torch.utils.data import TensorDataset

from bcgc_mpi import TrainingError, report
from bcgc_mpi.cluster.master import holdings
from tests.ranks.common import ROUTES, coded, cross_entropy, error, mlp, table
from tests.simulated.cluster import Cluster


def train(cluster, during_pass, batches, samples=103, hidden=9, shipped=False, **options):
    """`during_pass` gets the numbers of the samples in each of a worker's passes."""
    data = TensorDataset(*table(samples).tensors, torch.arange(samples))

    def loss_fn(model, batch):
        if cluster.rank:
            during_pass(batch[2].tolist())
        return cross_entropy(model, batch)

    def script(master, model):
        assert max(error(master, model, data, batch) for batch in batches) < 1e-5

    build = lambda: (mlp(hidden), loss_fn, None if shipped and cluster.rank else data)  # noqa: E731
    cluster.run(build, script, [during_pass], cut="always", check=False, **options)


@pytest.mark.parametrize(("hidden", "options"), ROUTES)
def test_work_that_was_done_twice_counts_once_and_is_reported(hidden, options):
    cluster, luck = Cluster(4), random.Random(0)
    stall = lambda rows: cluster.compute(0.0002 * len(rows) + 0.03 * luck.random() ** 4)  # noqa: E731
    train(cluster, stall, [None] * 20, hidden=hidden, out="run", **options)
    last = json.loads(Path("run/timeline.jsonl").read_text().splitlines()[-1])
    work = sum(map(collections.Counter, last["work"].values()), collections.Counter())
    assert (last["route"], work["counted"]) == (options.get("route", "direct"), 20 * 103)
    assert work["wasted"] > 0
    report.main(["run"])
    page = Path("run/report.html").read_text()
    rows = re.findall(r"<td>(\d+)</td><td>([\d.]+)%</td><td>([\d.]+)%</td>", page)
    passes, shares, wasted = (sum(map(float, column)) for column in zip(*rows, strict=True))
    assert len(rows) == 4 and passes >= 20 * 4
    assert shares == pytest.approx(100, abs=0.3)
    assert wasted == pytest.approx(100 * work["wasted"] / 2060, abs=0.3)


@pytest.mark.parametrize("options", [{"max_redundancy": 1}, {"shipped": True}])
def test_a_worker_gets_work_only_from_the_data_that_it_holds(options, monkeypatch):
    """With rank 1 slow, the others would gladly take its samples."""
    cluster, touched = Cluster(4), collections.defaultdict(set)
    monkeypatch.setattr(holdings, "_MOST_HELD", 1000)

    def during_pass(rows):
        touched[cluster.rank].update(rows)
        cluster.compute(len(rows) * (0.0005 if cluster.rank == 1 else 0.00005))

    batches = [random.Random(step).sample(range(400), 120) for step in range(10)]
    train(cluster, during_pass, batches, 400, **options)
    assert 100 < max(map(len, touched.values())) <= 200


@pytest.mark.parametrize(("options", "largest"), [({}, 62), ({"micro_batch": 50}, 50)])
def test_a_fast_worker_gets_more_passes_and_only_slightly_larger_ones(options, largest):
    cluster, sizes = Cluster(4), collections.defaultdict(list)

    def during_pass(rows):
        sizes[cluster.rank].append(len(rows))
        cluster.compute(len(rows) * (0.0005 if cluster.rank == 1 else 0.01))

    train(cluster, during_pass, [None] * 8, 200, **options)
    assert sum(sizes[1]) > 2 * max(sum(sizes[rank]) for rank in (2, 3, 4))
    assert max(map(max, sizes.values())) == largest


def test_a_model_with_convolutions_gets_few_different_sizes():
    cluster, luck, sizes = Cluster(3), random.Random(0), set()
    data = table(3 * 128)

    def loss_fn(model, batch):
        sizes.update([len(batch[0])] if cluster.rank else [])
        cluster.compute(0.001 * len(batch[0]) * (0.2 + luck.random()))
        return cross_entropy(model, batch)

    def build():
        layers = [torch.nn.Unflatten(1, (1, 6)), torch.nn.Conv1d(1, 1, 4), torch.nn.Flatten()]
        return torch.nn.Sequential(*layers), loss_fn, data

    def script(master, model):
        assert max(error(master, model, data) for _ in range(20)) < 1e-5

    cluster.run(build, script, [sizes, luck], cut="always", check=False)
    assert len(sizes) > 4 and all(size % 8 == 0 for size in sizes)


def tight(cluster, most):
    def during_pass(rows):
        cluster.compute(0.001)
        if len(rows) > most():
            torch.empty(2**60, dtype=torch.uint8)

    return during_pass


@pytest.mark.parametrize("lengths", [None, [200] + [10] * 102])
@pytest.mark.parametrize(("hidden", "options"), [*ROUTES, (9, coded(inject="off"))])
def test_a_pass_that_runs_out_of_memory_is_halved_with_one_notice(hidden, options, lengths, caplog):
    cluster = Cluster(4)
    during_pass = tight(cluster, lambda: 2 * cluster.rank + 1)
    train(cluster, during_pass, [None] * 2, hidden=hidden, lengths=lengths, **options)
    assert caplog.text.count("ran out of memory") == 1


def test_a_worker_with_room_for_just_an_even_share_keeps_it_with_no_notice(caplog):
    cluster, sizes = Cluster(4), []

    def during_pass(rows):
        cluster.compute(len(rows) * (0.0005 if cluster.rank == 1 else 0.01))
        if cluster.rank == 1:
            sizes.append(len(rows))
        if len(rows) > 50:
            torch.empty(2**60, dtype=torch.uint8)

    train(cluster, during_pass, [None] * 8, 200)
    tried = sizes.index(62)
    assert max(sizes[tried + 2 :]) == 50 and "memory" not in caplog.text


def test_a_single_sample_that_does_not_fit_is_an_error():
    cluster = Cluster(4)
    with pytest.raises(TrainingError, match="can't allocate memory"):
        train(cluster, tight(cluster, lambda: 0), [None])
