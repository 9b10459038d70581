"""Ordinary models, and real text that every Python has."""

from __future__ import annotations

import collections
from pydoc_data.topics import topics

import torch
from torch import nn
from torch.nn import functional

VOCABULARY = 2000


def paragraphs() -> list[list[str]]:
    """The words of each paragraph of Python's own help, by the Python Software Foundation."""
    distinct = dict.fromkeys(one for text in topics.values() for one in text.split("\n\n"))
    return [words for words in map(str.split, distinct) if len(words) >= 8]


def numbered(texts: list[list[str]]) -> list[torch.Tensor]:
    """0 is for padding, and 1 for a rare word."""
    common = collections.Counter(word for text in texts for word in text).most_common(
        VOCABULARY - 2
    )
    numbers = {word: number for number, (word, _) in enumerate(common, 2)}
    return [torch.tensor([numbers.get(word, 1) for word in text]) for text in texts]


class Block(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        stride = width // inputs
        self.main = nn.Sequential(
            *_normed(inputs, width, 3, stride), nn.ReLU(), *_normed(width, width, 3, 1)
        )
        self.skip = nn.Sequential(*_normed(inputs, width, 1, stride) if stride > 1 else ())

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return (self.main(images) + self.skip(images)).relu()


def _normed(inputs: int, width: int, kernel: int, stride: int) -> list[nn.Module]:
    return [
        nn.Conv2d(inputs, width, kernel, stride, kernel // 2, bias=False),
        nn.BatchNorm2d(width),
    ]


def resnet18() -> nn.Module:
    """As He et al. (2015) give it for ImageNet, with ten classes."""
    widths = [64, 64, 64, 128, 128, 256, 256, 512, 512]
    stem = [*_normed(3, 64, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(512, 10)]
    return nn.Sequential(*stem, *map(Block, widths, widths[1:]), *head)


def mlp() -> nn.Module:
    layers = [nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)]
    return nn.Sequential(nn.Flatten(), *layers)


class Causal(nn.Module):
    """It gives the sum of its losses on each next word, and their count. It has no dropout."""

    def __init__(self, layers: int, width: int) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(VOCABULARY, width), nn.Embedding(192, width)
        how = {"dropout": 0.0, "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, **how) for _ in range(layers)
        )
        self.head = nn.Linear(width, VOCABULARY)

    def forward(self, words: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        inputs, targets = words[:, :-1], words[:, 1:].flatten()
        mask = nn.Transformer.generate_square_subsequent_mask(inputs.shape[1])
        states = self.words(inputs) + self.places.weight[: inputs.shape[1]]
        for layer in self.layers:
            states = layer(states, mask, is_causal=True)
        logits = self.head(states).flatten(0, 1)
        total = functional.cross_entropy(logits, targets, ignore_index=0, reduction="sum")
        return total, targets.count_nonzero()
