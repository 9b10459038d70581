"""Loops that write, cut and count as people's do, each beside one plain process."""

import collections
import logging
from types import SimpleNamespace

import numpy as np
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset, default_collate

from bcgc_mpi import per_sample
from bcgc_mpi.cluster.mpi.transport import library
from bcgc_mpi.cluster.process import start
from tests.ranks.common import RANK, cross_entropy, main, table
from tests.ranks.looping import CASES, CODED, PIECES, RELAYED, SHIPPED, Loop, case, net, outcome

# Passes get repeated, since a late one is written off.
UNEVEN = {"inject": "measured", "slowdown": 3.0, "stragglers": "lognorm:s=1.5"}


def numbered():
    return TensorDataset(*table().tensors, torch.arange(103))


def each_loss(model, batch):
    return functional.cross_entropy(model(batch[0]), batch[1], reduction="none")


# What is no fault


@case(PIECES)
def features_kept_by_hooks():
    model, teacher, features = net(), net().requires_grad_(False), {}
    for name, own in [("student", model), ("teacher", teacher)]:
        own[0].register_forward_hook(lambda _, __, out, name=name: features.update({name: out}))

    def loss_fn(model, batch):
        loss, _ = cross_entropy(model, batch), teacher(batch[0])
        return loss + functional.mse_loss(features["student"], features["teacher"])

    return Loop(model, loss_fn)


@case(PIECES)
def auxiliary_loss_in_an_attribute():
    class Gate(nn.Linear):
        penalty = 0.0

        def forward(self, inputs):
            gates = super().forward(inputs).sigmoid()
            self.penalty = gates.square().mean()
            return inputs * gates

    return Loop(net(Gate(10, 10)), lambda model, b: cross_entropy(model, b) + model[1].penalty)


@case()
def teacher_logits_cached_by_sample():
    teacher, cache = net().requires_grad_(False), {}

    def loss_fn(model, batch):
        for inputs, index in zip(batch[0], batch[2].tolist(), strict=True):
            if index not in cache:
                cache[index] = teacher(inputs)
        return functional.mse_loss(
            model(batch[0]), torch.stack([cache[n] for n in batch[2].tolist()])
        )

    return Loop(net(), loss_fn, numbered(), steps=25)


@case()
def weights_made_for_each_size():
    def loss_fn(model, batch):
        if getattr(model, "ones", torch.ones(0)).shape != batch[1].shape:
            model.ones = torch.ones(len(batch[1]))
        return (each_loss(model, batch) * model.ones).mean()

    return Loop(net(), loss_fn, steps=25)


@case(RELAYED)
def spectral_norm_and_validation_in_inference_mode():
    model = net()
    nn.utils.spectral_norm(model[0])

    def before(step):
        with torch.inference_mode():
            model.eval()(torch.ones(2, 6))
        model.train()

    return Loop(model, before=before)


@case()
def adversarial_inputs_made_in_place():
    def loss_fn(model, batch):
        inputs = batch[0].mul_(2).requires_grad_()
        (slope,) = torch.autograd.grad(each_loss(model, batch).sum(), inputs, create_graph=True)
        return cross_entropy(model, [inputs + 0.1 * slope, batch.pop()])

    return Loop(net(), loss_fn)


@case(CODED)
def packed_sequences():
    data = TensorDataset(torch.randn(103, 7, 6), table().tensors[1], torch.randint(1, 8, (103,)))

    def loss_fn(model, batch):
        _, last = model[0](nn.utils.rnn.pack_padded_sequence(batch[0], batch[2], batch_first=True))
        return functional.cross_entropy(last[0], batch[1])

    def pick(step, order):
        return sorted(torch.randperm(103, generator=order)[:40].tolist(), key=lambda n: -data[n][2])

    return Loop(nn.ModuleList([nn.GRU(6, 3, batch_first=True)]), loss_fn, data, pick=pick)


@case(CODED, RELAYED)
def nothing_to_count():
    def loss_fn(model, batch):
        chosen = each_loss(model, batch)[batch[2] > 90]
        return sum(chosen), len(chosen)

    return Loop(net(), loss_fn, numbered(), pick=lambda step, _: step % 4 == 3 and [*range(30)])


def _ranking(**options):
    def loss_fn(model, batch):
        preferred, other = model(batch[0])[:, 0].view(-1, 2).T
        return -functional.logsigmoid(preferred - other).mean()

    return Loop(net(), loss_fn, options=options)


@case(CODED, RELAYED, SHIPPED, CODED | SHIPPED)
def pairs():
    return _ranking(multiple_of=2)


@case(CODED, RELAYED, SHIPPED, UNEVEN, {"lengths": lambda sample: len(sample[0])})
def like_lengths():
    data = [(torch.randn(n * n % 29 + 1, 6), n % 3) for n in range(103)]

    def collate(samples):
        inputs = nn.utils.rnn.pad_sequence([one[0] for one in samples], batch_first=True)
        return inputs, default_collate([one[1] for one in samples])

    def loss_fn(model, batch):
        real = batch[0].any(2, keepdim=True)
        return functional.cross_entropy((model(batch[0]) * real).sum(1), batch[1])

    options = {"collate_fn": collate, "lengths": [len(one[0]) for one in data]}
    return Loop(net(), loss_fn, data, options=options)


# The way to be right


@case(CODED, RELAYED, UNEVEN, RELAYED | UNEVEN)
def carried_state():
    """Sample 24 t + s is piece t of stream s."""
    data = TensorDataset(torch.randn(192, 3, 6), torch.randn(192, 3, 5), torch.arange(192) % 24)
    state = {"hidden": torch.zeros(24, 5)}

    def loss_fn(model, batch, hidden):
        out, last = model(batch[0], hidden[batch[2]][None])
        return {"loss": functional.mse_loss(out, batch[1]), "hidden": per_sample(last[0])}

    return Loop(
        *(nn.GRU(6, 5, batch_first=True), loss_fn, data, lambda step: state),
        after=lambda indices, outputs: state.update(outputs),
        pick=lambda step, order: [*range(24 * step, 24 * step + 24)],
    )


@case(CODED, RELAYED, UNEVEN, SHIPPED)
def mining_by_loss():
    losses = torch.ones(103)

    def loss_fn(model, batch):
        return {"loss": (each := each_loss(model, batch)).mean(), "each": per_sample(each)}

    return Loop(
        *(net(), loss_fn),
        after=lambda indices, outputs: losses.__setitem__(indices, outputs["each"]),
        pick=lambda step, order: torch.multinomial(losses, 40, generator=order).tolist(),
    )


# What the workers cannot simply share


@case()
def pairs_that_are_cut():
    return _ranking(micro_batch=5)


@case(PIECES)
def temporal_ensembling():
    targets = torch.zeros(103, 3)

    def loss_fn(model, batch):
        loss = functional.mse_loss(out := model(batch[0]), targets[batch[2]].clone())
        targets[batch[2]] = out.detach()
        return loss

    return Loop(net(), loss_fn, numbered())


@case()
def weights_clipped_late():
    def loss_fn(model, batch, bound):
        model[0].weight.data.clamp_(-bound, bound)
        return cross_entropy(model, batch)

    return Loop(net(), loss_fn, before=lambda step: {"bound": 9 if step < 6 else 0.1}, steps=50)


@case(PIECES)
def a_rare_record():
    outliers = []

    def loss_fn(model, batch, step):
        outliers.extend(batch[2].tolist() * (step == 9))
        return cross_entropy(model, batch)

    return Loop(net(), loss_fn, numbered(), lambda step: {"step": step}, steps=12)


@case()
def a_metric_that_is_a_sum():
    return Loop(net(), lambda m, b: {"loss": cross_entropy(m, b), "seen": len(b[0])})


@case(PIECES)
def synchronised_batch_norm():
    return Loop(net(nn.SyncBatchNorm(10)))


@case(PIECES, PIECES | CODED)
def batch_norm():
    return Loop(net(nn.BatchNorm1d(10)))


@case()
def labels_corrected_in_a_long_list():
    data = [{"x": torch.randn(6), "label": n % 3} for n in range(3000)]

    def before(step):
        for record in data[2000:] if step == 3 else ():
            record["label"] = 0

    return Loop(net(), lambda m, b: cross_entropy(m, [b["x"], b["label"]]), data, before)


# Wherever and however a pass writes

SPACE = SimpleNamespace()


class Slotted:
    __slots__ = ("kept",)


def _place(where, model):
    """An object, and how the loss reaches it."""
    own = Slotted() if where == "slots" else SimpleNamespace()
    if where == "class":
        kind = type("Counter", (), {"__module__": __name__, "kept": None})
        return lambda: kind
    if where == "global":
        return lambda: SPACE
    if where == "default":
        return lambda own=own: own
    if where == "deep":
        model.tree = {"a": [collections.deque([{"b": ([{"c": [own]}],)}])]}
        return lambda: model.tree["a"][0][0]["b"][0][0]["c"][0]
    if where == "long":
        many = [SimpleNamespace() for _ in range(1500)]
        return lambda: many[1400]
    return {"model": lambda: model, "layer": lambda: model[1]}.get(where, lambda: own)


WRITES = {
    "bind": (lambda: 0.0, lambda own, value: setattr(own, "kept", value.item())),
    "add": (lambda: torch.zeros(()), lambda own, value: own.kept.add_(value)),
    "data": (lambda: torch.zeros(3), lambda own, value: own.kept.data[1:].copy_(value)),
    "numpy": (lambda: np.zeros(2), lambda own, value: own.kept.fill(value.item())),
    "large": (lambda: torch.zeros(600_000), lambda own, value: own.kept.numpy().put(77, value)),
    "append": (list, lambda own, value: own.kept.append(value)),
    "key": (dict, lambda own, value: own.kept.update(last=value.item())),
    "set": (set, lambda own, value: own.kept.add(value.item())),
    "constant": (
        lambda: 0.0,
        lambda own, value: (
            setattr(own, "note", None)
            if hasattr(own, "__dict__") and not isinstance(own, type)
            else None
        ),
    ),
}
PLACES = ["model", "layer", "closure", "global", "default", "class", "slots", "deep", "long"]


def _total(kept):
    if isinstance(kept, dict | list | set):
        return float(sum(kept.values() if isinstance(kept, dict) else kept))
    return float(torch.as_tensor(kept).sum())


def drawn_writes():
    """Rank 0's loop reads what the passes write, so a write that is lost changes the weights."""
    drawn = []

    @settings(max_examples=36, derandomize=True, database=None, phases=[Phase.generate])
    @given(st.sampled_from(PLACES), st.sampled_from(list(WRITES)), st.sampled_from([0, 5]))
    def draw(where, how, since):
        drawn.append((where, how, since))

    def build(where, how, since):
        reach, (first, write) = _place(where, model := net()), WRITES[how]
        reach().kept = first()

        def loss_fn(model, batch, step, gain):
            loss = cross_entropy(model, batch)
            if step >= since:
                write(reach(), loss.detach())
            return gain * loss

        return Loop(
            model, loss_fn, before=lambda n: {"step": n, "gain": 1 + _total(reach().kept) / 9}
        )

    start()
    drawn = library().COMM_WORLD.bcast(drawn if RANK else draw() or drawn)
    return [[one, outcome(lambda one=one: build(*one), cut=20)] for one in drawn]


if __name__ == "__main__":
    # How long a look takes depends on the other tests.
    logging.getLogger("bcgc_mpi").addFilter(lambda said: "Looking for" not in said.getMessage())
    main(*CASES, drawn_writes, shared=False)
