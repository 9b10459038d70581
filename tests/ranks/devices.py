"""Ranks on an accelerator, which is "toy" unless DEVICE names one."""

import dataclasses
import os
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import default_collate

import bcgc_mpi
from bcgc_mpi.backend.randomness import borrowed, reseed
from tests.ranks.common import (
    COMBINATIONS,
    RANK,
    coded,
    connect_cut,
    cross_entropy,
    error,
    main,
    mlp,
    table,
)

DEVICE = os.environ.get("DEVICE", "toy")
if DEVICE == "toy":
    from tests.ranks.accelerator import backend


def _errors(model, loss_fn=cross_entropy, collate=default_collate, **options):
    data = table()
    with connect_cut(model, loss_fn, data, collate_fn=collate, **options) as master:
        batches = (None, list(range(0, 103, 3)), None)
        return master and max(error(master, model, data, one, loss_fn, collate) for one in batches)


def every_path():
    plans = [{"route": "direct"}, {"route": "relay"}, {"scheme": "uncoded"}]
    plans += [coded(*pair, scheme="large-deadline") for pair in COMBINATIONS]
    return [_errors(mlp(), device=DEVICE, **options) for options in plans]


def workers_that_differ():
    return [_errors(mlp().to(DEVICE if RANK % 2 else "cpu"), route=r) for r in ("direct", "relay")]


@dataclasses.dataclass(frozen=True)
class Pair:
    inputs: dict
    labels: torch.Tensor


def nested_batches_and_changes():
    def collate(samples):
        inputs, labels = default_collate(samples)
        return Pair({"rows": [inputs]}, labels)

    def loss_fn(model, batch, gain):
        return cross_entropy(model, [batch.inputs["rows"][0] * model.scale * gain, batch.labels])

    model, data, errors = nn.Sequential(nn.BatchNorm1d(6).eval(), mlp()), table(), []
    model.register_buffer("scale", torch.ones(6))
    with connect_cut(model, loss_fn, data, collate_fn=collate, device=DEVICE) as master:
        for step in range(3 if master else 0):
            model.scale, gain = model.scale + 0.5, torch.full((6,), 1.0 + step)
            plain = loss_fn(model, collate(list(data)), gain).item()
            errors.append(abs(master.backward(gain=gain) / plain - 1))
    return errors


def autocast_of_rank_0():
    """The types that the workers' passes see, with no autocast and under the CPU's."""

    def loss_fn(model, batch):
        kind = batch[0].device.type
        on = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.bfloat16
        with torch.autocast(kind, enabled=False):
            return {"loss": cross_entropy(model, batch), "on": float(on)}

    found = []
    with connect_cut(mlp(), loss_fn, table(), device=DEVICE) as master:
        for enabled in (False, True) if master else ():
            with torch.autocast("cpu", torch.bfloat16, enabled):
                master.backward()
            found.append(master.metrics["on"])
    return found


def another_default_device():
    model, data = mlp(), table()
    with (
        torch.device(DEVICE if RANK else "cpu"),
        connect_cut(model, cross_entropy, data, device=DEVICE) as master,
    ):
        return master and [error(master, model, data)]


def dropout():
    """If copies of a pass drew different masks, the cyclic code would decode rubbish."""
    losses = []
    for scheme, least in (("uncoded", 0), ("single-block", 1)):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(6, 20), nn.Dropout(0.5), nn.Linear(20, 3))
        options = coded(scheme=scheme, min_redundancy=least, device=DEVICE, verify=True)
        with connect_cut(model, cross_entropy, table(), **options) as master:
            losses.append(master and master.backward())
    return losses


def random_state_is_kept():
    def draw():
        return torch.empty(3, device=DEVICE).uniform_().cpu().tolist()

    reseed(1)
    first = draw()
    reseed(1)
    with borrowed():
        draw()
    return draw() == first != draw()


def overlap():
    """The error, and whether a pass has begun before its weights had come."""

    def loss_fn(model, batch):
        hidden = model[:2](batch[0])
        if RANK:
            hidden.register_hook(lambda _: time.sleep(0.01))
        if type(model[2]._parameters) is not dict:
            Path("began-early").mkdir(exist_ok=True)
        return nn.functional.cross_entropy(model[2](hidden), batch[1])

    model, data = mlp(200_000), table(12)
    with connect_cut(model, loss_fn, data, device=DEVICE, route="relay", check=False) as master:
        errors = master and [error(master, model, data) for _ in range(8)]
    return master and [max(errors), Path("began-early").exists()]


def timing():
    """Each pass queues 20 ms that only synchronising shows. There are many passes to a step."""

    def loss_fn(model, batch):
        backend.queued += 0.02
        return cross_entropy(model, batch)

    options = {"device": DEVICE, "micro_batch": 5, "out": "timed", "frozen": [backend]}
    with connect_cut(mlp(), loss_fn, table(), **options) as master:
        for _ in range(3 if master else 0):
            master.backward()


def slowed_down():
    """The seconds of a step at a quarter speed. Its one pass keeps the device busy for 50 ms."""

    def loss_fn(model, batch):
        backend.queued += 0.05
        return cross_entropy(model, batch)

    options = {"inject": "measured", "slowdown": 4, "stragglers": "uniform:loc=1,scale=0.001"}
    how = {"device": DEVICE, "frozen": [backend], "check": False}
    with bcgc_mpi.connect(mlp(), loss_fn, table(), **options, **how) as master:
        started = time.monotonic()
        return master and master.backward() and time.monotonic() - started


def overflows():
    """The manual's recipe for float16, from a scale that is far too high. Return each scale."""
    model, scaler = mlp(), torch.amp.GradScaler("cpu", 2.0**24, growth_interval=3)
    optimizer, scales = torch.optim.SGD(model.parameters(), 0.05), []

    def loss_fn(model, batch):
        with torch.autocast("cpu", torch.float16):
            loss = cross_entropy(model, batch)
        return scaler.scale(loss)

    with connect_cut(model, loss_fn, table(), sync=[scaler]) as master:
        for _ in range(30 if master else 0):
            optimizer.zero_grad()
            master.backward()
            scaler.step(optimizer)
            scaler.update()
            scales.append(scaler.get_scale())
    return scales


def compiled_before():
    """For each step, the share of its samples that have run through the compiled function."""
    model, data = mlp(200_000), table(12)
    forward = torch.compile(lambda model, inputs: model(inputs), backend="aot_eager", dynamic=True)
    for size in (1, 5):
        forward(model, torch.randn(size, 6)).sum().backward()

    def loss_fn(model, batch):
        logits = forward(model, batch[0].clone())
        compiled = "Compiled" in type(logits.grad_fn).__name__
        return {"loss": nn.functional.cross_entropy(logits, batch[1]), "compiled": float(compiled)}

    shares = []
    with connect_cut(model, loss_fn, data, route="relay", check=False) as master:
        for _ in range(8 if master else 0):
            master.backward()
            shares.append(master.metrics["compiled"])
            model[0].bias.data += 0.01
    return shares


def all_on_devices():
    """Rank 0's model is on the device too."""
    plans = [{}, {"micro_batch": 7}, {"route": "direct"}, {"route": "relay"}]
    plans += [coded(scheme="large-deadline")]
    return [_errors(mlp().to(DEVICE), collate=collate_on_device, **options) for options in plans]


def collate_on_device(samples):
    return [field.to(DEVICE) for field in default_collate(samples)]


if __name__ == "__main__":
    main(
        every_path,
        workers_that_differ,
        nested_batches_and_changes,
        autocast_of_rank_0,
        another_default_device,
        dropout,
        random_state_is_kept,
        overlap,
        timing,
        slowed_down,
        overflows,
        compiled_before,
        all_on_devices,
    )
