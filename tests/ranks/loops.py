"""Ordinary training loops, each through `connect` and in one plain process."""

import copy
import json
import os
import random
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import nn
from torch.ao.quantization import MinMaxObserver
from torch.nn import functional
from torch.utils.data import TensorDataset

import bcgc_mpi
from bcgc_mpi.backend.randomness import drew_since, random_state
from bcgc_mpi.cluster.channel import Channel
from tests.ranks import loop_state  # noqa: F401 (it adds its cases)
from tests.ranks.common import (
    RANK,
    connect_cut,
    cross_entropy,
    error,
    main,
    pid_of,
    table,
)
from tests.ranks.looping import CASES, CODED, PIECES, RELAYED, Curriculum, Loop, case, net, outcome

# Buffers


class Writing(nn.Module):
    def __init__(self, write, **buffers):
        super().__init__()
        self.write = write
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)

    def forward(self, inputs):
        with torch.no_grad():
            result = self.write(self, inputs)
        return inputs * result if isinstance(result, float) else inputs


@case(CODED, PIECES)
def buffers_that_passes_read_and_write():
    def write(own, inputs):
        own.calls += 1
        own.seen += len(inputs)
        own.mean.data.lerp_(inputs.mean(0), 0.1)
        return 1 + 0.1 * own.calls.item() + own.mask.sum().item()

    counts = {"calls": torch.tensor(0), "seen": torch.tensor(0)}
    writing = Writing(write, mean=torch.zeros(10), mask=torch.arange(4) < 1, **counts)
    power = nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(10, 10)))
    power[0].parametrizations.weight[0]._u.data[0] += 1
    return Loop(net(writing, power))


@case(CODED)
def first_batch_initialisation():
    def write(own, inputs):
        if not own.ready:
            own.ready.fill_(True)
            model[0].bias.data -= inputs.mean(0)
            own.spread = inputs.std()
        return 1 / own.spread.item()

    model = nn.Sequential(nn.Linear(6, 6), Writing(write, ready=torch.tensor(False), spread=None))

    def loss_fn(model, batch):
        if not model[1].ready:
            model(batch[0])
        return cross_entropy(model, batch)

    return Loop(model, loss_fn)


@case(RELAYED)
def cache_that_grows():
    def write(own, inputs):
        if own.wanted > own.length:
            own.length, own.cache = own.wanted, torch.arange(1.0, own.wanted + 1)
        return own.cache[own.wanted - 1].item()

    writing = Writing(write, cache=torch.ones(1))
    writing.length = writing.wanted = 1
    return Loop(net(writing), before=lambda step: setattr(writing, "wanted", 1 + step // 5))


@case(CODED, {"check": False}, PIECES)
def queue():
    def write(own, inputs):
        own.queue[(own.pointer + torch.arange(len(inputs))) % 64] = inputs
        own.pointer.copy_((own.pointer + len(inputs)) % 64)

    return Loop(net(Writing(write, queue=torch.zeros(64, 10), pointer=torch.tensor(0))))


@case()
def buffer_made_by_a_pass():
    def write(own, inputs):
        own.register_buffer("last", inputs.mean(0), persistent=False)

    model = net(Writing(write))
    return Loop(model, before=lambda step: setattr(model, "unused", step))


@case(PIECES)
def observer():
    return Loop(net(MinMaxObserver()), steps=2)


# Gradient hooks


@case(CODED, RELAYED)
def hooks():
    model = net()
    model[0].weight.register_hook(lambda grad: grad.clamp(-0.01, 0.01))

    def normalise(parameter):
        parameter.grad /= parameter.grad.norm()

    model[2].weight.register_post_accumulate_grad_hook(normalise)
    return Loop(model)


# What the loss returns


@case(CODED, RELAYED, {"check": False, "out": "metrics"})
def metrics():
    def loss_fn(model, batch):
        right, first = model(batch[0]).argmax(1) == batch[1], batch[1] == 0
        recall = (right & first).sum(), first.sum()
        return {"loss": cross_entropy(model, batch), "hits": right.float().mean(), "recall": recall}

    return Loop(net(), loss_fn)


@case({"cut": "never"})
def loss_and_accuracy():
    def loss_fn(model, batch):
        return cross_entropy(model, batch), (model(batch[0]).argmax(1) == batch[1]).float().mean()

    return Loop(net(), loss_fn)


@case({"cut": "never"})
def mean_and_size():
    return Loop(net(), lambda model, batch: (cross_entropy(model, batch), len(batch[0])))


@case(CODED)
def mean_over_tokens():
    labels = torch.where(torch.rand(103, 1) ** 3 * 9 < torch.arange(9), -100, torch.arange(9) % 3)

    def loss_fn(model, batch):
        return functional.cross_entropy(model(batch[0]).transpose(1, 2), batch[1])

    return Loop(net(nn.Dropout(0.5)), loss_fn, TensorDataset(torch.randn(103, 9, 6), labels))


@case(CODED, PIECES)
def contrastive():
    def loss_fn(model, batch):
        scores = model(batch[0]) @ model(batch[0].flip(1)).T
        return functional.cross_entropy(scores, torch.arange(len(scores)))

    return Loop(net(), loss_fn)


# No false alarm


@case(RELAYED, {"num_workers": 2})
def randomness():
    own = np.random.default_rng()

    class Flipping(Curriculum):
        def __getitem__(self, index):
            inputs, label = super().__getitem__(index)
            return inputs * own.choice([1.0, -1.0]).item() + torch.randn(6), label

    def loss_fn(model, batch):
        return cross_entropy(model, batch) * (1 + (own.random() < 0.5))

    return Loop(
        net(nn.BatchNorm1d(10), nn.Dropout(0.4)), loss_fn, Flipping(), steps=25, options=PIECES
    )


@case()
def sixteen_bits():
    def loss_fn(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return cross_entropy(model, batch)

    return Loop(net(), loss_fn)


def rank_0_is_left_alone():
    """Its checks run the loss too. They must add nothing to what the workers' passes record."""
    model = net(nn.BatchNorm1d(10).eval(), nn.Dropout())
    model.history = []

    def loss_fn(model, batch):
        model.history.append(random.random() + np.random.rand())
        model.last = len(batch[0])
        return cross_entropy(model, batch)

    with bcgc_mpi.connect(model, loss_fn, table(), cut=50) as master:
        if master:
            weights, state = copy.deepcopy(model.state_dict()), random_state()
            for _ in range(4):
                master.backward()
            return {
                "weights": all(torch.equal(v, model.state_dict()[k]) for k, v in weights.items()),
                "attributes": (len(set(model.history)), len(model.history), model.last)
                == (12, 12, 3),
                "random state": not drew_since(state),
            }


def only_changes_travel():
    model, sizes, send = net(), [], Channel.send_bytes
    model.register_buffer("mask", torch.rand(1_000_000) < 0.5)
    torch.manual_seed(RANK == 2)
    model[1].frozen = nn.Linear(500, 500).requires_grad_(False)

    def counting(self, buffer, *rest):
        sizes[-1:] = [sum(sizes[-1:]) + len(buffer)]
        return send(self, buffer, *rest)

    with (
        mock.patch.object(Channel, "send_bytes", counting),
        bcgc_mpi.connect(model, cross_entropy, table(), scheme="uncoded") as master,
    ):
        for step in range(5 if master else 0):
            sizes.append(0)
            model.heat = step
            if step == 3:
                model.mask.data[7].logical_not_()
            master.backward()
    return sizes[-5:]


def compiled():
    """Rank 1 is slow, so passes have many sizes. Compiling takes longer than the time-out.

    The others work on while one compiles, so steps go on until each has had several sizes.
    """
    compiles, sizes = [], set()

    def backend(graph, inputs):
        compiles.append(time.sleep(0.8 * RANK))
        return graph.forward

    def loss_fn(model, batch):
        sizes.add(len(batch[0]))
        if len(sizes) > 3:
            Path(f"varied-{RANK}").mkdir(exist_ok=True)
        time.sleep(
            len(batch[0]) * random.SystemRandom().uniform(0, 0.0006 if RANK == 1 else 0.0002)
        )
        return cross_entropy(model, batch)

    model = torch.compile(net(), backend=backend, dynamic=False)
    options, errors = {"worker_timeout": 1.0, "out": "compiled"}, []
    with connect_cut(
        model, loss_fn, data := table(), frozen=[sizes, compiles], **options
    ) as master:
        for step in range(1000 if master else 0):
            errors.append(error(master, model._orig_mod, data))
            if step >= 40 and all(Path(f"varied-{rank}").exists() for rank in (2, 3)):
                break
    Path(f"compiles-{RANK}").write_text(json.dumps([len(compiles), len(sizes)]))
    return errors


def compiled_batch_norm():
    def build():
        return Loop(torch.compile(net(nn.BatchNorm1d(10)), backend="aot_eager"))

    torch.compiler.reset()
    return [outcome(build, **PIECES)]


def loading():
    """Each read notes its process, and whether the step that needs it had begun."""

    class Noting(Curriculum):
        def __getitem__(self, index):
            if RANK and os.getpid() != pid_of(RANK):
                with open("reads", "a") as file:
                    print(index, os.getpid(), time.monotonic(), file=file)
            inputs, label = super().__getitem__(index)
            return inputs + torch.randn(6), label

    options, asked = {"num_workers": 2, "verify": True, "out": "loading"}, {}
    with connect_cut(net(), cross_entropy, Noting(), **options) as master:
        for indices in master.batches(24) if master else ():
            time.sleep(0.1)
            asked |= dict.fromkeys(indices, time.monotonic())
            master.backward(indices)
    if not RANK:
        reads = np.loadtxt("reads")
        ahead = {index for index, _, when in reads if when < asked[index]}
        return {"processes": len(set(reads[:, 1])), "ahead": len(ahead)}


if __name__ == "__main__":
    main(
        *CASES,
        rank_0_is_left_alone,
        only_changes_travel,
        compiled,
        compiled_batch_norm,
        loading,
        shared=False,
    )
