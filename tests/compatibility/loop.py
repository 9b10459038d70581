"""A loop as users write it. `version1/library` is its step 3, and the answer its step 6."""

import json
import sys
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import TensorDataset

import bcgc_mpi

torch.manual_seed(0)
data = TensorDataset(torch.randn(50, 4), torch.randint(3, (50,)))
model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3))
optimizer = torch.optim.Adam(model.parameters(), 0.05)


def loss_fn(model, batch):
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def train(last, **options):
    with bcgc_mpi.connect(model, loss_fn, data, **options) as master:
        if master is None:
            return
        parts = {"model": model, "optimizer": optimizer, "master": master}
        saved = bcgc_mpi.load_checkpoint("library/checkpoints", **parts)
        assert saved is None or saved["notes"] == {"best": (0.5, "third")}
        while master.step < last:
            for indices in master.batches(12):
                optimizer.zero_grad()
                master.backward(indices)
                optimizer.step()
                if master.step == last:
                    break
        if saved is None:
            notes = {"best": (0.5, "third")}
            bcgc_mpi.save_checkpoint("library/checkpoints", last, notes=notes, **parts)
        weights = nn.utils.parameters_to_vector(model.parameters()).tolist()
        Path(f"weights-{options.get('plan', 'auto')}").write_text(json.dumps(weights))


train(int(sys.argv[1]), out="library", resume=True)
for plan in sys.argv[2:]:
    train(int(sys.argv[1]), plan=plan)
