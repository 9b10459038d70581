"""A language model whose hidden state is carried from batch to batch."""

from pydoc_data.topics import topics

import torch
from torch import nn
from torch.nn import functional

import bcgc_mpi  # new


def loss_fn(model, batch):
    tokens, targets, hidden = batch
    out, hidden = model[1](model[0](tokens), hidden[None])
    loss = functional.cross_entropy(model[2](out).flatten(0, 1), targets.flatten())
    return {"loss": loss, "h": bcgc_mpi.per_sample(hidden[0])}  # was: return loss, hidden[0]


torch.manual_seed(0)
streams = torch.tensor(list(topics["debugger"].encode()[:2010])).view(10, -1)
model = nn.ModuleList([nn.Embedding(256, 16), nn.GRU(16, 24, batch_first=True), nn.Linear(24, 256)])
optimizer, hidden, figures = torch.optim.SGD(model.parameters(), 1.0), torch.zeros(10, 24), []
master = bcgc_mpi.start(model, loss_fn, cut="always")  # new
for at in range(0, 200, 20):
    optimizer.zero_grad()
    batch = streams[:, at : at + 20], streams[:, at + 1 : at + 21], hidden.detach()
    master.backward(batch)  # was: (returned := loss_fn(model, batch))[0].backward()
    hidden = master.outputs["h"]  # was: hidden = returned[1]
    optimizer.step()
    figures.append(hidden.norm().item())
torch.save([*model.parameters(), *map(torch.tensor, figures)], "result.pt")
