"""Plain autograd in one process, for `--verify`."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np
import torch

from bcgc_mpi.library.checking.declaration import Take
from bcgc_mpi.library.checking.sandbox import Sandbox


def gradient_error(
    sandbox: Sandbox,
    gradients: Mapping[torch.Tensor, torch.Tensor],
    take: Take,
    passes: Iterable[np.ndarray],
    key: tuple[int, int],
) -> tuple[float, bool, float]:
    """Return the gradients' relative L2 error, whether a pass was random, and its precision.

    Dropout and BatchNorm need the workers' `passes`, and the `key` of the seed and the step.
    """
    plain = [
        torch.zeros(weight.shape, dtype=torch.float64, device="cpu") for weight in sandbox.trained
    ]
    count = precision = 0.0
    seen: list[int] = []
    random = False
    for slots in passes:
        trial = sandbox.run(functools.partial(take, slots), (*key, int(slots[0])), backward=True)
        seen += slots.tolist()
        random |= trial.random
        precision = max(precision, trial.precision)
        count += trial.loss.count
        for total, gradient in zip(plain, trial.gradients, strict=True):
            if gradient is not None:
                total += gradient.to_dense().cpu()
    if sorted(seen) != list(range(len(seen))):
        return math.inf, random, precision
    gaps = sizes = 0.0
    for parameter, total in zip(sandbox.trained, plain, strict=True):
        total /= count or 1
        found = gradients[parameter].to_dense().cpu() if parameter in gradients else 0
        gaps += float((total - found).square().sum())
        sizes += float(total.square().sum())
    return math.sqrt(gaps / max(sizes, 1e-300)), random, precision
