"""A trainer's script knows its rank from the start, and keeps its run folder with one rank too."""

import json
from pathlib import Path

import lightning
import pytest
import torch
from safetensors.torch import load_file
from transformers import Trainer, TrainingArguments

from bcgc_mpi.integrations.lightning import BcgcStrategy
from bcgc_mpi.integrations.transformers import distribute
from tests.launch import mpirun, run

PREPARING = """
import json, pathlib, time, accelerate, bcgc_mpi
import bcgc_mpi.integrations.transformers
from transformers import Seq2SeqTrainingArguments
args = Seq2SeqTrainingArguments("out", report_to="none")
found = [args.process_index, args.should_save, args.world_size]
for name, owner in {"first": args, "second": accelerate.PartialState()}.items():
    with owner.main_process_first():
        found.append(pathlib.Path(name).exists())
        time.sleep(bcgc_mpi.is_master())
        pathlib.Path(name).touch()
pathlib.Path(f"{bcgc_mpi.is_master()}.json").write_text(json.dumps(found))
"""


def test_rank_0_prepares_first_and_alone_saves():
    Path("script.py").write_text(PREPARING)
    status, output = run(mpirun("mpich", 2, "script.py"))
    assert status == 0, output
    assert json.loads(Path("True.json").read_text()) == [0, True, 1, False, False]
    assert json.loads(Path("False.json").read_text()) == [1, False, 1, True, True]


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer, self.losses = torch.nn.Linear(2, 1), []

    def forward(self, x):
        loss = self.layer(x).square().mean()
        self.losses.append(loss.item())
        return {"loss": loss}

    def training_step(self, batch):
        return self(batch["x"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize("framework", ["lightning", "transformers"])
def test_one_process_records_each_batch_and_saves_the_weights(framework):
    model, data = Module(), [{"x": torch.randn(2)} for _ in range(20)]
    if framework == "lightning":
        quiet = {"logger": False, "enable_progress_bar": False, "accumulate_grad_batches": 2}
        trainer = lightning.Trainer(max_epochs=1, strategy=BcgcStrategy(out="run"), **quiet)
        trainer.fit(model, torch.utils.data.DataLoader(data, 4))
    else:
        sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2}
        args = TrainingArguments("out", num_train_epochs=1, save_strategy="no", **sizes)
        distribute(Trainer(model, args, train_dataset=data), out="run").train()
    steps = [json.loads(line) for line in Path("run/steps.jsonl").read_text().splitlines()]
    assert [step["loss"] for step in steps] == pytest.approx(model.losses)
    assert json.loads(Path("run/summary.json").read_text())["steps"] == 5
    torch.testing.assert_close(load_file("run/model.safetensors"), dict(model.state_dict()))
