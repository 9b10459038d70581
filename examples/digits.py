"""A plain PyTorch script with two changed lines, and one more for its validation.

python examples/digits.py
bcgc run --workers 4 examples/digits.py
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import bcgc_mpi


def loss_fn(model: nn.Module, batch: list[torch.Tensor]) -> dict[str, torch.Tensor]:
    logits, labels = model(batch[0]), batch[1]
    accuracy = (logits.argmax(1) == labels).float().mean()
    return {"loss": nn.functional.cross_entropy(logits, labels), "accuracy": accuracy}


torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
digits = TensorDataset(torch.tensor(images / 16).float(), torch.tensor(labels))
training, held_out = random_split(digits, [0.8, 0.2])
model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)

# From here on, only rank 0 runs the script. The loss is a mean over samples, so any cut is right.
master = bcgc_mpi.start(model, loss_fn, cut="always")
for epoch in range(10):
    for batch in DataLoader(training, 128, shuffle=True):
        optimizer.zero_grad()
        master.backward(batch)  # In place of loss_fn(model, batch)["loss"].backward()
        optimizer.step()
    print(f"epoch {epoch + 1}: accuracy {master.evaluate(held_out)['accuracy']:.1%}")
