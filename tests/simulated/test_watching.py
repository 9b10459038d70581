"""What following rank 0's changes costs, counted in bytes and in reads rather than in seconds."""

import pytest
import torch
from bcgc_mpi.mirroring import digests, watching
from torch.utils._python_dispatch import TorchDispatchMode

from tests.ranks.common import cross_entropy, mlp, table
from tests.simulated.cluster import Cluster


@pytest.fixture
def reads(monkeypatch):
    """A list with an entry for each array whose bytes are read."""
    found, raw_bytes = [], digests.raw_bytes
    monkeypatch.setattr(digests, "raw_bytes", lambda array: found.append(1) or raw_bytes(array))
    return found


@pytest.mark.parametrize("kind", [list, dict])
def test_only_the_new_items_of_a_long_container_are_read_and_sent(kind, reads, monkeypatch):
    monkeypatch.setattr(watching, "_BUDGET", 1e-12)  # No reading of old parts in spare time.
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
                reads.clear()
                sent = cluster.network.bytes_sent[0]
                cluster.freeze(2, seconds=0.002)  # It then lacks the items of several steps.
            grow()
            master.backward()
            assert (master.metrics["last"], master.metrics["items"]) == (2000 + step, 2001 + step)
        assert len(reads) < 500 and cluster.network.bytes_sent[0] - sent < 100_000

    cluster.run(build, script, check=False)


@pytest.mark.parametrize("count", [300, 1000, 1001])
def test_a_list_of_images_is_not_read_in_every_scan_and_a_change_is_still_found(count, reads):
    images = [(torch.zeros(3, 32, 32), 0) for _ in range(count)]
    watcher = watching.Watcher({"dataset": images}, patience=10)
    watcher.scan()
    reads.clear()
    assert watcher.scan() == {} and not reads
    images[7][0].add_(1)
    assert list(watcher.read_parts(10)) == [("dataset",)]


def test_a_checksum_on_a_device_sums_words_and_does_not_widen_bytes():
    summed = []

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "sum" in function.name():
                summed.append(args[0].dtype)
            return function(*args, **(kwargs or {}))

    raw = torch.randint(256, (100_001,), dtype=torch.uint8)[1:]  # As a device's bytes are given.
    with Noting():
        before = digests.checksum(raw)
    raw[5000] += 1
    assert summed == [torch.int64] * 2 and digests.checksum(raw) != before
