"""The passes that rank 0 runs to check the workers'."""

import pytest
import torch

from bcgc_mpi import TrainingError
from tests.ranks.common import cross_entropy
from tests.simulated.cluster import Cluster
from tests.simulated.loops import train
from tests.simulated.losses import labelled, net


def test_the_workers_train_although_rank_0_cannot_run_the_loss():
    def loss_fn(model, batch):
        if cluster.rank == 0:
            raise RuntimeError("This kernel needs a GPU.")
        return cross_entropy(model, batch)

    def script(master, model):
        assert master.backward(batch) == pytest.approx(cross_entropy(model, batch).item())

    cluster, batch = Cluster(3), labelled()
    cluster.run(lambda: (net(), loss_fn, None), script, cut="always")


@pytest.mark.parametrize("factor", [torch.nan, 1.01])
def test_a_worker_whose_pass_does_not_repeat_on_rank_0_is_not_used(factor):
    def loss_fn(model, batch):
        return cross_entropy(model, batch) * (factor if cluster.rank else 1)

    cluster = Cluster(2)
    found = train(lambda: (net(), loss_fn, labelled), cluster=cluster, cut="always")
    (warning,) = found.said
    assert found.gap < 1e-5 and set(found.passes) == {0} and "another loss" in warning


def test_verify_stops_before_a_wrong_gradient_is_applied():
    def loss_fn(model, batch):
        return cross_entropy(model, batch) * (2 if cluster.rank else 1)

    cluster = Cluster(2)
    with pytest.raises(TrainingError, match="from plain autograd's, so it is not applied"):
        train(lambda: (net(), loss_fn, labelled), cluster=cluster, cut=8, check=False, verify=True)
