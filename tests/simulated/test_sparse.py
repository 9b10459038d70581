"""Large sparse embeddings, which travel by rows, on the simulated cluster."""

import logging

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from tests.ranks.common import coded, cross_entropy, error
from tests.simulated.cluster import Cluster

ROWS, WIDTH = 40_000, 8
TABLE_BYTES = 4 * ROWS * WIDTH
_generator = torch.Generator().manual_seed(0)
DATA = TensorDataset(
    torch.randint(300, (60, 2), generator=_generator) * 100,
    torch.randint(3, (60,), generator=_generator),
)


def with_head(width=3):
    table = nn.Embedding(ROWS, WIDTH, sparse=True)
    return nn.Sequential(table, nn.Flatten(), nn.Linear(2 * WIDTH, width))


def bag_alone():
    return nn.Sequential(nn.EmbeddingBag(ROWS, WIDTH, sparse=True))


def run(script, build=with_head, loss_fn=cross_entropy, **options):
    """`script` also gets a function that makes an exact step, and returns the bytes of it."""
    cluster = Cluster(3)

    def on_rank():
        def timed(model, batch):
            cluster.compute(0.001 * cluster.rank * len(batch[0]))
            return loss_fn(model, batch)

        torch.manual_seed(cluster.rank)
        return build(), timed, DATA

    def lead(master, model):
        def step():
            before = sum(cluster.network.bytes_sent)
            assert error(master, model, DATA, loss_fn=loss_fn) < 1e-5
            return sum(cluster.network.bytes_sent) - before

        return script(cluster, model, step)

    return cluster.run(on_rank, lead, cut="always", **options)


def last_step(cluster, model, step):
    return [step() for _ in range(6)][-1]


@pytest.mark.parametrize("options", [{}, {"route": "relay"}, {"verify": True}])
@pytest.mark.parametrize("build", [with_head, bag_alone])
def test_only_the_rows_of_a_step_travel(build, options, caplog):
    assert run(last_step, build, **options) < TABLE_BYTES / 20
    assert not [one for one in caplog.records if one.levelno >= logging.WARNING]


def test_the_rest_of_the_model_may_be_streamed():
    run(last_step, lambda: with_head(3000), route="relay")


def test_a_coded_plan_sends_the_table_whole():
    assert run(last_step, **coded(inject="off")) > TABLE_BYTES


def test_a_row_that_the_loop_changes_unseen_reaches_the_workers():
    def script(cluster, model, step):
        for row in DATA.tensors[0][:4, 0]:
            model[0].weight.data[row] += 5
            step()
        model.load_state_dict(with_head().state_dict())
        step()

    run(script)


def test_a_worker_that_has_missed_steps_gets_all_their_rows():
    def script(cluster, model, step):
        step(), step()
        cluster.freeze(1)
        for row in DATA.tensors[0][:20, 0]:
            model[0].weight.data[row] += 5
            step()
        cluster.thaw(1)
        cluster.kill(2), cluster.kill(3)
        step(), step()

    run(script, worker_timeout=0.3)


def test_a_dense_use_of_the_table_is_exact_and_soon_makes_it_travel_whole(caplog):
    def penalised(model, batch):
        return cross_entropy(model, batch) + model[0].weight.square().mean()

    caplog.set_level(logging.INFO, "bcgc_mpi")
    run(last_step, loss_fn=penalised)
    assert caplog.text.count("now travels whole") == 1
