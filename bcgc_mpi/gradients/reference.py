"""Plain autograd in one process, for `--verify`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch

from bcgc_mpi.gradients.data import Samples
from bcgc_mpi.gradients.layout import Layout
from bcgc_mpi.gradients.passes import Objective, lone_samples_allowed
from bcgc_mpi.gradients.randomness import borrowed, reseed


def gradient_error(
    decoded: torch.Tensor,
    objective: Objective,
    layout: Layout,
    take: Callable[[np.ndarray], Samples],
    positions: np.ndarray,
    micro_batches: Iterable[np.ndarray],
    key: tuple[int, int],
) -> float:
    """The relative L2 error. Dropout and BatchNorm need the workers' micro-batches and seeds."""
    plain, count = torch.zeros(layout.size, dtype=torch.float64), 0.0
    seen = np.zeros(len(positions), int)
    statistics = [buffer.clone() for buffer in layout.statistics()]
    kept = [parameter.grad for parameter in layout.trained]
    with borrowed(), lone_samples_allowed(objective.model):
        for rows in micro_batches:
            seen[rows] += 1
            reseed(*key, int(rows[0]))
            for parameter in layout.trained:
                parameter.grad = None
            loss = objective.forward(take(positions[rows]), len(rows), layout.trained[0].device)
            if loss.tensor.requires_grad:
                loss.tensor.backward()
            count += loss.count
            for parameter, start in zip(layout.trained, layout.offsets, strict=False):
                if parameter.grad is not None:
                    flat = parameter.grad.to_dense().reshape(-1).cpu()
                    plain[start : start + len(flat)].add_(flat, alpha=loss.factor)
            for buffer, value in zip(layout.statistics(), statistics, strict=True):
                buffer.data.copy_(value)
    for parameter, grad in zip(layout.trained, kept, strict=True):
        parameter.grad = grad
    if (seen != 1).any():
        return math.inf
    plain /= count
    return float((decoded - plain).norm() / plain.norm().clamp_min(1e-300))
