import copy
import random
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence
from torch.utils.checkpoint import checkpoint
from torch.utils.data import default_collate

from bcgc_mpi import load_checkpoint, save_checkpoint
from bcgc_mpi.backend.randomness import reseed
from tests.ranks.common import (
    COMBINATIONS,
    RANK,
    coded,
    connect_cut,
    cross_entropy,
    distance,
    error,
    flat,
    main,
    mlp,
    table,
)

BATCH = list(range(1, 60, 2))
PLANS = [coded(*pair, scheme="large-deadline") for pair in COMBINATIONS]
PLANS += [{"route": "direct"}, {"route": "relay"}]


def everywhere(function):
    """Run with each split and code, and balanced on each route. Two of them ship the data."""

    def each():
        return [function(partial(_session, number)) for number in range(len(PLANS))]

    each.__name__ = function.__name__
    return each


def _session(number, model, loss_fn, data, shipped=None, **more):
    shipped = number in (1, 2) if shipped is None else shipped
    options = PLANS[number] | {"micro_batch": 6, "check": number in (0, 4)} | more
    return connect_cut(model, loss_fn, None if shipped and RANK else data, **options)


def _twice(session, model, data, loss_fn=cross_entropy, collate=None):
    with session(model, loss_fn, data, collate_fn=collate) as master:
        if master:
            steps = (None, BATCH)
            return max(
                error(master, model, data, s, loss_fn, collate or default_collate) for s in steps
            )


class Words(nn.Module):
    def __init__(self, sparse=False):
        super().__init__()
        self.embedding = nn.Embedding(200, 5, sparse=sparse)
        self.unused = nn.Linear(2, 2)
        self.output = nn.Linear(5, 200)
        if not sparse:
            self.output.weight = self.embedding.weight


def _sentences():
    rng = np.random.default_rng(0)
    return [{"tokens": torch.tensor(rng.integers(1, 200, rng.integers(2, 12)))} for _ in range(60)]


def _pad(samples):
    return {"tokens": pad_sequence([sample["tokens"] for sample in samples], batch_first=True)}


def _next_token(model, batch):
    tokens = batch["tokens"]
    logits = model.output(model.embedding(tokens[:, :-1]).tanh()).transpose(1, 2)
    total = functional.cross_entropy(logits, tokens[:, 1:], ignore_index=0, reduction="sum")
    return total, (tokens[:, 1:] != 0).sum()


@everywhere
def tied_unused_and_padded(session):
    return _twice(session, Words(), _sentences(), _next_token, _pad)


@everywhere
def sparse_embedding(session):
    return _twice(session, Words(sparse=True), _sentences(), _next_token, _pad)


@everywhere
def sparse_embedding_by_rows(session):
    model = Words(sparse=True)
    model.embedding = nn.Embedding(60_000, 5, sparse=True)
    return _twice(session, model, _sentences(), _next_token, _pad)


@everywhere
def float64(session):
    return _twice(session, mlp().double(), table(dtype=torch.float64))


@everywhere
def bfloat16(session):
    return _twice(session, mlp().bfloat16(), table(dtype=torch.bfloat16))


@everywhere
def activation_checkpoints(session):
    def loss_fn(model, batch):
        hidden = checkpoint(model[:2], batch[0], use_reentrant=False)
        return functional.cross_entropy(model[2](hidden), batch[1])

    return _twice(session, mlp(), table(), loss_fn)


@everywhere
def frozen_and_unfrozen(session):
    model, data = mlp(), table()
    model[0].requires_grad_(False)
    with session(model, cross_entropy, data) as master:
        if master:
            errors = [error(master, model, data)]
            model[0].weight.data.mul_(2)  # As a moving average would.
            errors.append(error(master, model, data))
            for layer, trained in ((0, True), (2, False), (2, True)):
                model[layer].requires_grad_(trained)
                errors += [error(master, model, data), error(master, model, data, BATCH)]
            return max(errors)


class Noisy(torch.utils.data.Dataset):
    def __init__(self):
        self.data = table()

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        inputs, label = self.data[index]
        return inputs + torch.randn(6) + random.random() + np.random.rand(), label


@everywhere
def dropout_and_augmentation(session):
    """Plain autograd can draw the same masks only over the same micro-batches: `verify` does."""
    model, errors = nn.Sequential(nn.Dropout(0.3), mlp()), []
    with session(model, cross_entropy, Noisy(), verify=True) as master:
        if master:
            with mock.patch.object(master._engine, "recorder") as recorder:
                losses = [master.backward(BATCH) for _ in range(3)]
            errors = [call.args[0]["gradient_error"] for call in recorder.step.call_args_list]
            return max(errors) if len(set(losses)) == 3 else torch.inf


@everywhere
def dropout_sample_by_sample(session):
    """With one sample per micro-batch, the masks can be drawn with no help from the runtime."""
    model, data = nn.Sequential(nn.Dropout(0.5), mlp()), table(20)
    with session(model, cross_entropy, data, micro_batch=1, seed=3) as master:
        if master:
            master.backward()
            found = flat(p.grad for p in model.parameters())
            model.zero_grad()
            for index in range(20):
                reseed(3, 1, index)
                (cross_entropy(model, default_collate([data[index]])) / 20).backward()
            worst = distance(found, flat(p.grad for p in model.parameters()))
            model.eval()
            return max(worst, error(master, model, data))


@everywhere
def batch_norm(session):
    """Pieces of six samples, against a plain loop that accumulates over them."""
    model, data = nn.Sequential(nn.BatchNorm1d(6), mlp()), table(240)
    data.tensors[0].add_(3)
    with session(model, cross_entropy, data, cut=6) as master:
        if master:
            plain = copy.deepcopy(model)
            master.backward()
            for start in range(0, 240, 6):
                (cross_entropy(plain, data[start : start + 6]) / 40).backward()
            return max(
                distance(*(flat(p.grad for p in m.parameters()) for m in (model, plain))),
                distance(flat(model.buffers()), flat(plain.buffers())),
            )


def _loop(model, backward, data):
    """Accumulation, clipping, a scheduler, evaluation, and then L-BFGS."""
    optimizer = torch.optim.SGD(model.parameters(), 0.5, momentum=0.9)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7)
    for _ in range(3):
        optimizer.zero_grad(set_to_none=False)
        backward(BATCH)
        backward([0, 2, 4])
        nn.utils.clip_grad_norm_(model.parameters(), 0.3)
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            cross_entropy(model, data.tensors)
    newton = torch.optim.LBFGS(model.parameters(), max_iter=4, line_search_fn="strong_wolfe")
    newton.step(lambda: newton.zero_grad() or backward(BATCH))
    return flat(p.detach() for p in model.parameters())


@everywhere
def users_own_loop(session):
    model, data = mlp().double(), table(dtype=torch.float64)
    plain = copy.deepcopy(model)

    def backward(indices):
        (loss := cross_entropy(plain, data[indices])).backward()
        return loss.item()

    with session(model, cross_entropy, data) as master:
        if master:
            return distance(_loop(model, master.backward, data), _loop(plain, backward, data))


@everywhere
def nan_does_not_leak(session):
    model, data = nn.Sequential(nn.LayerNorm(6), mlp()), table()
    data.tensors[0][2, 0] = torch.nan
    with session(model, cross_entropy, data) as master:
        if master:
            loss = master.backward()
            reached = np.isnan(loss) and all(p.grad.isnan().all() for p in model.parameters())
            return error(master, model, data, BATCH) if reached else torch.inf


@everywhere
def resumed_loop(session):
    """The loop of the library guide, whole and in two halves."""

    def train(folder, last):
        model = nn.Sequential(nn.Dropout(0.2), mlp())
        optimizer = torch.optim.Adam(model.parameters(), 0.05)
        # Dropout masks follow the passes, which are the same only with fixed shares.
        fixed = {} if "scheme" in PLANS[session.args[0]] else {"max_redundancy": 0}
        with session(model, cross_entropy, table(), **fixed) as master:
            if master:
                parts = {"model": model, "optimizer": optimizer, "master": master}
                load_checkpoint(folder, **parts)
                while master.epoch < 2:
                    for indices in master.batches(30):
                        optimizer.zero_grad()
                        master.backward(indices)
                        optimizer.step()
                        save_checkpoint(folder, master.step, **parts)
                        if master.step == last:
                            return None
                return flat(p.detach() for p in model.parameters())

    name = session.args[0]
    whole, _, halves = train(f"a{name}", None), train(f"b{name}", 3), train(f"b{name}", None)
    return RANK or distance(halves, whole)


if __name__ == "__main__":
    main(
        tied_unused_and_padded,
        sparse_embedding,
        sparse_embedding_by_rows,
        float64,
        bfloat16,
        activation_checkpoints,
        frozen_and_unfrozen,
        dropout_and_augmentation,
        dropout_sample_by_sample,
        batch_norm,
        users_own_loop,
        nan_does_not_leak,
        resumed_loop,
    )
