"""Padded text in dicts, with validation after each epoch."""

from pydoc_data.topics import topics

import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

import bcgc_mpi  # new


def collate(rows):
    tokens = [torch.tensor(list(text.encode())) for text, _ in rows]
    tokens = nn.utils.rnn.pad_sequence(tokens, batch_first=True)
    return {"tokens": tokens, "mask": tokens > 0, "labels": torch.tensor([row[1] for row in rows])}


def loss_fn(model, batch):
    mask = batch["mask"][..., None]
    logits = model[1]((model[0](batch["tokens"]) * mask).sum(1) / mask.sum(1))
    right = (logits.argmax(1) == batch["labels"]).float().mean()
    return {"loss": functional.cross_entropy(logits, batch["labels"]), "right": right}


torch.manual_seed(0)
names = enumerate(["debugger", "formatstrings"])
rows = [(line, label) for label, name in names for line in topics[name].split("\n")[:99] if line]
model, figures = nn.Sequential(nn.Embedding(256, 16), nn.Linear(16, 2)), []
optimizer, held_out = torch.optim.SGD(model.parameters(), 0.5), collate(rows[::4])
master = bcgc_mpi.start(model, loss_fn, cut="always")  # new
for _ in range(3):
    for batch in DataLoader(rows[1::2], 16, shuffle=True, collate_fn=collate):
        optimizer.zero_grad()
        master.backward(batch)  # was: loss_fn(model, batch)["loss"].backward()
        optimizer.step()
    found = master.evaluate(held_out)  # was: found = loss_fn(model, held_out)
    figures += [torch.as_tensor(value).item() for value in found.values()]
torch.save([*model.parameters(), *map(torch.tensor, figures)], "result.pt")
