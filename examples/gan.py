"""A GAN that learns a ring of points. Rank 0 names the phase in each call of `backward`.

bcgc run -n 4 examples/gan.py
"""

import torch
from torch import nn
from torch.nn.functional import softplus
from torch.utils.data import TensorDataset

import bcgc_mpi


def mlp(inputs: int, outputs: int) -> nn.Module:
    layers = [nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(64, outputs))


def loss_fn(model: nn.ModuleDict, batch: list[torch.Tensor], phase: str) -> torch.Tensor:
    (real,) = batch
    fake = model["generator"](torch.randn(len(real), 4, device=real.device))
    if phase == "generator":
        return softplus(-model["critic"](fake)).mean()
    return (softplus(-model["critic"](real)) + softplus(model["critic"](fake.detach()))).mean()


torch.manual_seed(0)  # Every rank must make the same data.
points = torch.randn(4096, 2)
dataset = TensorDataset(2 * points / points.norm(dim=1, keepdim=True))
model = nn.ModuleDict({"critic": mlp(2, 1), "generator": mlp(4, 2)})

with bcgc_mpi.connect(model, loss_fn, dataset, cut="always") as master:
    if master is not None:
        optimizers = {
            name: torch.optim.Adam(part.parameters(), 1e-3, betas=(0.5, 0.99))
            for name, part in model.items()
        }
        for epoch in range(1, 21):
            for indices in master.batches(256):
                for phase, optimizer in optimizers.items():
                    model.zero_grad()
                    master.backward(indices, phase=phase)
                    optimizer.step()
            if epoch % 5 == 0:
                radii = model["generator"](torch.randn(1000, 4)).detach().norm(dim=1)
                print(
                    f"epoch {epoch}: radius {radii.mean():.2f} ± {radii.std():.2f}; it should be 2"
                )
