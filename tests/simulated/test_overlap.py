"""Weights behind the first forward pass and sums behind the last backward pass, on slow links."""

import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from bcgc_mpi.balanced.fetching import Gatherings
from bcgc_mpi.balanced.streaming import Streaming
from bcgc_mpi.cluster.protocol import Done, PartialSum, Weights
from tests.ranks.common import cross_entropy, distance, error, flat, table
from tests.simulated.cluster import Cluster

LAYERS, WIDTH, WORKERS, SHARE = 6, 128, 4, 20
DATA = table(WORKERS * SHARE, WIDTH)
#: The seconds of an even share's pass, and of the model on a link.
PASS, TRANSFER = 0.6, 0.15
RATE = 4 * LAYERS * WIDTH**2 / TRANSFER


class Takes(torch.autograd.Function):
    """Changes nothing, and takes a third of its seconds forwards and the rest backwards."""

    @staticmethod
    def forward(context, values, cluster, seconds):
        context.compute = lambda: cluster.compute(2 * seconds / 3)
        cluster.compute(seconds / 3)
        return values.view_as(values)

    @staticmethod
    def backward(context, gradient):
        context.compute()
        return gradient, None, None


class Layers(nn.Module):
    """`forward_with(model, values, take)` is its forward pass. `take` is a layer's time."""

    def __init__(self, cluster, forward_with, slowness):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS))
        self.register_buffer("uses", torch.tensor(1))
        self.forward_with = forward_with
        self.aliases = [self.layers[-1].bias] * (forward_with is under_an_alias)

        def take(values):
            seconds = PASS / LAYERS * (len(values) + 1) / (SHARE + 1) * slowness()
            return Takes.apply(values, cluster, seconds).tanh()

        self.take = take

    def forward(self, values):
        return self.forward_with(self, values, self.take)


def through(layers, values, take):
    for layer in layers:
        values = take(layer(values))
    return values


def in_order(model, values, take):
    return through(model.layers, values, take)


def backwards(model, values, take):
    return through(model.layers[::-1], values, take)


def tied_and_unused(model, values, take):
    return through([model.layers[number] for number in (0, 1, 2, 4, 5, 0)], values, take)


def checkpointed(model, values, take):
    for start in range(0, LAYERS, 2):
        pair = model.layers[start : start + 2]
        values = checkpoint(through, pair, values, take, use_reentrant=False)
    return values


def reentrant(model, values, take):
    """The last layer is in so many checkpoints, and each of them adds to its gradient."""
    values = through(model.layers[:-1], values, take)
    for _ in range(int(model.uses)):
        values = checkpoint(lambda own: take(model.layers[-1](own)), values, use_reentrant=True)
    return values


def without_modules(model, values, take):
    for layer in model.layers:
        values = take(values @ layer.weight.data.T + layer.bias + 0.1 * layer.weight[3])
    return values


def product(values: torch.Tensor, weight: torch.Tensor):
    return values @ weight


with warnings.catch_warnings(action="ignore"):
    scripted_product = torch.jit.script(product)


def scripted(model, values, take):
    for layer in model.layers:
        values = take(scripted_product(values, layer.weight))
    return values


def picked_by_a_list(model, values, take):
    """An old value of the weight would give a number, and no NaN or error."""
    best = int(np.argmax(model.layers[-1].bias.tolist()))
    return in_order(model, values * (1 + model.layers[-1].bias.tolist()[best]), take)


def changed_and_restored(model, values, take):
    """A relay must not pass on what its pass has done to the first layer meanwhile."""
    weight = model.layers[0].weight
    backup = weight.detach().clone()
    weight.data.add_(0.1)
    with torch.no_grad():
        target = through(model.layers[:2], values, take)
    weight.data = backup
    return in_order(model, values + target, lambda values: values.tanh())


def under_an_alias(model, values, take):
    return in_order(model, values * (1 + model.aliases[0].sum()), take)


def run(script, forward_with=in_order, slowness=lambda: 1, cluster=None, **options):
    """`script` gets the master, the model, and a function that makes and times an exact step."""
    cluster = cluster or Cluster(WORKERS, rate=RATE)

    def lead(master, model):
        def step():
            started = cluster.now
            assert error(master, model, DATA) < 1e-5
            return cluster.now - started

        return script(master, model, step)

    def build():
        torch.manual_seed(cluster.rank)
        return Layers(cluster, forward_with, slowness), cross_entropy, DATA

    return cluster.run(
        build, lead, [slowness], **{"cut": "always", "check": False, "route": "relay"} | options
    )


def usual_step(master, model, step):
    return [step() for _ in range(6)][-1]


def turn_overlap_off(monkeypatch):
    start = Streaming.__init__

    def without_overlap(self, *arguments, overlaps, **named):
        start(self, *arguments, overlaps=False, **named)

    monkeypatch.setattr(Streaming, "__init__", without_overlap)


@pytest.mark.parametrize("forward_with", [in_order, backwards, without_modules, scripted])
def test_most_of_both_transfers_is_hidden(forward_with):
    assert run(usual_step, forward_with) < PASS + TRANSFER


def test_without_overlap_a_step_has_both_transfers(monkeypatch):
    turn_overlap_off(monkeypatch)
    assert run(usual_step) > PASS + 2 * TRANSFER


@pytest.mark.parametrize("route", ["relay", "direct"])
@pytest.mark.parametrize("forward_with", [tied_and_unused, checkpointed, reentrant])
def test_sums_leave_before_the_passes_end_and_are_exact(forward_with, route, caplog):
    cluster = Cluster(WORKERS, rate=RATE)

    def script(master, model, step):
        usual_step(master, model, step)
        sent = []
        cluster.network.on_message = lambda source, target, kind: sent.append((source, kind))
        step()
        last_report = max(place for place, own in enumerate(sent) if own == (1, Done))
        assert (1, PartialSum) in sent[:last_report]

    run(script, forward_with, cluster=cluster, route=route)
    assert caplog.text == ""


def test_a_gradient_that_grows_after_it_has_left_is_gathered_again():
    def script(master, model, step):
        for uses in (1, 1, 1, 1, 2, 2, 3, 1, 0, 3):
            model.uses.fill_(uses)
            step()

    run(script, reentrant)


@pytest.mark.parametrize("forward_with", [picked_by_a_list, changed_and_restored, under_an_alias])
def test_no_way_to_read_a_weight_gets_it_before_it_has_come(forward_with, caplog):
    assert run(usual_step, forward_with) < PASS + 2 * TRANSFER  # The sums are still hidden.
    assert caplog.text == ""


@pytest.mark.parametrize("batches", [WORKERS, 2 * WORKERS, 10])
def test_accumulated_batches_hide_the_weights_too(batches):
    def script(master, model, step):
        size = len(DATA) // batches
        for _ in range(5):
            plain = torch.autograd.grad(cross_entropy(model, DATA.tensors), model.parameters())
            model.zero_grad()
            started = cluster.now
            master.accumulate([range(at, at + size) for at in range(0, len(DATA), size)])
            assert distance(flat(one.grad for one in model.parameters()), flat(plain)) < 1e-5
            torch.optim.SGD(model.parameters(), 0.1).step()
        computing = -(-batches // WORKERS) * PASS * (size + 1) / (SHARE + 1)
        assert cluster.now - started < computing + 1.8 * TRANSFER

    cluster = Cluster(WORKERS, rate=RATE)
    run(script, cluster=cluster)


def test_a_lost_bet_on_the_passes_that_will_count_is_gathered_again(monkeypatch):
    luck = random.Random(0)
    begin, numbers = Gatherings.begin, []

    def counting(self, *arguments):
        begin(self, *arguments)
        numbers.append(self._number)

    monkeypatch.setattr(Gatherings, "begin", counting)
    stalls = lambda: 30 if luck.random() < 0.02 else 1  # noqa: E731
    run(lambda master, model, step: [step() for _ in range(15)], slowness=stalls)
    assert max(numbers) > 1


@pytest.mark.parametrize("fault", ["freeze", "kill"])
@pytest.mark.parametrize("kind", [Weights, PartialSum])
def test_a_fault_in_mid_stream_makes_no_longer_a_step_than_without_overlap(
    fault, kind, monkeypatch
):
    def struck_step():
        cluster, sent = Cluster(WORKERS, rate=RATE), []

        def strike(source, target, own):
            sent.append((source, own))
            if (source, own) == (2, kind) and sent.count((2, kind)) == 6:
                getattr(cluster, fault)(2)

        def script(master, model, step):
            usual_step(master, model, step)
            cluster.network.on_message = strike
            seconds = step()
            assert sent.count((2, kind)) >= 6
            step()
            return seconds

        return run(script, cluster=cluster, worker_timeout=3600)

    overlapped = struck_step()
    turn_overlap_off(monkeypatch)
    assert overlapped <= struck_step()
