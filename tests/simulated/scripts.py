"""Runs a script's text on each simulated rank, with globals of its own, and in one plain process.

The text defines `model` and `loss_fn`. It may define `draw()` for a batch, `between(step)` for what
rank 0 does before each step, and `kept()` for all that is to be compared besides the weights.
"""

import sys
import textwrap
from typing import NamedTuple

import pytest
import torch

from bcgc_mpi.library.master import engine_of
from tests.simulated.cluster import Cluster
from tests.simulated.loops import in_pieces, state_of

PRELUDE = """
import collections, copy, functools, itertools, logging, types
import numpy as np, torch
from torch import nn
from torch.nn import functional as F

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 3))
plainly = lambda model, batch: F.cross_entropy(model(batch[0]), batch[1])
loss_fn = plainly
draw = lambda: (torch.randn(24, 8), torch.randint(3, (24,)))
between = lambda step: None
kept = lambda: []
"""


class Run(NamedTuple):
    #: The steps that rank 0 has computed itself, counted from 0.
    on_rank_0: list
    space: dict


class _Script:
    """The module `script`, whose globals are those of the rank that is running."""

    def __init__(self, cluster, spaces):
        self.space = lambda: spaces[cluster.rank]

    __dict__ = property(lambda self: self.space())


def _load(text, rank):
    space = {"__name__": "script", "RANK": rank}
    exec(compile(PRELUDE + textwrap.dedent(text), "script.py", "exec"), space)
    return space


def _train(space, steps, backward):
    optimizer = torch.optim.SGD(space["model"].parameters(), 0.1)
    for step in range(steps):
        torch.manual_seed(step)
        batch = space["draw"]()
        space["between"](step)
        optimizer.zero_grad()
        backward(batch)
        optimizer.step()
    kept = [torch.as_tensor(one).detach().double().flatten() for one in space["kept"]()]
    return torch.cat([state_of(space["model"]), *kept]).tolist()


def assert_plain(text, steps=6, cut=8, workers=3, **options):
    """Assert that the script ends as it does in one process."""
    cluster, spaces, on_rank_0 = Cluster(workers), {}, []

    def build():
        space = spaces[cluster.rank] = _load(text, cluster.rank)
        return space["model"], space["loss_fn"], None

    def script(master, model):
        engine_of(master).record_own = lambda sums: on_rank_0.append(master.step - 1)
        return _train(spaces[0], steps, master.backward)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "script", _Script(cluster, spaces))
        ours = cluster.run(build, script, cut=cut, **options)
    space = _load(text, 0)
    size = cut if isinstance(cut, int) else 10**9
    theirs = _train(
        space, steps, lambda one: in_pieces(space["model"], space["loss_fn"], one, size)
    )
    assert ours == pytest.approx(theirs, rel=1e-4, abs=1e-5)
    return Run(on_rank_0, spaces[0])
