"""Losses, after public bug reports, whose result changes if their batch is cut."""

import torch
from torch import nn
from torch.nn import functional

import bcgc_mpi
from tests.ranks.common import cross_entropy

SIZE = 48


def net(*middle, inputs=8, outputs=3):
    return nn.Sequential(nn.Linear(inputs, 16), *middle, nn.Tanh(), nn.Linear(16, outputs))


def labelled(size=SIZE):
    return torch.randn(size, 8), torch.randint(3, (size,))


def each(model, batch):
    return functional.cross_entropy(model(batch[0]), batch[1], reduction="none")


def on_labelled(loss_fn):
    def build():
        return net(), loss_fn, labelled

    build.__name__ = loss_fn.__name__
    return build


# Losses that a cut would change


@on_labelled
def class_weights(model, batch):
    return functional.cross_entropy(model(batch[0]), batch[1], torch.tensor([0.1, 1, 5]))


@on_labelled
def soft_dice(model, batch):
    chances, truth = model(batch[0]).softmax(1), functional.one_hot(batch[1], 3)
    return 1 - (2 * (chances * truth).sum(0) / (chances + truth).sum(0)).mean()


@on_labelled
def hardest_examples(model, batch):
    return each(model, batch).topk(max(len(batch[1]) // 4, 1)).values.mean()


@on_labelled
def root_mean_square(model, batch):
    return (model(batch[0])[:, 0] - batch[1]).square().mean().sqrt()


@on_labelled
def cox_partial_likelihood(model, batch):
    risks = model(batch[0])[batch[0][:, 0].argsort(descending=True), 0]
    return (risks.logcumsumexp(0) - risks).mean()


@on_labelled
def redundancy_reduction(model, batch):
    """Its standard deviation is NaN for one sample."""
    codes = model(batch[0])
    codes = (codes - codes.mean(0)) / codes.std(0)
    return (codes.T @ codes / len(codes) - torch.eye(3)).square().sum()


@on_labelled
def two_views_stacked(model, batch):
    first, second = model(batch[0]).chunk(2)
    return (first - second).square().mean()


@on_labelled
def a_fixed_batch_size(model, batch):
    return functional.cross_entropy(model(batch[0].view(SIZE, -1)), batch[1])


@on_labelled
def a_tiny_sum(model, batch):
    return 1e-6 * each(model, batch).sum()


@on_labelled
def a_metric_that_is_the_worst_loss(model, batch):
    return {"loss": (losses := each(model, batch)).mean(), "worst": losses.max()}


@on_labelled
def ranks_per_sample(model, batch):
    losses = each(model, batch)
    return {"loss": losses.mean(), "rank": bcgc_mpi.per_sample(losses.argsort().argsort())}


def a_small_balancing_loss_on_a_router():
    def loss_fn(model, batch):
        gates = model[1](batch[0]).softmax(1)
        logits = model[0](batch[0]) * (1 + 0.02 * gates)
        return functional.cross_entropy(logits, batch[1]) + 1e-3 * gates.mean(0).square().sum()

    return nn.ModuleList([net(), nn.Linear(8, 3)]), loss_fn, labelled


def labels_in_the_last_rows_only():
    def draw():
        inputs, labels = labelled()
        return inputs, labels.masked_fill(torch.arange(SIZE) < SIZE - 5, -100)

    return net(), cross_entropy, draw


def time_comes_first():
    def loss_fn(model, batch):
        return functional.mse_loss(model(batch[0])[0], batch[1])

    return nn.GRU(8, 3), loss_fn, lambda: (torch.randn(20, 6, 8), torch.randn(20, 6, 3))


def a_graph_with_its_edges():
    def loss_fn(model, batch):
        codes = model(batch["nodes"])
        return (codes[batch["edges"][0]] * codes[batch["edges"][1]]).square().mean()

    return (
        net(),
        loss_fn,
        lambda: {"nodes": torch.randn(30, 8), "edges": torch.randint(30, (2, 70))},
    )


def two_groups_of_two_fields():
    def loss_fn(model, batch):
        return sum(cross_entropy(model, group) for group in batch.values())

    return net(), loss_fn, lambda: {"strong": list(labelled(16)), "weak": list(labelled())}


def compressed_sparse_features():
    def loss_fn(model, batch):
        return cross_entropy(model, (batch[0].to_dense(), batch[1]))

    return net(), loss_fn, lambda: (labelled()[0].relu().to_sparse_csr(), labelled()[1])


def a_queue_of_negatives():
    def loss_fn(model, batch):
        codes = model(batch[0])
        loss = (
            functional.cross_entropy(codes, batch[1])
            + (codes @ model.queue.clone().T).square().mean()
        )
        model.queue.copy_(torch.cat([model.queue, codes.detach()])[-64:])
        return loss

    (model := net()).register_buffer("queue", torch.zeros(64, 3))
    return model, loss_fn, labelled


WHOLE = [
    *(class_weights, soft_dice, hardest_examples, root_mean_square, cox_partial_likelihood),
    *(redundancy_reduction, two_views_stacked, a_fixed_batch_size, a_tiny_sum, ranks_per_sample),
    *(a_metric_that_is_the_worst_loss, a_small_balancing_loss_on_a_router, time_comes_first),
    *(labels_in_the_last_rows_only, a_graph_with_its_edges, two_groups_of_two_fields),
    *(compressed_sparse_features, a_queue_of_negatives),
]


class Scaling(nn.Module):
    """TorchScript reads a class's source from its file."""

    def __init__(self):
        super().__init__()
        self.scale = 1.0

    def forward(self, values):
        return values * self.scale if self.training else values
