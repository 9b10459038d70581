"""What a cut does to code that works on a whole batch: failures, and noisy statistics."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from bcgc_mpi.checking.sandbox import Sandbox
from bcgc_mpi.errors import in_brief
from bcgc_mpi.files import Notices
from bcgc_mpi.runtime.master.balanced.limits import LEAST_NORMALISED
from bcgc_mpi.samples.datasets import Part


def fails_only_when_cut(
    sandbox: Sandbox, take: Callable[[np.ndarray], Part], slots: np.ndarray, size: int
) -> str:
    """Return how the loss fails on these slots, if it works on the whole batch of that size."""

    def failure(slots: np.ndarray) -> str:
        sandbox.undo()
        try:
            return "" if sandbox.forward(take(slots)).isfinite() else "it is not finite"
        except Exception as error:
            return in_brief(error)

    if len(slots) == size or not (cause := failure(slots)) or failure(np.arange(size)):
        return ""
    return f"the loss fails on {len(slots)} of the batch's {size} samples ({cause})"


class BatchStatistics:
    """Warns once where BatchNorm would take its statistics from too few samples."""

    def __init__(self, model: nn.Module) -> None:
        self._layers = {n: one for n, one in model.named_modules() if isinstance(one, _BatchNorm)}
        self._notices = Notices()

    def look_at(self, passes: Iterable[np.ndarray], size: int) -> None:
        """The slots of each pass of a batch of that size."""
        layers = self._layers.items()
        using = {name: one for name, one in layers if one.training or one.running_mean is None}
        synced = [name for name, one in using.items() if isinstance(one, nn.SyncBatchNorm)]
        if (
            not using
            or self._notices.gave("synced")
            or (self._notices.gave("small") and not synced)
        ):
            return
        if (smallest := min(map(len, passes))) < size and synced:
            self._notices.warn(
                f"The SyncBatchNorm {synced[0]} takes its statistics from each pass alone, such as "
                f"{smallest} of the batch's {size} samples: a pass does not wait for others. Use "
                "GroupNorm or LayerNorm, or choose how many samples it sees with multiple_of=.",
                about="synced",
            )
        elif smallest < min(LEAST_NORMALISED, size):
            self._notices.warn(
                f"BatchNorm takes its statistics from each pass, and one has only {smallest} of "
                f"the batch's {size} samples. Pass multiple_of={LEAST_NORMALISED}, or use "
                "GroupNorm.",
                about="small",
            )
