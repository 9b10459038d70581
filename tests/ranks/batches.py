"""Batches in place of indices, and evaluation, against one plain process."""

import collections
import dataclasses
import os
import signal

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import bcgc_mpi
from tests.ranks.common import (
    RANK,
    ROUTES,
    coded,
    connect_cut,
    cross_entropy,
    distance,
    error,
    flat,
    main,
    mlp,
    pid_of,
    table,
)

Pair = collections.namedtuple("Pair", "inputs labels")
SESSIONS = [*ROUTES, (9000, {}), (9, coded()), (9, coded("samples", "repetition"))]


@dataclasses.dataclass(frozen=True)
class Nested:
    pair: Pair
    extras: dict
    kind: str = "whole"


class Stream(IterableDataset):
    def __iter__(self):
        for number, (inputs, label) in enumerate(table(70)):
            yield {"inputs": inputs, "label": label, "name": "x" * (number % 5)}


def nested_loss(model, batch, gain):
    extras = batch.extras
    weights = torch.from_numpy(extras["weights"]) + torch.tensor([*map(len, extras["names"])])
    each = functional.cross_entropy(model(batch.pair.inputs), batch.pair.labels, reduction="none")
    loss = (each * weights).mean() * gain * extras["scale"] * len(batch.kind)
    return {"loss": loss, "each": bcgc_mpi.per_sample(each)}


def _nested(batch):
    weights = np.arange(len(batch["name"]), dtype=np.float32)
    extras = {"names": batch["name"], "weights": weights, "scale": torch.tensor(0.5)}
    return Nested(Pair(batch["inputs"], batch["label"]), extras)


def _gap(master, model, batch):
    model.zero_grad()
    (plain := nested_loss(model, batch, 2.0))["loss"].backward()
    expected = flat(one.grad for one in model.parameters())
    model.zero_grad()
    master.backward(batch, gain=2.0)
    found = flat(one.grad for one in model.parameters())
    return max(distance(found, expected), distance(master.outputs["each"], plain["each"]))


def any_loader():
    gaps = []
    for hidden, options in SESSIONS:
        with connect_cut(model := mlp(hidden), nested_loss, **options) as master:
            for batch in DataLoader(Stream(), 23) if master else ():  # The last has one sample.
                gaps.append(_gap(master, model, _nested(batch)))
    return gaps


def a_frozen_worker():
    gaps = []
    for hidden, options in [(9, {}), (9000, {}), (9000, {"route": "relay"}), (9, coded())]:
        with connect_cut(
            model := mlp(hidden), nested_loss, worker_timeout=0.5, **options
        ) as master:
            for step, batch in enumerate(DataLoader(Stream(), 12) if master else ()):
                if step in (3, 5):
                    os.kill(pid_of(2), signal.SIGSTOP if step == 3 else signal.SIGCONT)
                gaps.append(_gap(master, model, _nested(batch)))
                plain = nested_loss(model, _nested(batch), 1.0)["loss"].item()
                gaps.append(abs(master.evaluate(_nested(batch), gain=1.0)["loss"] / plain - 1))
    return gaps


def only_its_rows_travel():
    """The most samples that any worker was sent for a pass, of 90."""

    def loss_fn(model, batch):
        size = batch[0].untyped_storage().nbytes() // 24
        return {
            "loss": cross_entropy(model, batch),
            "sent": bcgc_mpi.per_sample(torch.full_like(batch[1], size)),
        }

    with connect_cut(mlp(), loss_fn, check=False) as master:
        return master and master.backward(table(90).tensors) and master.outputs["sent"].max().item()


def validation():
    data, held_out, found = table(), TensorDataset(*table(101).tensors, torch.arange(101)), []

    def loss_fn(model, batch):
        logits = model(batch[0])
        entries = {"loss": cross_entropy(model, batch), "graph": float(logits.requires_grad)}
        right = {"right": ((logits.argmax(1) == batch[1]).sum(), len(logits))}
        return entries | right | {"order": bcgc_mpi.per_sample(batch[-1])}

    for number, (hidden, options) in enumerate(SESSIONS):
        model = nn.Sequential(mlp(hidden), nn.Dropout(0.9))
        own = (None, None) if RANK and number % 2 else (data, held_out)
        with connect_cut(model, loss_fn, own[0], validation=own[1], **options) as master:
            for given in (None, DataLoader(held_out, 40), held_out.tensors) if master else ():
                model.train()
                master.backward(range(30))
                model.eval().zero_grad()
                with torch.inference_mode():
                    plain, metrics = loss_fn(model, held_out.tensors), master.evaluate(given)
                expected = {
                    "loss": plain["loss"].item(),
                    "graph": 0,
                    "right": plain["right"][0].item() / 101,
                }
                untouched = all(one.grad is None for one in model.parameters())
                found.append([metrics, expected, master.outputs["order"].tolist(), untouched])
    return found


def refusals():
    said, (inputs, labels) = [], table(12).tensors
    with connect_cut(mlp(), cross_entropy) as master:
        for batch in ({"x": inputs, "y": labels, "z": labels[:5]}, None, 3) if master else ():
            try:
                master.backward(batch)
            except bcgc_mpi.InputError as refusal:
                said.append(str(refusal))
    return said


def billions_of_windows():
    class Windows:
        def __len__(self):
            return 9 * 10**9

        def __getitem__(self, index):
            return torch.tensor(
                [float(digit) / 9 for digit in f"{index:010}"[::2] + "1"]
            ), index % 3

    gaps = []
    for data in (Windows(), None if RANK else Windows()):
        with connect_cut(model := mlp(), cross_entropy, data) as master:
            if master:
                indices = next(master.batches(16))
                gaps.append([error(master, model, data, indices), max(indices)])
    return gaps


if __name__ == "__main__":
    main(
        any_loader, a_frozen_worker, only_its_rows_travel, validation, refusals, billions_of_windows
    )
