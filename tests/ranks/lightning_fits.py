"""Lightning under mpirun, or with one rank its own single device. Every rank saves what it has."""

import json
import os
import signal
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import Logger
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader
from torchmetrics import AUROC, Accuracy, F1Score, MetricCollection

from bcgc_mpi import InputError
from bcgc_mpi.integrations.lightning import BcgcStrategy
from tests.ranks.common import RANK, SIZE, flat, main, pid_of, table

CLASSES = {"task": "multiclass", "num_classes": 3}


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(RANK)
        self.net = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 3))
        self.f1, self.collected = F1Score(**CLASSES, average="macro"), []
        self.scores = MetricCollection([Accuracy(**CLASSES), AUROC(**CLASSES)], prefix="val_")

    def training_step(self, batch, index):
        logits = self.net(batch[0])
        smoothing = 0.1 * self.current_epoch + 0.001 * self.global_step
        loss = functional.cross_entropy(logits, batch[1], label_smoothing=smoothing)
        self.log("loss", loss, on_epoch=True, batch_size=len(logits))
        self.log("f1", self.f1(logits, batch[1]))
        self.log("f1_epoch", self.f1, on_step=False, on_epoch=True)
        self.log("seen", float(len(logits)), reduce_fx="sum")
        self.log_dict(
            {"rate": self.optimizers().param_groups[0]["lr"], "bits": 8.0 * logits.itemsize}
        )
        return {"loss": loss, "logits": logits.detach()}

    def on_train_batch_end(self, outputs, batch, index):
        self.log("hits", (outputs["logits"].argmax(1) == batch[1]).float().mean())

    def validation_step(self, batch, index):
        self.scores.update(logits := self.net(batch[0]).float(), batch[1])
        self.log_dict(self.scores)
        self.log("one_of_them", self.scores["MulticlassAccuracy"])
        self.log("val_loss", functional.cross_entropy(logits, batch[1]))
        self.collected.append({"logits": logits, "right": (logits.argmax(1) == batch[1]).sum()})

    test_step = validation_step

    def on_validation_epoch_end(self):
        logits = torch.cat([one["logits"] for one in self.collected])
        self.log("order", logits[:, 0] @ torch.arange(float(len(logits))) / 1000)
        self.log("right", sum(one["right"] for one in self.collected).float())
        self.collected.clear()

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.3, momentum=0.9)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7)]


class Remembering(Logger):
    name, version = "all", 0

    def __init__(self):
        self.figures = []

    def log_metrics(self, metrics, step=None):
        self.figures += [[step, name, value] for name, value in sorted(metrics.items())]

    def log_hyperparams(self, params):
        pass


class Freezer(lightning.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        if SIZE > 1 and (trainer.current_epoch, index) == (1, 1):
            os.kill(pid_of(2), signal.SIGSTOP)

    def on_train_end(self, trainer, module):
        if SIZE > 1:
            os.kill(pid_of(2), signal.SIGCONT)


def _trainer(**more):
    usual = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.2, "log_every_n_steps": 1}
    usual |= {"enable_progress_bar": False, "enable_model_summary": False, "logger": Remembering()}
    return lightning.Trainer(strategy=BcgcStrategy() if SIZE > 1 else "auto", **usual | more)


def _fit(name, trainer, module=None, **more):
    module = module or Module()
    trainer.fit(module, DataLoader(table(), 20), DataLoader(table(50), 32), **more)
    found = {"weights": flat(one.detach() for one in module.parameters()).tolist()}
    found |= {"steps": trainer.global_step, "val_loss": trainer.callback_metrics["val_loss"].item()}
    found |= {"zero": trainer.is_global_zero, "logged": trainer.logger.figures}
    Path(f"{name}-{RANK}.json").write_text(json.dumps(found))
    return module


def everything():
    saving = ModelCheckpoint("saved", monitor="val_loss")
    stopping = EarlyStopping("val_loss", min_delta=5.0, patience=2)
    module = _fit("stopped", trainer := _trainer(max_epochs=9, callbacks=[saving, stopping]))
    (tested,) = trainer.test(module, DataLoader(table(40), 16), ckpt_path="best", verbose=False)
    Path(f"tested-{RANK}.json").write_text(json.dumps(tested))
    _fit("resumed", _trainer(max_epochs=5), ckpt_path=saving.best_model_path)
    _fit("again", _trainer(max_epochs=1), module)
    _fit("bf16", _trainer(max_epochs=1, precision="bf16-mixed"))
    _fit("frozen", _trainer(max_epochs=3, callbacks=[Freezer()]))


def manual():
    (module := Module()).automatic_optimization = False
    try:
        SIZE > 1 and _fit(
            "manual", _trainer(accumulate_grad_batches=1, gradient_clip_val=None), module
        )
    except InputError as error:
        return str(error)


if __name__ == "__main__":
    main(everything, manual)
