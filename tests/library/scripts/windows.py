"""Windows of a token file, with accumulation, clipping and a schedule."""

from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import torch
from torch import nn
from torch.nn import functional

import bcgc_mpi  # new


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.head = nn.Embedding(256, 32), nn.Linear(32, 256, bias=False)
        self.head.weight = self.embedding.weight
        self.block = nn.TransformerEncoderLayer(32, 2, 64, dropout=0, batch_first=True)

    def forward(self, tokens, targets):
        mask = nn.Transformer.generate_square_subsequent_mask(tokens.shape[1])
        logits = self.head(self.block(self.embedding(tokens), mask))
        return functional.cross_entropy(logits.flatten(0, 1), targets.flatten())


def get_batch():
    tokens = np.memmap("tokens.bin", np.uint8, "r")
    starts = torch.randint(len(tokens) - 17, (12,)).tolist()
    windows = torch.tensor(np.array([tokens[n : n + 17] for n in starts])).long()
    return windows[:, :-1], windows[:, 1:]


torch.manual_seed(0)
model, figures = Model(), []
master = bcgc_mpi.start(model, lambda model, batch: model(*batch), cut=3)  # new
Path("tokens.bin").write_text(topics["debugger"])
optimizer = torch.optim.SGD(model.parameters(), 0.05, momentum=0.9)
for step in range(10):
    optimizer.param_groups[0]["lr"] = 0.05 / (1 + step)
    optimizer.zero_grad()
    for _ in range(2):
        master.backward(get_batch())  # was: model(*get_batch()).backward()
    figures.append(float(nn.utils.clip_grad_norm_(model.parameters(), 1.0)))
    optimizer.step()
torch.save([*model.parameters(), *map(torch.tensor, figures)], "result.pt")
