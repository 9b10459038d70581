"""A plain PyTorch loop, converted. The comments show the lines that were there before.

bcgc run -n 5 examples/plain_loop.py
"""

import torch
from torch import nn
from torch.utils.data import TensorDataset

import bcgc_mpi


def loss_fn(model: nn.Module, batch: list[torch.Tensor]) -> torch.Tensor:
    inputs, labels = batch
    return nn.functional.cross_entropy(model(inputs), labels)


torch.manual_seed(0)  # Every rank must make the same data.
points = torch.randn(4000, 2)
dataset = TensorDataset(points, (points.norm(dim=1) > 1.2).long())
model = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 2))

with bcgc_mpi.connect(model, loss_fn, dataset, cut="always") as master:
    if master is not None:
        optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
        for epoch in range(10):
            for indices in master.batches(256):  # for batch in DataLoader(dataset, 256, True):
                optimizer.zero_grad()
                loss = master.backward(indices)  # loss_fn(model, batch).backward()
                optimizer.step()
            print(f"epoch {epoch + 1}: loss {loss:.4f}")
