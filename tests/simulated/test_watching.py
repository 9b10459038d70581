"""What following rank 0's changes costs, counted in bytes and in reads rather than in seconds."""

import itertools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bcgc_mpi.state import contents, look
from bcgc_mpi.state.mirror import Mirror
from tests.ranks.common import cross_entropy, error, mlp, table
from tests.simulated.cluster import Cluster


@pytest.mark.parametrize("kind", [list, dict])
def test_only_the_new_items_of_a_long_container_are_sent(kind):
    cluster, data = Cluster(2), table()

    def build():
        model = mlp()
        model.history = kind()
        return model, loss_fn, data

    def loss_fn(model, batch):
        last = model.history[len(model.history) - 1]
        return {"loss": cross_entropy(model, batch), "last": last, "items": len(model.history)}

    def script(master, model):
        def grow():
            number = len(model.history)
            item = torch.tensor(float(number))
            model.history.append(item) if kind is list else model.history.update({number: item})

        for _ in range(2000):
            grow()
        for step in range(12):
            if step == 4:
                sent = cluster.network.bytes_sent[0]
                cluster.freeze(2, seconds=0.002)  # It then lacks the items of several steps.
            grow()
            master.backward()
            assert (master.metrics["last"], master.metrics["items"]) == (2000 + step, 2001 + step)
        assert cluster.network.bytes_sent[0] - sent < 100_000

    cluster.run(build, script, cut="always", check=False)


@pytest.mark.parametrize("as_array", [False, True])
def test_only_the_changed_chunk_of_a_large_tensor_is_sent_and_in_that_very_step(as_array):
    cluster, data = Cluster(2), table()

    def build():
        model = mlp()
        model.table = torch.zeros(2_000_000).numpy() if as_array else torch.zeros(2_000_000)
        return model, loss_fn, data

    def loss_fn(model, batch):
        return cross_entropy(model, batch) * (1 + float(model.table.sum()))

    def script(master, model):
        for step in range(4):
            sent = cluster.network.bytes_sent[0]
            torch.as_tensor(model.table).data[500_000 * step] = 1
            assert error(master, model, data, loss_fn=loss_fn) < 1e-5
            assert cluster.network.bytes_sent[0] - sent < 3 * look.CHUNK

    cluster.run(build, script, cut="always")


@pytest.mark.parametrize("frozen", [False, True])
def test_what_is_frozen_takes_rank_0s_values_at_the_start_and_is_not_read_again(
    frozen, monkeypatch
):
    cluster, hashed, hashes_of = Cluster(2), [], contents.hashes_of
    monkeypatch.setattr(
        contents, "hashes_of", lambda raw: hashed.append(len(raw)) or hashes_of(raw)
    )

    def build():
        data = table(20_000)
        data.tensors[0].add_(cluster.rank)
        return mlp(), cross_entropy, data, {"frozen": [data] * frozen}

    def script(master, model):
        assert error(master, model, table(20_000), range(50)) < 1e-5
        hashed.clear()
        assert error(master, model, table(20_000), range(50)) < 1e-5

    cluster.run(build, script, cut="always")
    assert (max(hashed) < 1000) == frozen


@pytest.mark.parametrize(("seconds", "notices"), [([0.6, 0.6, 0.001], 0), ([0.6], 1)])
def test_looks_that_keep_taking_most_of_a_step_get_one_notice_with_the_largest_object(
    seconds, notices, caplog, monkeypatch
):
    cluster, follow, turns = Cluster(2), Mirror.follow, itertools.cycle(seconds)

    def slowly(mirror):
        cluster.turns.sleep_until(cluster.now + next(turns))
        return follow(mirror)

    def build():
        images, weights = [torch.zeros(3, 32, 32) for _ in range(300)], torch.zeros(100_000)
        return mlp(), lambda *given: cross_entropy(*given) + images[0].sum() + weights[0], table()

    monkeypatch.setattr(Mirror, "follow", slowly)
    cluster.run(build, lambda master, _: [master.backward() for _ in range(9)], cut="always")
    assert caplog.text.count("frozen=[images]") == notices


def test_a_checksum_on_a_device_sums_words_and_does_not_widen_bytes():
    summed = []

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "sum" in function.name():
                summed.append(args[0].dtype)
            return function(*args, **(kwargs or {}))

    raw = torch.randint(256, (100_001,), dtype=torch.uint8)[1:]
    with Noting():
        before = look.sums_on_device(raw)
    raw[5000] += 1
    assert summed == [torch.int64] * 2 and not look.sums_on_device(raw).equal(before)
