"""Balanced steps on each route. A small model's passes come with their reports."""

import json
import time
from pathlib import Path
from unittest import mock

import torch
from torch.utils.data import TensorDataset

from bcgc_mpi import TrainingError, connect
from bcgc_mpi.runtime.master import holdings
from tests.ranks.common import RANK, ROUTES, SIZE, coded, cross_entropy, error, main, mlp, table


def _numbered(samples):
    return TensorDataset(*table(samples).tensors, torch.arange(samples))


def _noting(name, pause=lambda samples: 0):
    """A loss that writes down the samples of each of a worker's passes."""

    def loss_fn(model, batch):
        if RANK:
            with open(f"{name}-{RANK}", "a") as file:
                print(json.dumps(batch[2].tolist()), file=file)
            time.sleep(pause(len(batch[0])))
        return cross_entropy(model, batch)

    return loss_fn


def _noted(name):
    paths = [Path(f"{name}-{rank}") for rank in range(1, SIZE)]
    return [list(map(json.loads, path.read_text().splitlines())) for path in paths]


def _steps(model, data, batches, loss_fn=cross_entropy, shipped=False, **options):
    with connect(
        model, loss_fn, None if shipped and RANK else data, check=False, **options
    ) as master:
        return master and max(error(master, model, data, batch) for batch in batches)


def work_done_twice():
    """Now and then a pass stalls, so that others repeat it while its answer is on the way."""
    generator = torch.Generator().manual_seed(RANK)

    def loss_fn(model, batch):
        stall = 0.03 * torch.rand(1, generator=generator).item() ** 4
        time.sleep(0.0002 * len(batch[0]) + stall)
        return cross_entropy(model, batch)

    found = []
    for number, (hidden, options) in enumerate(ROUTES):
        folder = Path(f"twice-{number}")
        worst = _steps(mlp(hidden), table(), [None] * 20, loss_fn, out=folder, **options)
        if not RANK:
            last = json.loads((folder / "timeline.jsonl").read_text().splitlines()[-1])
            work = [
                sum(own.get(k, 0) for own in last["work"].values()) for k in ("counted", "wasted")
            ]
            found.append([worst, last["route"], *work])
    return found


def only_held_data():
    """With rank 1 slow, the others would gladly take its samples."""
    order, found = torch.Generator().manual_seed(0), []
    batches = [torch.randperm(400, generator=order)[:120].tolist() for _ in range(10)]
    for name, options in (("bounded", {"max_redundancy": 1}), ("large", {"shipped": True})):
        loss_fn = _noting(name, lambda samples: samples * 0.0005 * (RANK == 1))
        with mock.patch.object(holdings, "_MOST_HELD", 1000):
            worst = _steps(mlp(), _numbered(400), batches, loss_fn, **options)
        found.append(RANK or [worst, [len(set().union(*own)) for own in _noted(name)]])
    return found


def no_pass_beyond_an_even_share():
    """The slow passes are long beside the time that any worker may wait for a busy core."""
    loss_fn = _noting("sized", lambda samples: 0 if RANK == 1 else samples * 0.01)
    worst = _steps(mlp(), _numbered(200), [None] * 8, loss_fn)
    return RANK or [worst, [[sum(map(len, own)), max(map(len, own))] for own in _noted("sized")]]


def out_of_memory():
    def tight(most):
        def loss_fn(model, batch):
            if RANK and len(batch[0]) > most:
                torch.empty(2**60, dtype=torch.uint8)
            return cross_entropy(model, batch)

        return loss_fn

    cases = [*ROUTES, (9, coded(inject="off"))]
    errors = [_steps(mlp(n), table(), [None] * 2, tight(2 * RANK + 1), **own) for n, own in cases]
    try:
        _steps(mlp(), table(), [None], tight(0))
    except TrainingError as failure:
        return {"errors": errors, "hopeless": str(failure)}


if __name__ == "__main__":
    main(
        work_done_twice,
        only_held_data,
        no_pass_beyond_an_even_share,
        out_of_memory,
    )
