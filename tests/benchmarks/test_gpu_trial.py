"""The trial that any GPU is to be given, run small on the simulated device."""

import json
import sys
from pathlib import Path

import pytest
import torch

from tests.launch import ROOT, run

TRIAL = [sys.executable, ROOT / "benchmarks/gpu_trial.py"]


@pytest.mark.skipif(not hasattr(torch._C, "_acc"), reason="this torch has no back ends in Python")
def test_every_part_passes_on_the_simulated_device():
    status, output = run([*TRIAL, "--simulated"], seconds=900)
    parts = json.loads(Path("gpu-trial.json").read_text())["parts"]
    assert not [part["output"] for part in parts.values() if not part["passed"]]
    assert status == 0 and len(parts) == 7, output
    assert len(parts["precisions"]["figures"]) == 6
    assert parts["gpt2"]["figures"]["1 x 8 sequences, auto"]["time over plain"] > 0
    assert parts["gpt2"]["figures"]["profile of rank 1"]


def test_it_goes_on_after_a_failure():
    broken = {"MPI4PY_LIBMPI": "no-such-library.so"}
    status, _ = run([*TRIAL, "--simulated", "killed", "precisions"], env=broken)
    parts = json.loads(Path("gpu-trial.json").read_text())["parts"]
    assert status == 1 and [part["passed"] for part in parts.values()] == [False, False]


def test_with_no_gpu_it_says_so_and_fails():
    status, output = run(TRIAL, env={"CUDA_VISIBLE_DEVICES": ""})
    assert status == 1 and "sees no GPU" in output and not Path("gpu-trial.json").exists()
