"""Lightning, with one changed line. It needs the extra `lightning`.

bcgc run --workers 2 examples/lightning_digits.py
"""

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split
from torchmetrics import Accuracy

from bcgc_mpi.integrations.lightning import BcgcStrategy


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
        self.accuracy = Accuracy("multiclass", num_classes=10)

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def validation_step(self, batch: list[torch.Tensor], index: int) -> None:
        self.accuracy.update(self.layers(batch[0]), batch[1])
        self.log("accuracy", self.accuracy, prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
digits = TensorDataset(torch.tensor(images / 16).float(), torch.tensor(labels))
training, held_out = random_split(digits, [0.8, 0.2])

# The workers share the four batches of each step.
trainer = lightning.Trainer(strategy=BcgcStrategy(), accumulate_grad_batches=4, max_epochs=10)
trainer.fit(Classifier(), DataLoader(training, 32, shuffle=True), DataLoader(held_out, 360))
if trainer.is_global_zero:
    print(f"accuracy {trainer.callback_metrics['accuracy']:.1%}")
