"""Plain autograd in one process, for `--verify`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch

from bcgc_mpi.backend.randomness import drew_since, random_state, reseed
from bcgc_mpi.gradients.layout import Layout
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.samples.datasets import Part


def gradient_error(
    decoded: torch.Tensor,
    objective: Objective,
    layout: Layout,
    call: Call,
    take: Callable[[np.ndarray], Part],
    passes: Iterable[np.ndarray],
    key: tuple[int, int],
    undo: Callable[[], None],
) -> tuple[float, bool]:
    """The relative L2 error, and whether a pass drew random numbers.

    Dropout and BatchNorm need the workers' `passes` and seeds. `take` gives the samples of rows.
    """
    plain, count = torch.zeros(layout.size, dtype=torch.float64, device="cpu"), 0.0
    seen, random = list[int](), False
    for rows in passes:
        undo()
        reseed(*key, int(rows[0]))
        before = None if seen else random_state()
        seen += rows.tolist()
        for parameter in layout.trained:
            parameter.grad = None
        loss = objective.forward(take(rows).copy(), layout.trained[0].device, call)
        random |= bool(before and drew_since(before))
        if loss.tensor.requires_grad:
            loss.tensor.backward()
        count += loss.count
        for parameter, start in zip(layout.trained, layout.offsets, strict=False):
            if parameter.grad is not None:
                flat = parameter.grad.to_dense().reshape(-1).cpu()
                plain[start : start + len(flat)].add_(flat, alpha=loss.factor)
    if sorted(seen) != list(range(len(seen))):
        return math.inf, random
    plain /= count or 1
    return float((decoded - plain).norm() / plain.norm().clamp_min(1e-300)), random
