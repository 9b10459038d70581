"""Sessions that two launches repeat. SLOW names the rank that is slow in this one."""

import json
import os
import time
from pathlib import Path

import torch
from torch import nn

from tests.ranks.common import RANK, coded, connect_cut, cross_entropy, flat, main, table

WAYS = {
    "coded": (coded(), 0.0),
    "coded, dropout": (coded(), 0.3),
    "balanced": ({"inject": "paper", "pass_seconds": 0.002}, 0.0),
    "balanced, dropout": ({}, 0.3),
    "another seed": (coded(seed=1), 0.0),
}


def _loss(model, batch):
    time.sleep(0.0005 * len(batch[0]) * (int(os.environ["SLOW"]) == RANK))
    return cross_entropy(model, batch)


def _session(name, options, dropout):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 20), nn.Tanh(), nn.Dropout(dropout), nn.Linear(20, 3))
    optimizer, order = torch.optim.SGD(model.parameters(), 0.3), []
    with connect_cut(model, _loss, table(), out=name, **options) as master:
        if master is None:
            return None
        for indices in master.batches(24):
            optimizer.zero_grad()
            master.backward(indices)
            optimizer.step()
            order.append(indices)
    steps = map(json.loads, Path(name, "steps.jsonl").read_text().splitlines())
    return {
        "order": order,
        "draws": [step.get("predicted_seconds") for step in steps],
        "plan": Path(name, "plan.json").read_text(),
        "weights": flat(model.parameters()).tolist(),
    }


def sessions():
    return {name: _session(name, *way) for name, way in WAYS.items()}


if __name__ == "__main__":
    main(sessions)
