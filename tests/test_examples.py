"""The short examples, as their first lines say to run them."""

import re

import pytest

from tests.launch import ROOT, mpirun, run, tool


@pytest.mark.parametrize(
    ("name", "least"), [("digits", 95), ("lightning_digits", 93), ("trainer_topics", 70)]
)
def test_an_example_learns(name, least):
    command = [tool("mpich", "bcgc"), "run", "--workers", "2", "--interface", "lo"]
    if name == "trainer_topics":  # The job itself stays on loopback.
        from huggingface_hub import snapshot_download

        files = ["*.json", "model.safetensors", "vocab.txt"]
        snapshot_download("sentence-transformers/all-MiniLM-L6-v2", allow_patterns=files)
    status, output = run([*command, ROOT / f"examples/{name}.py"], env={"HF_HUB_OFFLINE": "1"})
    assert status == 0 and not re.search("Rank 0 computes|busy", output), output
    assert float(re.findall(r"accuracy ([\d.]+)%", output)[-1]) >= least


def test_the_contrastive_example_learns_as_it_does_in_one_process():
    script = ROOT / "examples/contrastive.py"
    losses = []
    for command in (mpirun("mpich", 3, script), [tool("mpich", "python"), script]):
        status, output = run(command)
        assert status == 0 and "Rank 0 computes" not in output, output
        losses.append([float(one) for one in re.findall(r"loss ([\d.]+)", output)])
    assert losses[0] == pytest.approx(losses[1], abs=2e-3) and losses[0][-1] < losses[0][0] / 3
