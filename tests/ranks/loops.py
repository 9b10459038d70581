"""Ordinary training loops, each through `connect` and in one plain process."""

import copy
import json
import logging
import os
import random
import time
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from torch import nn
from torch.ao.quantization import MinMaxObserver
from torch.nn import functional
from torch.nn.utils import prune
from torch.utils.data import Dataset, Subset, TensorDataset, default_collate

import bcgc_mpi
from bcgc_mpi.gradients.randomness import drew_since, random_state
from bcgc_mpi.runtime.transport.channel import Channel
from tests.ranks.common import (
    RANK,
    coded,
    cross_entropy,
    distance,
    error,
    flat,
    main,
    pid_of,
    table,
)

STEPS, CASES = 8, []


@dataclass
class Loop:
    model: nn.Module
    loss_fn: object = cross_entropy
    data: object = field(default_factory=table)
    #: The user's code before a step. It may return that step's values.
    before: object = lambda step: None
    #: Runs the optimizer.
    update: object = lambda optimizer: optimizer.step()
    trained: tuple = ()
    options: dict = field(default_factory=dict)
    steps: int = STEPS


def net(*middle):
    return nn.Sequential(nn.Linear(6, 10), *middle, nn.Tanh(), nn.Linear(10, 3))


def _train(loop, backward):
    tensors = [*loop.model.parameters(), *loop.trained]
    optimizer = torch.optim.SGD([tensor for tensor in tensors if tensor.requires_grad], 0.1)
    order = torch.Generator().manual_seed(2)
    for step in range(loop.steps):
        values = loop.before(step)
        optimizer.zero_grad()
        indices = torch.randperm(len(loop.data), generator=order)[:40].tolist()
        metrics = backward(indices, **(values if isinstance(values, dict) else {}))
        loop.update(optimizer)
    state = [*tensors, *loop.model.buffers(), torch.tensor(list(metrics.values()))]
    return flat(tensor.detach() for tensor in state)


def _alone(loop):
    def mean(entry):
        return entry[0] / entry[1] if isinstance(entry, tuple) else entry

    def backward(indices, **values):
        batch = default_collate([loop.data[index] for index in indices])
        returned = loop.loss_fn(loop.model, batch, **values)
        entries = returned if isinstance(returned, dict) else {"loss": returned}
        mean(entries["loss"]).backward()
        return {name: torch.as_tensor(mean(entry)).item() for name, entry in entries.items()}

    return _train(loop, backward)


def _outcome(build, **options):
    def fresh():
        torch.manual_seed(0)
        return build()

    def backward(indices, **values):
        master.backward(indices, **values)
        return master.metrics

    loop, said, handler = fresh(), [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: said.append(record.getMessage())
    logging.getLogger("bcgc_mpi").addHandler(handler)
    data = None if options.pop("shipped", False) and RANK else loop.data
    try:
        with bcgc_mpi.connect(loop.model, loop.loss_fn, data, **loop.options, **options) as master:
            ours = master and _train(loop, backward)
    except (bcgc_mpi.InputError, bcgc_mpi.TrainingError) as error:
        return {"error": str(error)}
    finally:
        logging.getLogger("bcgc_mpi").removeHandler(handler)
    if not RANK:
        theirs = _alone(fresh())
        return {"gap": distance(ours, theirs) if ours.shape == theirs.shape else 1, "said": said}


def case(*variants):
    """Each case runs with the default options, and with each of `variants`."""

    def register(build):
        def run():
            return [_outcome(build, **options) for options in ({}, *variants)]

        run.__name__ = build.__name__
        CASES.append(run)

    return register


CODED, RELAYED, SHIPPED = coded(scheme="large-deadline"), {"route": "relay"}, {"shipped": True}


# State that rank 0 changes between steps


@case(CODED, RELAYED)
def attributes():
    model = net()
    model.config, model.phase, model.weights = SimpleNamespace(heat=2.0), "soft", [1.0, 1.0]
    model.register_buffer("shift", torch.zeros(3), persistent=False)
    model.tilt, model.gains = torch.ones(3), np.ones(3, np.float32)

    def before(step):
        model.config.heat, model.phase = 2 / (1 + step), ("soft", "hard")[step // 2 % 2]
        model.weights[step % 2] += 0.1
        model.shift.data[step % 3] += 0.2
        model.gains[step % 3] *= 1.1
        if step % 3 == 2:
            model.tilt, model.late = torch.linspace(1, step, 3), step
            model[1] = (nn.ReLU, nn.Sigmoid)[step // 4]()

    def loss_fn(model, batch):
        logits = (model(batch[0]) + model.shift) * model.tilt * torch.from_numpy(model.gains)
        loss = functional.cross_entropy(logits / model.config.heat, batch[1])
        return loss * model.weights[model.phase == "hard"] / getattr(model, "late", 1)

    return Loop(model, loss_fn, before=before)


@case()
def attribute_set_before_connecting():
    model = net()
    model.heat = 1.0 if RANK else 3.0
    return Loop(model, lambda model, batch: cross_entropy(model, [batch[0] * model.heat, batch[1]]))


@case()
def pruning():
    model = net()
    prune.l1_unstructured(model[0], "weight", 0.1)

    def before(step):
        if step % 3 == 2:
            with torch.no_grad():
                model[0].weight = model[0].weight_orig * model[0].weight_mask
            prune.l1_unstructured(model[0], "weight", 0.2)

    return Loop(model, before=before)


class Curriculum(Dataset):
    def __init__(self):
        self.rows, self.transform, self.order = table(), SimpleNamespace(gain=1), list(range(103))

    def __len__(self):
        return len(self.order)

    def __getitem__(self, index):
        inputs, label = self.rows[self.order[index]]
        return inputs * self.transform.gain, label


@case(CODED, SHIPPED, {"num_workers": 2}, CODED | {"num_workers": 2})
def set_epoch():
    data = Curriculum()

    def before(step):
        if step % 3 == 2:
            data.transform.gain = step
            random.Random(step).shuffle(data.order)
            data.rows.tensors[1][step::5] = step % 3

    return Loop(net(), data=Subset(data, range(90)), before=before)


# State outside the model


def _distilling(synced):
    student, teacher = net(), net().requires_grad_(False)

    def before(step):
        for slow, fast in zip(teacher.parameters(), student.parameters(), strict=True):
            slow.data.lerp_(fast.data, 0.3 * (step > 4))

    def loss_fn(model, batch):
        return functional.mse_loss(model(batch[0]), teacher(batch[0]))

    return Loop(student, loss_fn, before=before, options={"sync": [teacher] * synced})


def _with_criterion(synced):
    centres, gain = nn.Embedding(3, 3), torch.tensor(1.5, requires_grad=True)

    def loss_fn(model, batch):
        return functional.mse_loss(gain * model(batch[0]), centres(batch[1]))

    options = {"sync": [centres, gain] * synced}
    return Loop(net(), loss_fn, trained=(centres.weight, gain), options=options)


def _scaling(synced):
    scaler = torch.amp.GradScaler("cpu", growth_interval=5)

    def update(optimizer):
        scaler.step(optimizer)
        scaler.update()

    def loss_fn(model, batch):
        return scaler.scale(cross_entropy(model, batch))

    return Loop(net(), loss_fn, update=update, options={"sync": [scaler] * synced})


@case(CODED, RELAYED)
def teacher():
    return _distilling(True)


@case(CODED, RELAYED)
def criterion():
    return _with_criterion(True)


@case({"check": False})
def grad_scaler():
    return _scaling(True)


@case(CODED, RELAYED)
def values():
    def loss_fn(model, batch, beta, kind, weights):
        logits = model(batch[0]) * weights
        return functional.cross_entropy(logits, batch[1], label_smoothing=beta * (kind == "soft"))

    def before(step):
        return {
            "beta": step / 10,
            "kind": ("soft", "hard")[step % 2],
            "weights": torch.ones(3) * step,
        }

    return Loop(net(), loss_fn, before=before)


@case()
def a_synced_object():
    settings = SimpleNamespace(gain=1.0 + RANK)

    def loss_fn(model, batch):
        return settings.gain * cross_entropy(model, batch)

    def before(step):
        settings.gain += step > 3

    return Loop(net(), loss_fn, before=before, options={"sync": [settings]})


@case(CODED)
def teacher_not_synced():
    return _distilling(False)


@case()
def criterion_not_synced():
    return _with_criterion(False)


@case()
def grad_scaler_not_synced():
    return _scaling(False)


@case()
def change_that_nothing_shows():
    """Only the check of every twentieth step can find it."""

    class Hidden:
        gain = 1.0

    def loss_fn(model, batch):
        return Hidden.gain * cross_entropy(model, batch)

    def before(step):
        Hidden.gain = 1.0 + (step >= 9)

    return Loop(net(), loss_fn, table(5000), before, steps=30)


# Ranks that differ


@case()
def unseeded_split():
    order = torch.randperm(103, generator=torch.Generator().manual_seed(RANK // 2))
    return Loop(net(), data=Subset(table(), order[:80].tolist()))


@case()
def listed_in_another_order():
    data = Curriculum()
    data.order = data.order[:: -1 if RANK == 2 else 1]
    return Loop(net(), data=data)


@case()
def one_label_older():
    data = table(50_000)
    data.tensors[1][31_234] = RANK == 2
    return Loop(net(), data=data)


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


@case(CODED, RELAYED)
def buffers_that_can_be_exact():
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


@case(CODED, {"check": False})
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


@case()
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


@case()
def loss_and_accuracy():
    def loss_fn(model, batch):
        return cross_entropy(model, batch), (model(batch[0]).argmax(1) == batch[1]).float().mean()

    return Loop(net(), loss_fn)


@case()
def mean_and_size():
    return Loop(net(), lambda model, batch: (cross_entropy(model, batch), len(batch[0])))


@case()
def mean_over_tokens():
    labels = torch.where(torch.rand(103, 1) ** 3 * 9 < torch.arange(9), -100, torch.arange(9) % 3)

    def loss_fn(model, batch):
        return functional.cross_entropy(model(batch[0]).transpose(1, 2), batch[1])

    return Loop(net(nn.Dropout(0.5)), loss_fn, TensorDataset(torch.randn(103, 9, 6), labels))


@case()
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

    return Loop(net(nn.BatchNorm1d(10), nn.Dropout(0.4)), loss_fn, Flipping(), steps=25)


@case()
def sixteen_bits():
    def loss_fn(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return cross_entropy(model, batch)

    return Loop(net(), loss_fn)


def rank_0_is_left_alone():
    own, model = torch.Generator().manual_seed(0), net(nn.BatchNorm1d(10).eval(), nn.Dropout())
    model.history = []

    def loss_fn(model, batch):
        model.history.append(
            random.random() + np.random.rand() + torch.rand(1, generator=own).item()
        )
        model.last = len(batch[0])
        return cross_entropy(model, batch)

    with bcgc_mpi.connect(model, loss_fn, table()) as master:
        if master:
            weights, state, draws = (
                copy.deepcopy(model.state_dict()),
                random_state(),
                own.get_state(),
            )
            for _ in range(4):
                master.backward()
            return {
                "weights": all(torch.equal(v, model.state_dict()[k]) for k, v in weights.items()),
                "attributes": (model.history, hasattr(model, "last"), model[2].p)
                == ([], False, 0.5),
                "random state": not drew_since(state) and torch.equal(draws, own.get_state()),
            }


def only_changes_travel():
    model, sizes, send = net(), [], Channel.send
    model.register_buffer("mask", torch.rand(1_000_000) < 0.5)
    model[1].frozen = nn.Linear(500, 500).requires_grad_(False)

    def counting(self, buffer, *rest):
        sizes[-1:] = [sum(sizes[-1:]) + len(buffer)]
        return send(self, buffer, *rest)

    with (
        mock.patch.object(Channel, "send", counting),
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
    """Rank 1 is slow, so passes have many sizes. Compiling takes longer than the time-out."""
    compiles, sizes = [], set()

    def backend(graph, inputs):
        compiles.append(time.sleep(0.5 * RANK))
        return graph.forward

    def loss_fn(model, batch):
        sizes.add(len(batch[0]))
        time.sleep(
            len(batch[0]) * random.SystemRandom().uniform(0, 0.0006 if RANK == 1 else 0.0002)
        )
        return cross_entropy(model, batch)

    model = torch.compile(net(), backend=backend, dynamic=False)
    options = {"worker_timeout": 0.4, "out": "compiled"}
    with bcgc_mpi.connect(model, loss_fn, data := table(), **options) as master:
        errors = [error(master, model._orig_mod, data) for _ in range(40 if master else 0)]
    Path(f"compiles-{RANK}").write_text(json.dumps([len(compiles), len(sizes)]))
    return errors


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
    with bcgc_mpi.connect(net(), cross_entropy, Noting(), **options) as master:
        for indices in master.batches(24) if master else ():
            time.sleep(0.1)
            asked |= dict.fromkeys(indices, time.monotonic())
            master.backward(indices)
    if not RANK:
        reads = np.loadtxt("reads")
        ahead = {index for index, _, when in reads if when < asked[index]}
        return {"processes": len(set(reads[:, 1])), "ahead": len(ahead)}


if __name__ == "__main__":
    main(*CASES, rank_0_is_left_alone, only_changes_travel, compiled, loading)
