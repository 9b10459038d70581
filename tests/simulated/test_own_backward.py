"""A script that has kept its `loss.backward()`."""

import pytest
import torch

from tests.simulated.cluster import Cluster


def loss_fn(model, batch):
    return model(batch).square().mean()


@pytest.mark.parametrize(
    ("moved", "optimized", "notices"), [(False, True, 1), (False, False, 1), (True, True, 0)]
)
def test_idle_workers_are_told_of_once(moved, optimized, notices, caplog):
    def script(master, model):
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for batch in torch.ones(3, 4, 2):
            master.backward(batch) if moved else loss_fn(model, batch).backward()
            if optimized:
                optimizer.step()
                assert len(caplog.messages) == notices

    Cluster(2).run(lambda: (torch.nn.Linear(2, 1), loss_fn, None), script, cut=2)
    assert ["master.backward" in message for message in caplog.messages] == [True] * notices
