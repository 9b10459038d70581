"""Runs a script's trainer with the workers and, on rank 0, stock. Both return figures by name."""

import logging
import re
import warnings
from unittest import mock

import torch

from bcgc_mpi.library.step import Workers
from tests.ranks.common import RANK

warnings.simplefilter("ignore")


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach().float()


def differences(ours, theirs, tolerance):
    for name, value in theirs.items():
        if re.search("time|second|flos", name):
            continue
        a, b = (
            torch.as_tensor(one).detach().double() for one in (ours.get(name, torch.nan), value)
        )
        if a.shape != b.shape or not (a - b).norm() <= tolerance * (b.norm() + 1e-2):
            yield f"{name} is {a.flatten()[:4].tolist()}, not {b.flatten()[:4].tolist()}"


def beside_stock(run, tolerance=1e-4):
    """`run(shared)` trains. The result says what differs, and what warnings there were."""
    said, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: said.append(record.getMessage())
    torch.manual_seed(1)
    theirs = {} if RANK else run(False)
    logging.getLogger("bcgc_mpi").addHandler(handler)
    torch.manual_seed(1)
    with mock.patch.object(Workers, "record_own") as on_rank_0:
        ours = run(True)
    logging.getLogger("bcgc_mpi").removeHandler(handler)
    found = list(differences(ours, theirs, tolerance))
    return {"differences": found, "said": said, "on_rank_0": on_rank_0.call_count}


def compared(cases, tolerance=1e-4):
    """A decorator that adds such a scenario to the list."""

    def register(run):
        def scenario():
            return beside_stock(run, tolerance)

        scenario.__name__ = run.__name__
        cases.append(scenario)
        return run

    return register
