"""Loops after public reports of what goes wrong on several devices, each against one process."""

import numpy as np
import pytest
import torch

import bcgc_mpi
from tests.ranks.common import mlp
from tests.simulated.cluster import Cluster
from tests.simulated.scripts import assert_plain

ALL = [0, 1, 2, 3, 4, 5]
#: By the report: a script, and the steps that rank 0 has to compute.
REPORTS = {
    "pytorch/pytorch#2864, a counter in forward": (
        """
        class Counting(nn.Module):
            counter = 0
            def forward(self, x):
                self.counter += 1
                return x
        model.append(Counting())
        kept = lambda: [model[3].counter]
        """,
        [0],
    ),
    "pytorch/pytorch#11476, spectral norm by a hook": (
        """
        nn.utils.spectral_norm(model[0])
        between = lambda step: model.train(step != 4)
        """,
        ALL,
    ),
    "pytorch/pytorch#1051, the running statistics of every part": (
        """
        model.insert(1, nn.BatchNorm1d(16))
        model.append(nn.BatchNorm1d(3, momentum=None))
        between = lambda step: model.train(step != 4)
        """,
        [],
    ),
    "pytorch/pytorch#73218, an output that the next call reads": (
        """
        model.out = None
        def loss_fn(model, batch):
            out = model(batch[0])
            pull = 0 if model.out is None else F.mse_loss(out, model.out)
            model.out = out.detach()
            return F.cross_entropy(out, batch[1]) + pull
        """,
        ALL,
    ),
    "pytorch/pytorch#17540, a layer's setting changed between steps": (
        """
        model[1] = nn.LeakyReLU(0.01)
        def between(step):
            model[1].negative_slope *= 2
        """,
        [],
    ),
    "pytorch/pytorch#38493, a loss that goes through the parameters": (
        """
        def loss_fn(model, batch):
            twin = copy.deepcopy(model).requires_grad_(False)
            penalty = sum(one.square().sum() for one in model.parameters())
            return plainly(model, batch) * plainly(twin, batch) + 0.01 * penalty
        """,
        [],
    ),
    "Lightning-AI/pytorch-lightning#3301, a property that fills itself": (
        """
        class Scaled(nn.Module):
            _scales = None
            @property
            def scales(self):
                if self._scales is None:
                    self._scales = torch.linspace(1, 2, 3)
                return self._scales
            def forward(self, x):
                return x * self.scales
        model.append(Scaled())
        """,
        [0],
    ),
    "zhirongw/lemniscate.pytorch#19, a memory bank that backward updates": (
        """
        model.register_buffer("memory", F.normalize(torch.randn(3, 3)))
        class Bank(torch.autograd.Function):
            @staticmethod
            def forward(context, codes, labels):
                context.save_for_backward(codes, labels)
                return codes @ model.memory.T
            @staticmethod
            def backward(context, slope):
                codes, labels = context.saved_tensors
                found = slope @ model.memory
                model.memory[labels[0]] = F.normalize(model.memory[labels[0]] + codes[0], dim=0)
                return found, None
        def loss_fn(model, batch):
            return F.cross_entropy(Bank.apply(model(batch[0]), batch[1]), batch[1])
        """,
        ALL,
    ),
    "facebookresearch/maskrcnn-benchmark#625, features kept in a NumPy matrix": (
        """
        class Criterion(nn.Module):
            def __init__(self):
                super().__init__()
                self.matrix = np.zeros((3, 3), np.float32)
            def forward(self, features, labels):
                self.matrix[labels.numpy()] = features.detach().numpy()
                return F.cross_entropy(features, labels)
        criterion = Criterion()
        loss_fn = lambda model, batch: criterion(model(batch[0]), batch[1])
        kept = lambda: [criterion.matrix]
        """,
        [],
    ),
    "arthurdouillard/dytox#5, exemplars that each rank has chosen otherwise": (
        """
        pool = torch.randn(50, 8), torch.randint(3, (50,))
        exemplars = np.random.default_rng(RANK).permutation(50)[:10].tolist()
        def loss_fn(model, batch):
            return plainly(model, batch) + plainly(model, [part[exemplars] for part in pool])
        """,
        [],
    ),
}


@pytest.mark.parametrize("report", REPORTS)
def test_it_equals_the_plain_loop(report):
    script, on_rank_0 = REPORTS[report]
    assert assert_plain(script).on_rank_0 == on_rank_0


@pytest.mark.parametrize("options", [{"cut": 4}, {"cut": "always"}, {"cut": 4, "num_workers": 2}])
@pytest.mark.parametrize("on_workers", [True, False])
def test_a_data_sets_own_generator_never_repeats_a_draw(on_workers, options):
    """After wolny/pytorch-3dunet#32 and TorchDSP/torchsig#343."""

    class Rotated:
        def __init__(self):
            self.random = np.random.RandomState(47)

        def __len__(self):
            return 24

        def __getitem__(self, index):
            return torch.tensor(self.random.uniform(size=6)).float()

    def loss_fn(model, batch):
        return {"loss": model(batch).square().mean(), "angles": bcgc_mpi.per_sample(batch)}

    def script(master, model):
        seen = set()
        for _ in range(4):
            master.backward()
            seen.update(map(tuple, master.outputs["angles"].tolist()))
        return len(seen)

    def build():
        return mlp(), loss_fn, Rotated() if on_workers or not cluster.rank else None

    cluster = Cluster(3)
    assert cluster.run(build, script, **options) == 4 * 24
