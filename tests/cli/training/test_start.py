"""What a rank loads before its first step."""

import subprocess
import sys

import numpy as np
from sklearn.datasets import load_digits

from bcgc_mpi.cli.training.datasets import _digits

WORKER = """
import sys
import torch
from bcgc_mpi.library import serving as session
from bcgc_mpi.cli.training.models import MODELS, Recipe
for name in MODELS:
    for task, outputs in (("classification", 3), ("regression", 1)):
        recipe = Recipe(name, torch.zeros(1, 1, 8, 8), outputs, task)
        recipe.loss(recipe.build(), (torch.ones(4, 1, 8, 8), torch.ones(4))).backward()
print(*sys.modules)
"""


def test_a_worker_of_train_loads_little_and_runs_every_built_in_model():
    done = subprocess.run(
        [sys.executable, "-c", WORKER], capture_output=True, text=True, timeout=90
    )
    assert done.returncode == 0, done.stderr
    heavy = {"scipy", "sklearn", "pyarrow", "matplotlib", "rich", "torch._dynamo"}
    assert heavy.isdisjoint(done.stdout.split())


def test_the_digits_are_scikit_learns():
    ours, theirs = _digits(), load_digits()
    np.testing.assert_array_equal(ours.inputs, theirs.images, strict=True)
    np.testing.assert_array_equal(ours.targets, theirs.target, strict=True)
