"""Workers on an accelerator, and rank 0 on the CPU. The device is "toy" unless DEVICE names one."""

import dataclasses
import json
import os
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import default_collate

from bcgc_mpi.backend.randomness import borrowed, reseed
from tests.ranks.common import (
    COMBINATIONS,
    RANK,
    SIZE,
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


def copies_and_timing():
    """Each pass queues 20 ms that only synchronising shows. There are many passes to a step."""

    def loss_fn(model, batch):
        backend.queued += 0.02
        return cross_entropy(model, batch)

    backend.copies.clear()
    options = {"device": DEVICE, "micro_batch": 5, "out": "timed", "frozen": [backend]}
    with connect_cut(mlp(), loss_fn, table(), **options) as master:
        for _ in range(3 if master else 0):
            master.backward()
    Path(f"copies-{RANK}").write_text(json.dumps([size for size in backend.copies if size > 1]))
    _errors(mlp())
    return RANK or [json.loads(Path(f"copies-{rank}").read_text()) for rank in range(1, SIZE)]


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
        copies_and_timing,
    )
