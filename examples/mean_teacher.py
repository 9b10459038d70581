"""A student and its teacher, which is a moving average of it. Few of the samples have a label.

bcgc run -n 4 examples/mean_teacher.py
"""

import copy

import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import bcgc_mpi

torch.manual_seed(0)  # Every rank must make the same data.
points = torch.randn(4000, 2)
dataset = TensorDataset(points, (points.norm(dim=1) > 1.2).long(), torch.rand(4000) < 0.1)
student = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 2))
teacher = copy.deepcopy(student).requires_grad_(False)


def loss_fn(model: nn.Module, batch: list[torch.Tensor], weight: float) -> dict[str, torch.Tensor]:
    inputs, labels, known = batch
    logits, targets = model(inputs + 0.1 * torch.randn_like(inputs)), teacher(inputs)
    supervised = (10 * known * functional.cross_entropy(logits, labels, reduction="none")).mean()
    agreement = functional.mse_loss(logits.softmax(1), targets.softmax(1))
    accuracy = (targets.argmax(1) == labels).float().mean()
    return {"loss": supervised + weight * agreement, "accuracy": accuracy}


with bcgc_mpi.connect(student, loss_fn, dataset, cut="always") as master:
    if master is not None:
        optimizer = torch.optim.Adam(student.parameters(), lr=0.02)
        for epoch in range(1, 9):
            for indices in master.batches(250):
                optimizer.zero_grad()
                master.backward(indices, weight=min(master.step / 50, 1.0))
                optimizer.step()
                for slow, fast in zip(teacher.parameters(), student.parameters(), strict=True):
                    slow.lerp_(fast.detach(), 0.1)
            print(f"epoch {epoch}: the teacher's accuracy is {master.metrics['accuracy']:.1%}")
