"""Runs a training loop through `connect` and in one plain process, and compares the two."""

import logging
from dataclasses import dataclass, field
from types import SimpleNamespace

import torch
from torch import nn
from torch.utils.data import Dataset, default_collate

import bcgc_mpi
from bcgc_mpi.library.master import engine_of
from bcgc_mpi.passes.objective import PerSample
from tests.ranks.common import (
    RANK,
    coded,
    cross_entropy,
    distance,
    flat,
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
    #: Gets each step's indices and `per_sample` entries, and may choose the next indices.
    after: object = lambda indices, outputs: None
    pick: object = lambda step, order: None


def net(*middle):
    return nn.Sequential(nn.Linear(6, 10), *middle, nn.Tanh(), nn.Linear(10, 3))


def _train(loop, backward):
    tensors = [*loop.model.parameters(), *loop.trained]
    optimizer = torch.optim.SGD([tensor for tensor in tensors if tensor.requires_grad], 0.1)
    order = torch.Generator().manual_seed(2)
    for step in range(loop.steps):
        values = loop.before(step)
        optimizer.zero_grad()
        indices = (
            loop.pick(step, order) or torch.randperm(len(loop.data), generator=order)[:40].tolist()
        )
        metrics, outputs = backward(indices, **(values if isinstance(values, dict) else {}))
        loop.after(indices, outputs)
        loop.update(optimizer)
    state = [*tensors, *loop.model.buffers(), torch.tensor(list(metrics.values()))]
    return flat(tensor.detach() for tensor in state)


def _in_pieces(loop, cut):
    def backward(indices, **values):
        loss = 0.0
        for start in range(0, len(indices), cut):
            piece = indices[start : start + cut]
            batch = default_collate([loop.data[index] for index in piece])
            share = loop.loss_fn(loop.model, batch, **values) * len(piece) / len(indices)
            share.backward()
            loss += share.item()
        return {"loss": loss}, {}

    return _train(loop, backward)


def _alone(loop):
    def mean(entry):
        return entry[0] / (entry[1] or 1) if isinstance(entry, tuple) else entry

    def backward(indices, **values):
        batch = loop.options.get("collate_fn", default_collate)(
            [loop.data[index] for index in indices]
        )
        returned = loop.loss_fn(loop.model, batch, **values)
        entries = returned if isinstance(returned, dict) else {"loss": returned}
        if torch.is_tensor(loss := mean(entries["loss"])):
            loss.backward()
        outputs = {n: entries.pop(n) for n in list(entries) if isinstance(entries[n], PerSample)}
        return {n: torch.as_tensor(mean(one)).item() for n, one in entries.items()}, outputs

    return _train(loop, backward)


def outcome(build, **options):
    def fresh():
        torch.manual_seed(0)
        return build()

    def backward(indices, **values):
        master.backward(indices, **values)
        return master.metrics, master.outputs

    loop, said, handler = fresh(), [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: said.append(record.getMessage())
    logging.getLogger("bcgc_mpi").addHandler(handler)
    own_steps = []
    options = {"cut": "always"} | loop.options | options
    data = None if options.pop("shipped", False) and RANK else loop.data
    try:
        with bcgc_mpi.connect(loop.model, loop.loss_fn, data, **options) as master:
            if master:
                engine_of(master).record_own = own_steps.append
            ours = master and _train(loop, backward)
    except (bcgc_mpi.InputError, bcgc_mpi.TrainingError) as error:
        return {"error": str(error)}
    finally:
        logging.getLogger("bcgc_mpi").removeHandler(handler)
    if not RANK:
        cut = options["cut"]
        theirs = _in_pieces(fresh(), cut) if isinstance(cut, int) else _alone(fresh())
        gap = distance(ours, theirs) if ours.shape == theirs.shape else 1
        return {"gap": gap, "said": said, "on_rank_0": len(own_steps)}


def case(*variants):
    """Each case runs with its own options, and with each of `variants` too.

    The cut is "always" unless they name another.
    """

    def register(build):
        def run():
            return [outcome(build, **options) for options in ({}, *variants)]

        run.__name__ = build.__name__
        CASES.append(run)

    return register


CODED, RELAYED, SHIPPED = coded(scheme="large-deadline"), {"route": "relay"}, {"shipped": True}
PIECES = {"cut": 8}


class Curriculum(Dataset):
    def __init__(self):
        self.rows, self.transform, self.order = table(), SimpleNamespace(gain=1), list(range(103))

    def __len__(self):
        return len(self.order)

    def __getitem__(self, index):
        inputs, label = self.rows[self.order[index]]
        return inputs * self.transform.gain, label
