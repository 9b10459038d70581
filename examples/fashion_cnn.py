"""A CNN with BatchNorm and dropout on Fashion-MNIST. Only rank 0 reads the files.

apt install dataset-fashion-mnist
bcgc run -n 3 examples/fashion_cnn.py [FOLDER]
"""

import gzip
import sys
from pathlib import Path

import torch
from mpi4py import MPI
from torch import nn
from torch.utils.data import TensorDataset

import bcgc_mpi

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/share/datasets/fashion-mnist")
EPOCHS, BATCH = 2, 128


def load(part: str) -> TensorDataset:
    def read(name: str, header: int) -> torch.Tensor:
        raw = gzip.decompress((FOLDER / f"{part}-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(raw), dtype=torch.uint8, offset=header)

    return TensorDataset(read("images-idx3", 16).view(-1, 1, 28, 28), read("labels-idx1", 8).long())


def loss_fn(model: nn.Module, batch: list[torch.Tensor]) -> torch.Tensor:
    return nn.functional.cross_entropy(model(batch[0] / 255), batch[1])


torch.manual_seed(0)
model = nn.Sequential(
    *(nn.Conv2d(1, 16, 5, stride=2, padding=2), nn.BatchNorm2d(16), nn.ReLU()),
    *(nn.Conv2d(16, 32, 3, stride=2, padding=1), nn.BatchNorm2d(32), nn.ReLU()),
    *(nn.Flatten(), nn.Dropout(0.2), nn.Linear(32 * 7 * 7, 10)),
)
dataset = load("train") if MPI.COMM_WORLD.rank == 0 else None

# BatchNorm takes its statistics from each piece of 32, whichever worker computes that.
with bcgc_mpi.connect(model, loss_fn, dataset, cut=32) as master:
    if master is not None:
        images, labels = load("t10k").tensors
        optimizer = torch.optim.Adam(model.parameters())
        steps = EPOCHS * (len(dataset) // BATCH)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
        for epoch in range(EPOCHS):
            model.train()
            for indices in master.batches(BATCH, drop_last=True):
                optimizer.zero_grad()
                master.backward(indices)
                optimizer.step()
                schedule.step()
            with torch.no_grad():
                accuracy = (model.eval()(images / 255).argmax(dim=1) == labels).float().mean()
            print(f"epoch {epoch + 1}: test accuracy {accuracy:.1%}")
