"""Both trainers, twice each.

A guest that comes late must find its way through the earlier calls.
"""

import json
import tempfile
import time
from pathlib import Path

import lightning
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader

import bcgc_mpi
from bcgc_mpi.integrations.lightning import BcgcStrategy
from bcgc_mpi.integrations.transformers import distribute

torch.manual_seed(0)
ROWS = [{"x": x, "labels": x[:3].argmax()} for x in torch.randn(64, 8)]


class Net(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(1)
        self.layer = nn.Linear(8, 3)

    def forward(self, x, labels):
        return {"loss": nn.functional.cross_entropy(self.layer(x), labels)}

    def training_step(self, batch, index):
        return self(**batch)["loss"]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def with_lightning(net):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        strategy=BcgcStrategy(), max_epochs=1, accumulate_grad_batches=4, **quiet
    )
    trainer.fit(net, DataLoader(ROWS, 4))


def with_transformers(net):
    arguments = transformers.TrainingArguments(
        tempfile.mkdtemp(dir="."),
        per_device_train_batch_size=4,
        gradient_accumulation_steps=4,
        num_train_epochs=1,
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    distribute(transformers.Trainer(net, arguments, train_dataset=ROWS)).train()


net = Net()
for turn in range(2):
    with_lightning(net)
    with_transformers(net)
    if bcgc_mpi.is_master():
        Path(f"weights-{turn}").write_text(json.dumps(net.layer.weight.flatten().tolist()))
        while not Path("go").exists():
            time.sleep(0.05)
