"""What crosses between host and device in a step, and devices that misbehave. All are simulated."""

import itertools
import json
import os
import statistics
import time
from pathlib import Path

import torch
from torch import nn

import bcgc_mpi
from bcgc_mpi.library.checking.sandbox import Sandbox
from tests.ranks.accelerator import DEVICE, backend, counts
from tests.ranks.common import RANK, SIZE, connect_cut, cross_entropy, error, main, mlp, table
from tests.ranks.devices import collate_on_device

WARM_UP, STEPS = 3, 16


def _of_all_ranks(name, value):
    """Return each rank's value, on rank 0."""
    Path(f"{name}-{RANK}").write_text(json.dumps(value))
    with connect_cut(mlp(), cross_entropy, table()):  # Rank 0 gets in once all have.
        pass
    return RANK or [json.loads(Path(f"{name}-{rank}").read_text()) for rank in range(SIZE)]


def _traffic(**options):
    """For each rank, in models and for the median step: the bytes by each way. And its waits."""
    model = nn.Sequential(*(one for _ in range(6) for one in (nn.Linear(600, 600), nn.Tanh())))
    model.to(DEVICE)
    size = sum(weight.nbytes for weight in model.parameters())

    torch.driver.by_step = {}

    def note(step):
        torch.driver.by_step.setdefault(step, counts().copy())

    def loss_fn(model, batch, step):
        note(step)
        hidden = batch[0]
        for layer in model:
            hidden = layer(hidden)
            hidden.register_hook(lambda _: time.sleep(0.002))
        return hidden.square().mean()

    data = table(24, features=600)
    with connect_cut(model, loss_fn, data, check=False, **options) as master:
        for step in range(WARM_UP + STEPS if master else 0):
            note(step)
            master.backward(step=step)
            with torch.no_grad():
                for weight in model.parameters():
                    weight -= 0.01 * weight.grad
                    weight.grad = None
    noted = [crossed for step, crossed in torch.driver.by_step.items() if step >= WARM_UP]
    steps = [after - before for before, after in itertools.pairwise(noted)]
    # A worker copies again if its passes change after it has begun, as they may on busy cores.
    found = {way: statistics.median(step[way] for step in steps) / size for way in noted[-1]}
    return _of_all_ranks("traffic", found | {"waits": (noted[-1] - noted[0])["waits in backward"]})


def on_one_host():
    return _traffic()


def between_hosts():
    """A route that is named does not use the host's memory, and so is as between hosts."""
    return [_traffic(route="relay"), _traffic(route="direct", micro_batch=2)]


def _errors(loss_fn=cross_entropy, model=None, steps=4, **options):
    model, data = (model or mlp()).to(DEVICE), table()
    with connect_cut(model, loss_fn, data, **options) as master:
        steps = range(steps if master else 0)
        return [error(master, model, data, None, loss_fn, collate_on_device) for _ in steps]


def refusals():
    """Rank 0 or the workers cannot lend, or cannot borrow."""
    errors = []
    for refuses in (RANK == 0, RANK > 0):
        for what in ("lending", "borrowing"):
            os.environ["TOY_REFUSES"] = what * refuses
            errors += _errors()
    del os.environ["TOY_REFUSES"]
    return errors


class Graphed(torch.autograd.Function):
    """As under CUDA graphs, each forward pass takes back the memory of the last gradient."""

    @staticmethod
    def forward(context, inputs, weight):
        context.save_for_backward(inputs)
        backend.pool.zero_()
        return inputs @ weight

    @staticmethod
    def backward(context, slope):
        backend.pool.copy_(context.saved_tensors[0].T @ slope)
        return None, backend.pool.detach()


def graphs():
    """With eight whole batches, each worker has several in a row."""
    backend.pool = torch.zeros(6, 3).to(DEVICE)
    torch.manual_seed(0)
    model = nn.ParameterList([torch.randn(6, 3)]).to(DEVICE)
    batches = list(zip(*(field.chunk(8) for field in table(96).tensors), strict=True))
    weight = model[0].detach().cpu().requires_grad_()
    cross_entropy(lambda inputs: inputs @ weight, table(96).tensors).backward()

    def loss_fn(model, batch):
        return cross_entropy(lambda inputs: Graphed.apply(inputs, model[0]), batch)

    errors = []
    with bcgc_mpi.connect(model, loss_fn, frozen=[backend]) as master:
        for _ in range(4 if master else 0):
            model.zero_grad()
            master.accumulate(batches)
            errors.append(float((model[0].grad.cpu() - weight.grad).norm() / weight.grad.norm()))
    return errors


def comparisons():
    """The most samples of a pass on rank 0, and whether it has given back its device's memory."""
    sizes, stock = [], Sandbox.run

    def run(sandbox, take, *arguments, **keywords):
        trial = stock(sandbox, take, *arguments, **keywords)
        sizes.append(trial.loss.count)
        return trial

    def loss_fn(model, batch):
        return cross_entropy(model, batch) * len(batch[1]), len(batch[1])

    Sandbox.run = run
    counts().clear()
    _errors(loss_fn, micro_batch=8)
    Sandbox.run = stock
    return RANK or [max(sizes), counts()["emptied"]]


def fault():
    """Rank 2's device fails in the third step. There is a second session afterwards."""

    def loss_fn(model, batch):
        if backend.is_broken and Path("broken").exists():
            raise torch.AcceleratorError("CUDA error: uncorrectable ECC error encountered")
        return cross_entropy(model, batch)

    backend.is_broken = RANK == 2
    model, data, errors = mlp().to(DEVICE), table(), []
    with connect_cut(model, loss_fn, data, frozen=[backend]) as master:
        for step in range(12 if master else 0):
            if step == 2:
                Path("broken").touch()
            errors.append(error(master, model, data, None, loss_fn, collate_on_device))
    return errors + _errors()


if __name__ == "__main__":
    main(on_one_host, between_hosts, refusals, graphs, comparisons, fault)
