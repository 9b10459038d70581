"""Each recipe of the manual, as it stands there, in a real job."""

import json
import re
import signal
from pathlib import Path

import pytest
import torch

import bcgc_mpi
from tests.launch import ROOT, Job, run, tool

SECTIONS = (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:]
RECIPES = {
    section.partition("\n")[0]: dict(re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL))
    for section in SECTIONS
}
SETTING = """
import signal, sys, threading, torch, bcgc_mpi
torch.manual_seed(0)
model = torch.nn.Linear(4, 1)
dataset = torch.randn(256, 4)
loader = torch.utils.data.DataLoader(dataset, 64)
optimizer = torch.optim.SGD(model.parameters(), 0.1)
def loss_fn(model, batch):
    return model(batch).square().mean()
"""
SAVE = "torch.save(model.weight.detach(), 'weight.pt')"


def job_of(script):
    Path("script.py").write_text(script)
    return [tool("mpich", "bcgc"), "run", "--workers=1", "--interface=lo", "script.py"]


def check_against_the_plain_loop():
    exec(SETTING, plain := {})
    for batch in plain["loader"]:
        plain["optimizer"].zero_grad()
        plain["loss_fn"](plain["model"], batch).backward()
        plain["optimizer"].step()
    torch.testing.assert_close(torch.load("weight.pt"), plain["model"].weight.detach())


def test_each_recipe_has_a_test_here():
    assert list(RECIPES) == ["Accelerate", "Hydra", "wandb", "Saving on a notice of preemption"]


def test_accelerate():
    imports = "from accelerate import Accelerator\n"
    status, output = run(job_of(imports + SETTING + RECIPES["Accelerate"]["python"] + SAVE))
    assert status == 0, output
    check_against_the_plain_loop()


def test_wandb():
    script = "import wandb\n" + SETTING + RECIPES["wandb"]["python"] + SAVE
    script += "\nprint('logged', run.summary['loss'] == master.metrics['loss'])"
    variables = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "HOME": str(Path.cwd())}
    status, output = run(job_of(script), env=variables)
    assert status == 0 and "logged True" in output, output
    assert len(list(Path("wandb").glob("offline-run-*"))) == 1
    check_against_the_plain_loop()


HYDRA = """
import tempfile, time, hydra
from omegaconf import OmegaConf
time.sleep(0 if bcgc_mpi.is_master() else 1.1)  # Its folder would have another second's name.
{}
@hydra.main(version_base=None, config_path=".", config_name="config")
def main(cfg):
    with bcgc_mpi.connect(model, loss_fn) as master:
        if master:
            print("trained with", cfg.lr, master.backward(dataset))
main()
"""


@pytest.mark.parametrize(
    ("arguments", "folder", "rates"),
    [
        ("+lr=1 --config-name config", "outputs", ["1"]),
        ("+lr=1,2 --multirun", "multirun", ["1", "2"]),
        ("--multirun +lr=1,2", "multirun", ["1", "2"]),
    ],
)
def test_hydra(arguments, folder, rates):
    Path("config.yaml").write_text(RECIPES["Hydra"]["yaml"])
    command = job_of(SETTING + HYDRA.format(RECIPES["Hydra"]["python"]))
    status, output = run([*command, *arguments.split()])
    assert (status, re.findall(r"trained with (\d)", output)) == (0, rates), output
    assert [path.parts[0] for path in Path().glob("[om]*/*/*")] == [folder]


PREEMPTED = """
dataset = torch.randn(4_000_000, 4)
master = bcgc_mpi.start(model, loss_fn, dataset, cut="always", num_workers=1, out="run")
parts = {"model": model, "optimizer": optimizer, "master": master}
"""


def test_saving_on_a_notice_of_preemption():
    script = SETTING + PREEMPTED + RECIPES["Saving on a notice of preemption"]["python"]
    steps = Path("run/steps.jsonl")
    with Job(job_of(script), Path.cwd()) as job:
        job.until(lambda: steps.exists() and steps.stat().st_size)
        job.process.send_signal(signal.SIGTERM)
        assert job.finish() == 143, job.output
    last = json.loads(steps.read_text().splitlines()[-1])
    assert bcgc_mpi.load_checkpoint("checkpoints")["step"] == last["step"]
