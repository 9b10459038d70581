"""A batch is cut only as the script says. Each loop is judged by one plain process."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.utils.data import default_collate

import bcgc_mpi
from bcgc_mpi import InputError, TrainingError
from tests.ranks.common import coded, cross_entropy, distance, flat, mlp, table
from tests.simulated import losses
from tests.simulated.cluster import Cluster
from tests.simulated.loops import in_pieces, train
from tests.simulated.losses import SIZE, WHOLE, class_weights, each, labelled, net, on_labelled

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR", "ignore:std")


def normalised():
    return net(nn.BatchNorm1d(16)), cross_entropy, labelled


def rate_for(build):
    return 1000 if build is losses.a_tiny_sum else 0.1


@pytest.mark.parametrize("build", [*WHOLE, normalised])
def test_by_default_any_loss_is_exact_with_a_notice_of_how_to_share_it(build):
    found = train(build, rate=rate_for(build))
    assert found.gap < 1e-5 and max(found.passes) <= 1
    (notice,) = (one for one in found.said if "queue" not in one)
    assert "only 1 of 3 workers" in notice
    has_rows = build not in (losses.a_graph_with_its_edges, losses.compressed_sparse_features)
    assert ("cut=32" in notice, "accumulate()" in notice) == (has_rows, not has_rows)
    assert ('cut="always"' in notice) == (has_rows and build is not normalised)


@pytest.mark.parametrize("options", [{}, {"route": "relay"}, coded()])
@pytest.mark.parametrize("build", [class_weights, losses.soft_dice, normalised])
def test_a_number_gives_gradient_accumulation_over_pieces_of_that_size(build, options):
    found = train(build, cut=20, **options)
    assert found.gap < 1e-5 and found.said == [] and set(found.passes) == {3}


def test_pieces_with_dropout_repeat_on_any_number_of_workers():
    def build():
        return net(nn.BatchNorm1d(16), nn.Dropout(0.3)), cross_entropy, labelled

    assert distance(*(train(build, cut=8, workers=count).state for count in (1, 4))) < 1e-6


@pytest.mark.parametrize("on_workers", [True, False])
@pytest.mark.parametrize("workers", [0, 3])
def test_a_number_cuts_indices_too_and_an_evaluation(workers, on_workers):
    data, indices = table(), [*range(50, 5, -1), 7]
    loss_fn = losses.soft_dice()[1]

    def script(master, model):
        in_pieces(model, loss_fn, default_collate([data[index] for index in indices]), 16)
        plain = flat(one.grad for one in model.parameters())
        model.zero_grad()
        master.backward(indices)
        assert distance(flat(one.grad for one in model.parameters()), plain) < 1e-5
        pieces = zip(*(part.split(16) for part in data.tensors), strict=True)
        expected = sum(loss_fn(model, piece).item() * len(piece[0]) / 103 for piece in pieces)
        assert master.evaluate()["loss"] == pytest.approx(expected)

    if workers:
        cluster = Cluster(workers)
        build = lambda: (mlp(), loss_fn, data if on_workers or not cluster.rank else None)  # noqa: E731
        cluster.run(build, script, cut=16)
    else:
        with bcgc_mpi.connect(model := mlp(), loss_fn, data, cut=16) as master:
            script(master, model)


def advantages_normalised_over_the_batch():
    def loss_fn(model, batch):
        advantages = (batch[0][:, 0] - batch[0][:, 0].mean()) / batch[0][:, 0].std()
        return (each(model, batch) * advantages).mean()

    return net(), loss_fn, labelled


def bags_with_offsets():
    def loss_fn(model, batch):
        return functional.cross_entropy(model(*batch[:2]), batch[2])

    def draw():
        return torch.randint(20, (3 * SIZE,)), torch.arange(SIZE) * 3, labelled()[1]

    return nn.EmbeddingBag(20, 3), loss_fn, draw


def a_mean_over_tokens_with_dropout():
    _, loss_fn, draw = class_weights()
    return net(nn.Dropout()), loss_fn, draw


def a_small_term_under_autocast():
    def loss_fn(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            logits = model(batch[0]).float()
        return functional.cross_entropy(logits, batch[1]) + logits.softmax(1).mean(0).square().sum()

    return net(), loss_fn, labelled


#: For these, (sum, count) is the remedy.
UNEVEN = [
    *(class_weights, losses.a_tiny_sum, losses.labels_in_the_last_rows_only),
    *(losses.a_metric_that_is_the_worst_loss, a_mean_over_tokens_with_dropout),
]
CONTRADICTING = {*WHOLE, *UNEVEN, normalised, advantages_normalised_over_the_batch}
CONTRADICTING |= {bags_with_offsets, a_small_term_under_autocast}
CONTRADICTING -= {losses.a_queue_of_negatives}


@pytest.mark.parametrize("options", [{"cut": "always"}, coded(inject="off")])
@pytest.mark.parametrize("build", sorted(CONTRADICTING, key=lambda build: build.__name__))
def test_a_false_declaration_is_an_error_with_its_own_remedy_and_nothing_is_applied(build, options):
    def script(master, model):
        with pytest.raises(InputError) as refusal:
            master.backward(build()[2]())
        assert all(one.grad is None for one in model.parameters())
        return str(refusal.value)

    torch.manual_seed(0)
    message = Cluster(3).run(lambda: (*build()[:2], None), script, **options)
    assert any(words in message for words in ("cut=32", "(sum, count)", "accumulate", "dense one"))
    if "fails on" not in message:
        assert ("(sum, count)" in message) == (build in UNEVEN), message


@pytest.mark.parametrize("options", [{"multiple_of": 2}, {"lengths": len}, {"scheme": "uncoded"}])
def test_what_means_nothing_without_a_cut_declares_one_and_is_refused_with_never(options):
    found = train(on_labelled(cross_entropy), **options)
    assert found.gap < 1e-5 and found.was_cut and found.said == []
    with pytest.raises(InputError, match=r"BatchNorm1d 1 takes its statistics.*cut=32"):
        train(normalised, check=False, **options)
    with pytest.raises(InputError, match='cut="never"'):
        train(on_labelled(cross_entropy), cut="never", **options)


def test_a_term_that_a_value_switches_on_later_is_refused_at_once():
    def loss_fn(model, batch, weight):
        return cross_entropy(model, batch) + weight * model(batch[0]).mean(0).square().sum()

    def script(master, model):
        for _ in range(5):
            master.backward(labelled(), weight=0.0)
        with pytest.raises(InputError, match="affect each other"):
            master.backward(labelled(), weight=1.0)

    Cluster(3).run(lambda: (net(), loss_fn, None), script, cut="always")


def test_a_part_that_is_not_finite_in_a_later_step_calls_for_the_comparison():
    def script(master, model):
        for _ in range(4):
            master.backward(labelled())
        with pytest.raises(InputError, match=r"not finite.*\(sum, count\)"):
            master.backward(losses.labels_in_the_last_rows_only()[2]())

    Cluster(3).run(lambda: (net(), cross_entropy, None), script, cut="always")


# Losses that must still be cut


def resnet_with_mixup():
    class Block(nn.Sequential):
        def forward(self, inputs):
            return (inputs + super().forward(inputs)).relu()

    def block():
        layers = (nn.Conv2d(8, 8, 3, padding=1), nn.GroupNorm(2, 8), nn.ReLU())
        return Block(*layers, nn.Conv2d(8, 8, 3, padding=1), nn.GroupNorm(2, 8))

    def loss_fn(model, batch):
        share, partners = np.random.beta(1, 1), torch.randperm(len(batch[0]))
        logits = model(share * batch[0] + (1 - share) * batch[0][partners])
        own, other = (functional.cross_entropy(logits, y) for y in (batch[1], batch[1][partners]))
        return share * own + (1 - share) * other

    head = (nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Dropout(), nn.Linear(8, 3))
    model = nn.Sequential(nn.Conv2d(1, 8, 3), block(), nn.MaxPool2d(2), block(), *head)
    return model, loss_fn, lambda: (torch.randn(192, 1, 10, 10), torch.randint(3, (192,)))


def diffusion():
    def loss_fn(model, clean):
        times, noise = torch.randint(1, 1000, (len(clean), 1)) / 1000, torch.randn_like(clean)
        noisy = (1 - times).sqrt() * clean + times.sqrt() * noise
        return functional.mse_loss(model(torch.cat([noisy, times], 1)), noise)

    return net(inputs=9, outputs=8), loss_fn, lambda: torch.randn(SIZE, 8)


def a_little_noise_from_numpy():
    def loss_fn(model, batch):
        noise = torch.from_numpy(np.random.randn(*batch[0].shape)).float()
        return cross_entropy(model, (batch[0] + 0.2 * noise, batch[1]))

    return net(), loss_fn, labelled


def causal_model_in_bfloat16():
    def loss_fn(model, tokens):
        with torch.autocast("cpu", torch.bfloat16):
            mask = nn.Transformer.generate_square_subsequent_mask(11)
            logits = model[2](model[1](model[0](tokens[:, :-1]), mask, is_causal=True))
        return functional.cross_entropy(logits.float().transpose(1, 2), tokens[:, 1:])

    layer = nn.TransformerEncoderLayer(32, 4, 64, batch_first=True)
    model = nn.ModuleList([nn.Embedding(50, 32), layer, nn.Linear(32, 50)])
    return model, loss_fn, lambda: torch.randint(50, (SIZE, 12))


def a_loss_that_has_all_but_vanished():
    def draw():
        labels = torch.randint(3, (SIZE,))
        return functional.one_hot(labels, 8) + 0.01 * torch.randn(SIZE, 8), labels

    model = nn.Linear(8, 3)
    model.weight.data = 12 * torch.eye(3, 8)
    return model, cross_entropy, draw


@pytest.mark.parametrize(
    "build",
    [
        resnet_with_mixup,
        diffusion,
        a_little_noise_from_numpy,
        causal_model_in_bfloat16,
        a_loss_that_has_all_but_vanished,
    ],
)
def test_ordinary_training_is_cut_with_no_warning(build):
    found = train(build, cut="always")
    assert found.was_cut and found.said == []


# Any loss

REDUCTIONS = {
    "mean": lambda losses, weights: losses.mean(),
    "weighted mean": lambda losses, weights: (losses * weights).mean(),
    "pair": lambda losses, weights: ((losses * weights).sum(), weights.sum()),
    "sum": lambda losses, weights: losses.sum(),
    "ratio": lambda losses, weights: (losses * weights).sum() / weights.sum(),
    "masked": lambda losses, weights: losses[weights > 0.5].mean(),
    "max": lambda losses, weights: losses.max(),
    "spread": lambda losses, weights: losses.mean() + 0.1 * losses.var(correction=0),
}
ADDITIVE = ("mean", "weighted mean", "pair")
SHAPES = {
    "tuple": (lambda *parts: parts, lambda batch: batch),
    "dict": (lambda *parts: dict(zip("xyw", parts, strict=True)), lambda batch: batch.values()),
    "nested": (lambda x, *rest: [{"x": x}, rest], lambda batch: (batch[0]["x"], *batch[1])),
    "transposed": (lambda x, *rest: (x.T, *rest), lambda batch: (batch[0].T, *batch[1:])),
    "with a table": (lambda *parts: (*parts, torch.ones(5)), lambda batch: batch[:3]),
}


@given(
    reduction=st.sampled_from(list(REDUCTIONS)),
    shape=st.sampled_from(list(SHAPES)),
    size=st.sampled_from([2, 3, 5, 8, 24, 61]),
    always=st.booleans(),
    workers=st.integers(2, 4),
)
def test_any_loss_on_any_batch_is_exact_or_refused(reduction, shape, size, always, workers):
    pack, unpack = SHAPES[shape]

    def loss_fn(model, batch):
        inputs, labels, weights = unpack(batch)
        return REDUCTIONS[reduction](each(model, (inputs, labels)), weights)

    def draw():
        weights = torch.rand(size) * (torch.rand(size) < 0.6)
        weights[torch.randint(size, ())] = 1
        return pack(*labelled(size), weights)

    additive = reduction in ADDITIVE and shape in ("tuple", "dict") and size > 8
    how = {"steps": 2, "workers": workers, "rate": 0.02, "cut": "always" if always else "auto"}
    try:
        found = train(lambda: (net(), loss_fn, draw), **how)
    except InputError:
        assert always and not additive
    else:
        assert found.gap < 1e-4 and found.was_cut >= (always and additive)


# The other ways


def test_without_checks_a_declaration_stands_untested_and_none_is_implied():
    found = train(class_weights, cut="always", check=False)
    assert found.was_cut and found.said == [] and found.gap > 1e-3
    assert train(class_weights, check=False).gap < 1e-5


def test_cut_never_keeps_every_batch_whole_in_silence():
    found = train(class_weights, cut="never")
    assert found.gap < 1e-4 and set(found.passes) == {1} and found.said == []


@pytest.mark.parametrize(
    ("cut", "remedy"), [("auto", "cut=32"), (30, "smaller number than cut=30")]
)
def test_a_whole_batch_that_does_not_fit_is_an_error(cut, remedy):
    def loss_fn(model, batch):
        if cluster.rank and len(batch[0]) > 20:
            torch.empty(2**60, dtype=torch.uint8)
        return cross_entropy(model, batch)

    cluster = Cluster(3)
    with pytest.raises(TrainingError, match=f"does not fit.*{remedy}"):
        train(lambda: (net(), loss_fn, labelled), cluster=cluster, cut=cut)


@pytest.mark.parametrize(
    ("build", "cut", "size"),
    [(class_weights, "auto", 48), (on_labelled(cross_entropy), "always", 12)],
)
def test_one_process_cuts_only_as_the_script_says(build, cut, size, monkeypatch):
    (model, loss_fn, draw), linear = build(), functional.linear
    batch, sizes = draw(), []
    plain = flat(torch.autograd.grad(loss_fn(model, batch), list(model.parameters())))
    monkeypatch.setattr(
        functional, "linear", lambda x, *own: sizes.append(len(x)) or linear(x, *own)
    )
    with bcgc_mpi.connect(model, loss_fn, cut=cut, micro_batch=12) as master:
        master.backward(batch)
    assert distance(flat(one.grad for one in model.parameters()), plain) < 1e-5
    assert sizes[-1] == size


def test_one_process_tests_a_declaration_and_keeps_a_batch_whole_that_records():
    model, loss_fn, draw = class_weights()
    refused = pytest.raises(InputError, match=r"\(sum, count\)")
    with bcgc_mpi.connect(model, loss_fn, cut="always", micro_batch=12) as master, refused:
        master.backward(draw())
    sizes = []
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    with bcgc_mpi.connect(model, cross_entropy, cut="always", micro_batch=12) as master:
        master.backward(draw())
    assert sizes == [SIZE]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"cut": cut}, 'above 0, "always", "auto" or "never"') for cut in (False, 0, 1.5, "32")),
        ({"cut": 32, "lengths": len}, "lengths would sort"),
        ({"cut": 32, "multiple_of": 3}, "no multiple of 3"),
        ({"frozen": net()}, "frozen takes a list"),
    ],
)
def test_an_unknown_way_to_cut_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        bcgc_mpi.start(net(), cross_entropy, **options)
