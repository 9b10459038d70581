"""A DataLoader that shuffles, with processes of its own."""

import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import bcgc_mpi  # new


def loss_fn(model, batch):
    return functional.mse_loss(model(batch[0]), batch[1])


torch.manual_seed(0)
data, model = TensorDataset(torch.rand(98, 20), torch.rand(98, 1)), nn.Linear(20, 1)
optimizer, figures = torch.optim.SGD(model.parameters(), 0.05), []
master = bcgc_mpi.start(model, loss_fn, cut="always")  # new
for _ in range(3):
    for batch in DataLoader(data, 32, shuffle=True, num_workers=2):
        optimizer.zero_grad()
        master.backward(batch)  # was: loss_fn(model, batch).backward()
        optimizer.step()
torch.save([*model.parameters(), *map(torch.tensor, figures)], "result.pt")
