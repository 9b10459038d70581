"""`accumulate`, and `evaluate` with a loader: whole batches, judged by one plain process."""

import dataclasses
import threading

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, default_collate

import bcgc_mpi
from bcgc_mpi import InputError, TrainingError
from examples import contrastive
from tests.ranks.common import COMBINATIONS, coded, cross_entropy, distance, error, flat, mlp, table
from tests.simulated.cluster import Cluster
from tests.simulated.loops import plain_backward, state_of, train
from tests.simulated.losses import a_queue_of_negatives, each, labelled, net, soft_dice

PLANS = [{}, {"route": "relay"}, {"scheme": "uncoded"}, *(coded(*pair) for pair in COMBINATIONS)]


@dataclasses.dataclass
class Graph:
    nodes: torch.Tensor
    edges: torch.Tensor


def graphs():
    def loss_fn(model, graph):
        codes = model(graph.nodes)
        return (codes[graph.edges[0]] * codes[graph.edges[1]]).square().sum(), graph.edges.shape[1]

    def draw():
        nodes, edges = torch.randint(3, 30, (2,)).tolist()
        return Graph(torch.randn(nodes, 8), torch.randint(nodes, (2, edges)))

    return net(), loss_fn, draw


def normalised():
    shared = nn.BatchNorm1d(16, momentum=0.3)
    model = net(shared, nn.Tanh(), shared, nn.BatchNorm1d(16, momentum=None))
    return model, cross_entropy, lambda: labelled(int(torch.randint(4, 12, ())))


@pytest.mark.parametrize("options", PLANS)
@pytest.mark.parametrize("build", [soft_dice, graphs, normalised])
def test_weights_and_running_statistics_are_those_of_the_plain_loop(build, options):
    found = train(build, steps=3, accumulate=7, **options)
    assert found.gap < 1e-5 and found.said == [] and found.passes == [7] * 3


def test_batches_that_depend_on_each_other_are_computed_on_rank_0():
    found = train(a_queue_of_negatives, accumulate=3)
    (warning,) = found.said
    assert found.gap < 1e-5 and set(found.passes) == {0} and "model.queue" in warning


def test_a_run_with_dropout_and_batch_norm_repeats_on_any_workers_and_through_a_fault():
    def build():
        return net(nn.BatchNorm1d(16), nn.Dropout(0.3)), cross_entropy, lambda: labelled(12)

    clusters = [Cluster(2), Cluster(5), Cluster(5)]
    clusters[2].freeze(1, start=0.5)
    first, *others = (train(build, 30, 8, cluster=own, worker_timeout=1).state for own in clusters)
    assert max(distance(other, first) for other in others) < 1e-6
    assert distance(train(build, 30, 8, seed=1).state, first) > 1e-4


@pytest.mark.parametrize("options", [{}, {"max_redundancy": 0}, coded()])
@pytest.mark.parametrize("shipped", [False, True])
def test_with_a_data_set_each_batch_is_a_list_of_indices(shipped, options):
    cluster, data, batches = Cluster(3), table(), [[5], range(10, 40), [7, 7, -1], [102, 0]]

    def loss_fn(model, batch):
        losses = each(model, batch)
        return {"loss": losses.mean(), "each": bcgc_mpi.per_sample(losses)}

    def script(master, model):
        collated = [default_collate([data[index] for index in own]) for own in batches]
        plain_backward(model, loss_fn, collated)
        expected = flat(one.grad for one in model.parameters())
        model.zero_grad()
        loss = master.accumulate(batches)
        losses = [each(model, batch).detach() for batch in collated]
        assert loss == pytest.approx(sum(own.mean() for own in losses) / 4)
        assert distance(master.outputs["each"], torch.cat(losses)) < 1e-6
        assert distance(flat(one.grad for one in model.parameters()), expected) < 1e-5

    cluster.run(
        lambda: (mlp(), loss_fn, None if shipped and cluster.rank else data), script, **options
    )


@pytest.mark.parametrize("build", [graphs, normalised])
def test_it_works_in_one_process(build):
    states = []
    for ours in (True, False):
        torch.manual_seed(0)
        model, loss_fn, draw = build()
        batches = [draw() for _ in range(3)]
        with bcgc_mpi.connect(model, loss_fn) as master:
            master.accumulate(batches) if ours else plain_backward(model, loss_fn, batches)
        states.append(torch.cat([state_of(model), flat(one.grad for one in model.parameters())]))
    assert distance(*states) < 1e-6


@pytest.mark.parametrize("options", [{"route": "direct"}, {"route": "relay"}, coded()])
def test_weights_travel_once_for_a_call_and_not_again_until_they_change(options):
    cluster, data = Cluster(2), table(40)

    def loss_fn(model, batch):
        cluster.compute(0.01)
        return cross_entropy(model, batch)

    def script(master, model):
        def models_sent(call):
            before = sum(cluster.network.bytes_sent[:1])
            call()
            return (cluster.network.bytes_sent[0] - before) / (4 * len(state_of(model)))

        for _ in range(2):
            assert error(master, model, data) < 1e-5  # This also moves the weights.
        assert 0.9 < models_sent(lambda: master.accumulate([range(40)] * 8)) < 2.2
        assert models_sent(lambda: master.accumulate([range(40)] * 8)) < (
            1.1 if "code" in options else 0.1
        )
        for _ in range(2):
            assert error(master, model, data) < 1e-5

    cluster.run(lambda: (mlp(9000), loss_fn, data), script, cut="always", check=False, **options)


def test_a_loaders_batches_stay_whole_and_each_sample_counts_once(caplog):
    data = table(101)

    def loss_fn(model, batch):
        centred = batch[0] - batch[0].mean(0)
        losses = functional.cross_entropy(model(centred), batch[1], reduction="none")
        return {"loss": losses.mean(), "each": bcgc_mpi.per_sample(losses)}

    def script(master, model):
        loader = DataLoader(data, 3)
        expected = torch.cat([loss_fn(model, batch)["each"] for batch in loader])
        assert master.evaluate(loader)["loss"] == pytest.approx(expected.mean())
        assert distance(master.outputs["each"], expected) < 1e-6

    Cluster(3).run(lambda: (mlp(), loss_fn, None), script)
    assert caplog.text == ""


def test_a_batch_that_does_not_fit_is_refused_in_evaluate_and_in_accumulate():
    cluster, data = Cluster(3), table(90)

    def loss_fn(model, batch):
        if cluster.rank and len(batch[0]) > 20:
            torch.empty(2**60, dtype=torch.uint8)
        return cross_entropy(model, batch)

    def script(master, model):
        for call in (master.evaluate, master.accumulate):
            with pytest.raises(TrainingError, match=r"does not fit.*more and smaller"):
                call(DataLoader(data, 45))

    cluster.run(lambda: (mlp(), loss_fn, None), script)


def test_bad_input_gets_one_error_and_the_master_stays_usable():
    good = table(8).tensors
    refused = {
        "empty list": [],
        "not one Tensor": good[0],
        "not one NoneType": None,
        r"Batches\[1\] \(tuple\) cannot be pickled": [good, (good[0], threading.Lock())],
        "up to 65536": iter(lambda: good, None),
    }

    def script(master, model):
        for words, batches in refused.items():
            with pytest.raises(InputError, match=words):
                master.accumulate(batches)
        with pytest.raises(TrainingError, match="IndexError"):
            master.accumulate([good, good[:1]])
        assert all(one.grad is None for one in model.parameters())
        assert master.accumulate([good]) == pytest.approx(cross_entropy(model, good).item())

    Cluster(2).run(lambda: (mlp(), cross_entropy, None), script)


def test_the_contrastive_example_is_exact_over_the_whole_batch(caplog):
    chunks = [{"images": torch.rand(size, 64), "seed": size} for size in (9, 5, 8, 7)]

    def script(master, model):
        loss = contrastive.backward(master, chunks)
        plain = contrastive.contrast(torch.cat([contrastive.embed(model, own) for own in chunks]))
        expected = flat(torch.autograd.grad(plain, model.parameters()))
        assert loss == pytest.approx(plain.item())
        assert distance(flat(one.grad for one in model.parameters()), expected) < 1e-5

    Cluster(3).run(lambda: (contrastive.network(), contrastive.loss_fn, None), script)
    assert caplog.text == ""
