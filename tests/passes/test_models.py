"""Each kind of model with each kind of plan. The ranks run tests/ranks/models.py."""

import pytest

from tests.launch import scenarios

TOLERANCES = {
    "tied_unused_and_padded": 1e-5,
    "sparse_embedding": 1e-5,
    "sparse_embedding_by_rows": 1e-5,
    "float64": 1e-11,
    "bfloat16": 3e-2,
    "activation_checkpoints": 1e-5,
    "frozen_and_unfrozen": 1e-5,
    "dropout_and_augmentation": 1e-5,
    "dropout_sample_by_sample": 1e-5,
    "batch_norm": 1e-5,
    "users_own_loop": 1e-9,
    "nan_does_not_leak": 1e-5,
    "resumed_loop": 1e-5,
}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return scenarios("openmpi", 5, "models", tmp_path_factory.mktemp("job"))


@pytest.mark.parametrize("name", TOLERANCES)
def test_it_matches_plain_autograd(found, name):
    assert len(found[name]) == 6
    assert all(value < TOLERANCES[name] for value in found[name]), found[name]
