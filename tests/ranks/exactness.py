import itertools
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import nn

import bcgc_mpi
from bcgc_mpi.cluster import channel
from bcgc_mpi.cluster.process import start
from bcgc_mpi.cluster.protocol import Result
from bcgc_mpi.coded.worker import Offers
from bcgc_mpi.passes.samples.datasets import HeldData
from tests.ranks.common import (
    COMBINATIONS,
    RANK,
    ROUTES,
    SIZE,
    coded,
    connect_cut,
    cross_entropy,
    error,
    main,
    mlp,
    on_demand,
    table,
)

BATCHES = (None, [5], [7, 7, -1], list(range(0, 103, 3)))


def _errors(model, data, shipped=False, batches=BATCHES, loss_fn=cross_entropy, **options):
    with connect_cut(
        model, loss_fn, None if shipped and RANK else data, check=False, **options
    ) as master:
        if master:
            return max(error(master, model, data, batch, loss_fn) for batch in batches)


def combinations():
    return [
        _errors(mlp(), table(), shipped, micro_batch=8, **coded(*pair))
        for pair in COMBINATIONS
        for shipped in (False, True)
    ]


def every_route():
    kinds = [{}, {"max_redundancy": 1}, {"scheme": "uncoded"}, {"shipped": True, "micro_batch": 7}]
    kinds += [{"inject": "paper", "pass_seconds": 0.004, "stragglers": "two-point:slow=inf,p=0.3"}]
    return [
        _errors(mlp(hidden), table(), **options, **kind)
        for (hidden, options), kind in itertools.product(ROUTES, kinds)
    ]


def large_messages():
    """1.6 MB of parameters, in chunks as if they passed MPI's limit."""
    with mock.patch.object(channel, "_CHUNK", 1_200_000):
        return [_errors(mlp(40_000), table(), True, **coded(*pair)) for pair in COMBINATIONS]


def saved_plans_on_demand():
    errors = []
    for hidden, shipped, more in (
        (9, False, {"inject": "measured", "slowdown": 3, "micro_batch": 8}),
        (9, True, {"levels": (0, 1)}),
        (40_000, True, {}),
    ):
        model = mlp(hidden)
        errors.append(_errors(model, table(), shipped, **on_demand(model, **more)))
    return errors


def fewer_coordinates_than_workers():
    def loss_fn(model, batch):
        return (model(batch[0])[:, 0] - batch[1]).square().mean()

    data = table(features=1)
    return [
        _errors(nn.Linear(1, 1), data, loss_fn=loss_fn, **coded(*pair)) for pair in COMBINATIONS
    ]


def fewer_samples_than_workers():
    return [_errors(mlp(), table(2), True, [None, [1]], **coded(*pair)) for pair in COMBINATIONS]


def every_scheme():
    names = "subgradient mean-times mean-speeds deadline ssca large-deadline single-block"
    names += " tandon-partial ferdinand ferdinand-half uncoded"
    options = [coded(None, scheme=name, deadline=2000) for name in names.split()]
    return [_errors(mlp(), table(), batches=[None], **own) for own in options]


def full_stragglers():
    model = "two-point:fast=1,slow=inf,p=0.3"
    options = coded(stragglers=model, scheme="uncoded", worker_timeout=0.2)
    return [_errors(mlp(), table(), **options), _errors(mlp(), table(), **coded(stragglers=model))]


def late_messages():
    """Rank 1 sends rubbish as soon as it hears that its step is over."""
    from bcgc_mpi.cluster.master.inbox import Inbox

    stale, heard, submit = [], Inbox._handle, Offers.submit

    def counting(self, source, message):
        stale.append(isinstance(message, Result) and message.round < start().rounds)
        heard(self, source, message)

    def late(self, block, buffer):
        self._master.wait(lambda: False)
        time.sleep(0.02)
        buffer.raw.view(np.float32).fill(1e30)
        submit(self, block, buffer)

    def slow(model, batch):
        time.sleep(0.05 * (RANK > 1))
        return cross_entropy(model, batch)

    options = [coded(*pair, scheme="single-block", min_redundancy=1) for pair in COMBINATIONS]
    with (
        mock.patch.object(Inbox, "_handle", counting),
        mock.patch.object(Offers, "submit", late if RANK == 1 else submit),
    ):
        errors = [_errors(mlp(), table(), loss_fn=slow, **own) for own in options]
    return {"errors": errors, "stale": sum(stale)}


def held_data():
    """Each worker writes down how many samples it holds."""
    update = HeldData.update

    def noting(self, *arguments):
        update(self, *arguments)
        Path(f"held-{RANK}").write_text(str(len(self)))

    with mock.patch.object(HeldData, "update", noting):
        worst = _errors(mlp(), table(400), True, **coded(max_redundancy=1))
    return RANK or [worst, [int(Path(f"held-{rank}").read_text()) for rank in range(1, SIZE)]]


def changes_of_plan():
    """Rank 1 is slow. Asked for a code, `auto` finds one, and moves the data for it."""
    model, data, errors = mlp(), table(240), []

    def loss_fn(model, batch):
        time.sleep(bool(RANK) * len(batch[0]) * (0.003 if RANK == 1 else 0.0003))
        return cross_entropy(model, batch)

    with connect_cut(
        model, loss_fn, None if RANK else data, code="repetition", out="changes"
    ) as master:
        if master:
            before, deadline = master.plan, time.monotonic() + 60
            while master.plan == before and time.monotonic() < deadline:
                errors.append(error(master, model, data))
            errors += [error(master, model, data) for _ in range(3)]
            return {"errors": errors, "plans": [before.to_dict(), master.plan.to_dict()]}


def refusals():
    """Each is raised on rank 0 alone, and the next session works."""

    def message(model=None, data=None, loss_fn=cross_entropy, indices=None, **options):
        try:
            with connect_cut(model or mlp(), loss_fn, data or table(), **options) as master:
                if master:
                    master.backward(indices)
        except (bcgc_mpi.InputError, bcgc_mpi.TrainingError) as refusal:
            return str(refusal)

    def broken(model, batch):
        return cross_entropy(model, batch) + 1 // (RANK != 2)

    found = {
        "option": message(shceme="auto"),
        "bounds": message(min_redundancy=8),
        "model": message(mlp(9 + (RANK == 2))),
        "data": message(data=table(103 + (RANK == 3))),
        "index": message(indices=[103]),
        "loss": message(loss_fn=lambda model, batch: model(batch[0])),
        "exception": message(loss_fn=broken),
        "route": message(route="relay", **coded()),
        "balanced": message(scheme="balanced", code="cyclic"),
        "device": message(device="cuda:99"),
        "out": [message(out="taken"), message(out="taken")][1],
    }
    with mock.patch(
        "bcgc_mpi.library.serving.__version__",
        "0.0.1" if RANK == 1 else bcgc_mpi.__version__,
    ):
        found["version"] = message()
    return found | {"after": _errors(mlp(), table())}


def light_workers():
    heavy = [name for name in ("scipy", "sklearn", "matplotlib", "rich") if name in sys.modules]
    Path(f"heavy-{RANK}").write_text(" ".join(heavy))
    _errors(mlp(), table())
    return RANK or [Path(f"heavy-{rank}").read_text() for rank in range(1, SIZE)]


def every_number_of_workers():
    """Starting ranks is slow, so the higher ones sit out while the master believes in fewer."""
    own, errors = start(), {}
    for workers in range(1, SIZE):
        for pair in (COMBINATIONS[0], COMBINATIONS[1 + workers % 3]):
            if workers < RANK:
                own.sessions += 1
                continue
            with mock.patch.object(own.transport, "size", workers + 1):
                options = coded(*pair, scheme="mean-times", worker_timeout=60)
                worst = _errors(mlp(), table(), workers % 2, BATCHES[::2], **options)
            errors.setdefault(workers, []).append(worst)
    return errors


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(
        combinations,
        every_route,
        large_messages,
        saved_plans_on_demand,
        fewer_coordinates_than_workers,
        fewer_samples_than_workers,
        every_scheme,
        full_stragglers,
        late_messages,
        held_data,
        changes_of_plan,
        refusals,
        light_workers,
        every_number_of_workers,
    )
