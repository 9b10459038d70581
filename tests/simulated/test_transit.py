"""What travels arrives as it left: batches, gradients and per-sample rows."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from bcgc_mpi import InputError, per_sample
from bcgc_mpi.library.master import engine_of
from tests.ranks.common import cross_entropy, distance, flat, table
from tests.simulated.cluster import Cluster
from tests.simulated.loops import plain_backward


class Scaled(torch.Tensor):
    pass


def linear():
    torch.manual_seed(0)
    return nn.Linear(6, 3)


def on_workers(script, loss_fn=cross_entropy, build=linear, data=None, **options):
    def checked(master, model):
        engine_of(master).record_own = lambda _: pytest.fail("Rank 0 has computed a step.")
        return script(master, model)

    return Cluster(3).run(lambda: (build(), loss_fn, data), checked, **options)


def gradient(model):
    return flat(one.grad for one in model.parameters())


@pytest.mark.parametrize("cut", ["never", 8, "always"])
def test_a_batchs_tensor_gets_its_gradient_and_so_does_what_made_it(cut):
    def script(master, model):
        inputs, labels = table(24).tensors
        found = []
        for backward in (master.backward, lambda batch: cross_entropy(model, batch).backward()):
            shift = torch.ones(6, requires_grad=True)
            backward([inputs + shift, labels])
            found.append(shift.grad)
        return distance(*found)

    assert on_workers(script, cut=cut) < 1e-5


@pytest.mark.parametrize("cut", ["never", 8, "always"])
def test_a_batchs_tensor_keeps_its_class_and_its_attributes(cut):
    def loss_fn(model, batch):
        assert type(batch[0]) is Scaled
        return cross_entropy(model, [torch.Tensor(batch[0]) * batch[0].gain, batch[1]])

    def script(master, model):
        inputs, labels = table(24).tensors
        inputs = inputs.as_subclass(Scaled)
        inputs.gain = 3.0
        return master.backward([inputs, labels]), loss_fn(model, [inputs, labels]).item()

    ours, theirs = on_workers(script, loss_fn, cut=cut)
    assert ours == pytest.approx(theirs)


def test_a_generator_may_refill_one_buffer():
    batches = [table(24)[start : start + 6] for start in range(0, 24, 6)]

    def refilling():
        buffers = [one.clone() for one in batches[0]]
        for batch in batches:
            yield [buffer.copy_(own) for buffer, own in zip(buffers, batch, strict=True)]

    def script(master, model):
        master.accumulate(refilling())
        plain_backward(plain := linear(), cross_entropy, batches)
        return distance(gradient(model), gradient(plain))

    assert on_workers(script) < 1e-5


@pytest.mark.parametrize("rows", [50, 100_000], ids=["whole", "by rows"])
def test_a_sparse_gradient_keeps_its_rows_of_zeros(rows):
    """SparseAdam moves such a row by its momentum."""

    def loss_fn(model, batch):
        return (model(batch[0]).sum(1) * batch[1]).mean()

    def script(master, model):
        for _ in range(3):
            model.zero_grad()
            master.backward([torch.arange(12), (torch.arange(12) % 2).float()])
        return model.weight.grad.coalesce().indices()[0].tolist()

    found = on_workers(script, loss_fn, lambda: nn.Embedding(rows, 8, sparse=True), cut="always")
    assert found == list(range(12))


def test_ragged_rows_are_refused_and_never_padded():
    def loss_fn(model, batch):
        return {"loss": model(batch).mean(), "rows": per_sample(model(batch)[..., 0])}

    def script(master, model):
        with pytest.raises(InputError, match=r"per_sample\('rows'\)"):
            master.accumulate([torch.ones(2, 5, 6), torch.ones(2, 7, 6)])
        return model.weight.grad

    assert on_workers(script, loss_fn) is None


def test_a_data_set_that_the_loss_reaches_is_looked_at_like_any_other_state():
    cluster = Cluster(3)

    def build():
        data = TensorDataset(*table(24).tensors)

        def loss_fn(model, batch):
            data.tensors[0].mul_(0.5)
            return cross_entropy(model, batch) * data.tensors[0].norm()

        return linear(), loss_fn, data

    ours = cluster.run(build, lambda master, _: [master.backward() for _ in range(3)], cut="never")
    model, loss_fn, data = build()
    theirs = [loss_fn(model, [one.clone() for one in data.tensors]).item() for _ in range(3)]
    assert ours == pytest.approx(theirs)
