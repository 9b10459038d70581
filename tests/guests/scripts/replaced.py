"""A model with dropout and BatchNorm.

Rank 0 holds each tenth step until the file `go-STEP` is there.
"""

import sys
import time
from pathlib import Path

import torch
from torch import nn

import bcgc_mpi

torch.manual_seed(0)
model = nn.Sequential(
    nn.Linear(16, 2500), nn.BatchNorm1d(2500), nn.Tanh(), nn.Dropout(0.2), nn.Linear(2500, 3)
)


def loss_fn(model, batch):
    time.sleep(0.02)
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


master = bcgc_mpi.start(model, loss_fn, cut=8, out=sys.argv[1], route="relay")
optimizer = torch.optim.SGD(model.parameters(), 0.01, momentum=0.9)
for step in range(50):
    Path(f"{sys.argv[1]}.step").write_text(str(step))
    while step % 10 == 0 and not Path(f"go-{step}").exists():
        time.sleep(0.05)
    inputs = torch.randn(64, 16)
    optimizer.zero_grad()
    master.backward((inputs, inputs[:, :3].argmax(1)))
    optimizer.step()
