"""For the scripts that run on every rank. Rank 0 collects figures, and pytest judges them."""

import functools
import gc
import json
import logging
import os
import sys
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import TensorDataset, default_collate

import bcgc_mpi
from bcgc_mpi.cluster.host.environment import launched
from bcgc_mpi.options import PAPER_STRAGGLERS

_, RANK, SIZE = launched()
COMBINATIONS = [(s, c) for s in ("coordinates", "samples") for c in ("cyclic", "repetition")]
#: For balanced steps: the hidden width, and the options.
ROUTES = [(9, {}), (9, {"route": "relay"}), (9000, {"route": "direct"}), (9000, {"route": "relay"})]
#: For a loss that is a mean over samples.
connect_cut = functools.partial(bcgc_mpi.connect, cut="always")


def coded(split="coordinates", code="cyclic", **more):
    """Slight injected delays change who is cut off from step to step."""
    options = {"scheme": "optimal", "stragglers": PAPER_STRAGGLERS, "split": split, "code": code}
    return options | {"inject": "paper", "pass_seconds": 0.002} | more


def on_demand(model, levels=(0, 1, 3), **more):
    """Options for a saved plan on demand, whose workers hold overlapping data. Rank 0 writes it."""
    if RANK == 0:
        from bcgc_mpi.planning import Plan
        from bcgc_mpi.planning.partition import round_blocks

        size = sum(parameter.numel() for parameter in model.parameters())
        blocks = round_blocks(dict.fromkeys(levels, 1), size)
        kind = {"split": "samples", "code": "repetition", "on_demand": True}
        Plan(workers=SIZE - 1, parameters=size, blocks=blocks, **kind).save("on-demand.json")
    return {"plan": "on-demand.json", "stragglers": PAPER_STRAGGLERS} | more


def table(samples=103, features=6, dtype=torch.float32):
    generator = torch.Generator().manual_seed(1)
    inputs = torch.randn(samples, features, generator=generator).to(dtype)
    return TensorDataset(inputs, torch.randint(3, (samples,), generator=generator))


def mlp(hidden=9, features=6):
    torch.manual_seed(RANK)  # Only rank 0's weights may count.
    return nn.Sequential(nn.Linear(features, hidden), nn.Tanh(), nn.Linear(hidden, 3))


def cross_entropy(model, batch):
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def flat(gradients):
    return torch.cat([g.to_dense().double().reshape(-1) for g in gradients if g is not None])


def distance(found, plain):
    return float(((found - plain).norm() / plain.norm()).nan_to_num(torch.inf))


def error(master, model, data, indices=None, loss_fn=cross_entropy, collate=default_collate):
    """One step, against one plain backward pass over the whole batch. Then the weights move."""
    chosen = range(len(data)) if indices is None else indices
    model.zero_grad()
    value = loss_fn(model, collate([data[index] for index in chosen]))
    value = value[0] / value[1] if isinstance(value, tuple) else value
    value.backward()
    plain = [p.grad for p in model.parameters()]
    model.zero_grad()
    loss = master.backward(indices)
    found = [p.grad for p in model.parameters()]
    kinds = [[g is not None and (g.dtype, g.layout) for g in own] for own in (found, plain)]
    if kinds[0] != kinds[1]:
        return torch.inf
    with torch.no_grad():
        for p in model.parameters():
            if p.grad is not None:
                p -= p.grad.to_dense() / (1 + flat(found).norm()) / 10
    return max(distance(flat(found), flat(plain)), abs(loss / value.item() - 1))


def pid_of(rank):
    return int(Path(f"pid-{rank}").read_text())


def _never_on_rank_0(_, obstacle):
    raise AssertionError(f"The workers have not computed a step: {obstacle}")


def main(*functions, shared=True):
    """If `shared`, no step may go to rank 0, whose right result would prove nothing."""
    if shared and RANK == 0:
        from bcgc_mpi.library.obstacles import Obstacles

        Obstacles.met = _never_on_rank_0
    # Whether the cores are full depends on the other tests.
    logging.getLogger("bcgc_mpi").addFilter(lambda said: "The cores, " not in said.getMessage())
    gc.freeze()
    gc.enable()
    Path(f"pid-{RANK}").write_text(str(os.getpid()))
    named = {function.__name__: function for function in functions}
    found = {}
    for name in sys.argv[1:] or named:
        started = time.monotonic()
        found[name] = named[name]()
        if RANK == 0:
            print(f"{name} took {time.monotonic() - started:.1f} s", flush=True)
    if RANK == 0:
        Path("found.json").write_text(json.dumps(found))
