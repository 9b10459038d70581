"""Loops whose state changes between steps, or differs between ranks. loops.py runs them."""

import random
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune
from torch.utils.data import Subset

from tests.ranks.common import (
    RANK,
    cross_entropy,
    table,
)
from tests.ranks.looping import CODED, RELAYED, SHIPPED, Curriculum, Loop, case, net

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
def class_attribute():
    class Hidden:
        gain = 1.0

    def loss_fn(model, batch):
        return Hidden.gain * cross_entropy(model, batch)

    def before(step):
        Hidden.gain = 1.0 + (step >= 9)

    return Loop(net(), loss_fn, before=before, steps=12)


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
