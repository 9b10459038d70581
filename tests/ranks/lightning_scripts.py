"""Lightning scripts as people write them, each with the workers and stock."""

import contextlib
import json
import logging
from pathlib import Path
from unittest import mock

import lightning
import pytorch_lightning
import torch
import torchmetrics
from lightning.pytorch.callbacks import ModelCheckpoint, ModelPruning
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.tuner import Tuner
from lightning_fabric.plugins.environments import LightningEnvironment as OlderEnvironment
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from bcgc_mpi import InputError
from bcgc_mpi.integrations.lightning import BcgcStrategy
from tests.ranks.common import RANK, main
from tests.ranks.frameworks import compared, weights

CASES = []
case = compared(CASES)
for package in ("lightning.pytorch", "pytorch_lightning"):
    logging.getLogger(package).setLevel(logging.ERROR)


def loader(rows=84, size=12):
    inputs = torch.randn(rows, 8, generator=torch.Generator().manual_seed(rows))
    return DataLoader(TensorDataset(inputs, inputs[:, :3].argmax(1)), size)


class Steps:
    def __init__(self, *middle):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(8, 16), *middle, nn.Tanh(), nn.Linear(16, 3))
        self.kept, self.lr, self.batch_size = [], 0.3, 12

    def training_step(self, batch, index):
        return functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)


class Classifier(Steps, lightning.LightningModule):
    pass


def trainer_for(shared, options=None, package=lightning, **more):
    usual = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    usual |= {"enable_model_summary": False, "max_epochs": 2, "accumulate_grad_batches": 3}
    alone = LightningEnvironment if package is lightning else OlderEnvironment
    where = {"strategy": BcgcStrategy(**options or {})} if shared else {"plugins": alone()}
    return package.Trainer(**usual | where | more)


def fit(shared, module, train=None, validation=None, **more):
    trainer = trainer_for(shared, **more)
    trainer.fit(module, loader() if train is None else train, validation or loader(50))
    state = [one.float().flatten() for one in module.buffers()]
    return {**trainer.callback_metrics, "weights": torch.cat([weights(module), *state])}


@case
def figures_of_each_batch(shared):
    class Module(Classifier):
        seen = 0

        def validation_step(self, batch, index, dataloader_idx):
            logits = self.net(batch[0])
            loss = functional.cross_entropy(logits, batch[1], reduction="sum")
            self.log("worst", loss, reduce_fx="max")
            self.total.update(loss)
            self.seen += len(logits)
            self.log("seen", self.seen, reduce_fx="max")
            self.kept.append((dataloader_idx, index, logits.argmax(1).bincount(minlength=3)))

    module = Module(nn.BatchNorm1d(16))
    module.total = torchmetrics.SumMetric()
    found = fit(shared, module, validation=[loader(50), loader(400, 9)])
    kept = [[*one[:2], *one[2]] for one in module.kept]
    return found | {"kept": kept, "total": module.total.compute(), "seen": module.seen}


@case
def a_list_that_grows_over_all_epochs(shared):
    class Module(Classifier):
        def validation_step(self, batch, index):
            self.kept.extend(batch[1].tolist())

    module = Module()
    return fit(shared, module, max_epochs=3, num_sanity_val_steps=0) | {"kept": module.kept}


@case
def loaders_of_unlike_sizes_and_a_stream(shared):
    class Module(Classifier):
        def training_step(self, batch, index):
            doubt = self.net(batch["other"][0]).softmax(1).square().mean()
            return super().training_step(batch["labelled"], index) - doubt * (1 + index)

    class Stream(IterableDataset):
        def __iter__(self):
            return iter(loader(96).dataset)

    first = fit(shared, Module(), {"labelled": loader(), "other": loader(252, 36)})
    return first | {"streamed": fit(shared, Classifier(), DataLoader(Stream(), 12))["weights"]}


@case
def hooks_that_change_nothing_that_a_step_reads(shared):
    class Module(Classifier):
        def on_train_batch_end(self, outputs, batch, index):
            self.kept.append(len(outputs))

        def training_step(self, batch, index):
            return None if index % 4 == 1 else super().training_step(batch, index)

    return fit(shared, module := Module(), val_check_interval=2) | {"kept": module.kept}


@case
def gradients_enabled_by_a_hook(shared):
    class Module(Classifier):
        def on_validation_model_eval(self):
            super().on_validation_model_eval()
            torch.set_grad_enabled(True)

        def validation_step(self, batch, index):
            (slope,) = torch.autograd.grad(self.net(batch[0].requires_grad_()).sum(), batch[0])
            self.log("slope", slope.square().mean())

    return fit(shared, Module())


@case
def attributes_set_in_configure_optimizers(shared):
    class Module(Classifier):
        def configure_optimizers(self):
            self.criterion = lambda *pair: functional.cross_entropy(*pair) * self.gain
            self.gain = 0.1 * self.trainer.estimated_stepping_batches
            return super().configure_optimizers()

        def training_step(self, batch, index):
            return self.criterion(self.net(batch[0]), batch[1])

    return fit(shared, Module())


@case
def the_older_package(shared):
    class Module(Steps, pytorch_lightning.LightningModule):
        def validation_step(self, batch, index):
            self.log("loss", self.training_step(batch, index))

    return fit(shared, Module(), package=pytorch_lightning)


@case
def predictions_of_a_frozen_model(shared):
    class Module(Classifier):
        def predict_step(self, batch, index):
            return {"centred": self.net(batch[0] - batch[0].mean(0))}

    (module := Module()).freeze()
    return {
        "rows": torch.cat([one["centred"] for one in trainer_for(shared).predict(module, loader())])
    }


@case
def the_tuner_and_a_caught_exception(shared):
    class Module(Classifier):
        def train_dataloader(self):
            return loader(480, self.batch_size)

    class Pruning(lightning.Callback):
        def on_train_epoch_end(self, *_):
            raise LookupError("pruned")

    trainer, module = trainer_for(shared, default_root_dir=f"tuned-{shared}"), Module()
    suggested = Tuner(trainer).lr_find(module, num_training=25).suggestion()
    size = Tuner(trainer).scale_batch_size(module, max_trials=2, init_val=8)
    with contextlib.suppress(LookupError):
        trainer_for(shared, callbacks=[Pruning()]).fit(module)
    trainer.fit(module)
    Path(f"tuned-{RANK}.json").write_text(json.dumps([suggested, size, weights(module).tolist()]))
    return {"rate": suggested, "size": size, "weights": weights(module)}


class Weighted(Classifier):
    paired = False

    def training_step(self, batch, index):
        classes = torch.tensor([0.1, 1.0, 5.0])
        total = functional.cross_entropy(self.net(batch[0]), batch[1], classes, reduction="sum")
        count = classes[batch[1]].sum()
        return (total, count) if self.paired else total / count


@case
def class_weights_with_accumulation(shared):
    return fit(shared, Weighted(), accumulate_grad_batches=2)


@case
def class_weights_as_a_pair(shared):
    (module := Weighted()).paired = shared
    return fit(shared, module, accumulate_grad_batches=1)


@case
def one_batch_for_each_step(shared):
    class Module(Classifier):
        def training_step(self, batch, index):
            self.log("largest", batch[0].max())
            return super().training_step(batch, index)

    return fit(shared, Module(), accumulate_grad_batches=1)


@case
def a_hook_that_changes_the_model_between_batches(shared):
    class Module(Classifier):
        def on_train_batch_start(self, batch, index):
            self.gain = 1 + index

        def training_step(self, batch, index):
            return self.gain * super().training_step(batch, index) / 5

    return fit(shared, Module(nn.BatchNorm1d(16)))


@case
def a_hook_that_changes_each_batch(shared):
    class Module(Classifier):
        def on_after_batch_transfer(self, batch, number):
            batch[0].mul_(2)
            return batch

    return fit(shared, Module())


def float16_skips_the_steps_that_stock_skips():
    class Module(Classifier):
        def on_train_batch_end(self, *_):
            self.kept.append(self.trainer.precision_plugin.scaler.get_scale())

    def run(shared, accumulate):
        torch.manual_seed(0)
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
        plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        plugins = [plugin] + [LightningEnvironment()] * (not shared)
        trainer_for(shared, plugins=plugins, accumulate_grad_batches=accumulate).fit(
            module := Module(), loader(192, 48)
        )
        return module.kept

    return [[RANK or run(False, accumulate), run(True, accumulate)] for accumulate in (1, 2)]


def one_record_and_one_stream_of_seeds():
    """Two epochs at once, and one and then another from a checkpoint. Then another seed."""

    class Module(Classifier):
        def test_step(self, batch, index):
            self.log("loss", self.training_step(batch, index))

    def run(seed, epochs, out, **more):
        torch.manual_seed(0)
        module = Module(nn.Dropout())
        lightning.seed_everything(seed, verbose=False)
        saving = ModelCheckpoint(f"saved-{out}", save_last=True)
        how = {"max_epochs": epochs, "callbacks": [saving], "enable_checkpointing": True}
        (trainer := trainer_for(True, {"out": out}, **how)).fit(module, loader(), **more)
        trainer.test(module, loader(), verbose=False)
        return weights(module).tolist()

    at_once, _ = run(1, 2, "once"), run(1, 1, "resumed")
    resumed = run(1, 2, "resumed", ckpt_path="saved-resumed/last.ckpt")
    return [at_once, resumed, run(2, 2, "other")]


def draws_after_a_stale_batch():
    class Module(Classifier):
        def on_train_batch_start(self, batch, index):
            self.gain = 1.0 + index

        def training_step(self, batch, index):
            self.kept.append(torch.rand(()).item())
            return self.gain * super().training_step(batch, index) / 5

    fit(True, module := Module())
    return module.kept


def data_prepared_once_on_any_host():
    """Each rank is made to look like the first on a host of its own."""

    class Data(lightning.LightningDataModule):
        def prepare_data(self):
            with open("prepared", "a") as file:
                print(RANK, file=file)

        def train_dataloader(self):
            return loader()

    (data := Data()).prepare_data_per_node = False
    with mock.patch("bcgc_mpi.integrations.lightning.local_rank", return_value=0):
        trainer_for(True, max_epochs=1).fit(Classifier(), data)
    return Path("prepared").read_text().split()


def chosen_devices():
    strategy = BcgcStrategy()
    strategy.parallel_devices = [torch.device("cuda", 2), torch.device("cuda", 3)]
    Path(f"device-{RANK}").write_text(str(strategy.root_device))


def pruning():
    try:
        fit(True, Classifier(), callbacks=[ModelPruning("l1_unstructured")])
    except InputError as error:
        return str(error)


if __name__ == "__main__":
    main(
        *CASES,
        float16_skips_the_steps_that_stock_skips,
        one_record_and_one_stream_of_seeds,
        draws_after_a_stale_batch,
        data_prepared_once_on_any_host,
        chosen_devices,
        pruning,
        shared=False,
    )
