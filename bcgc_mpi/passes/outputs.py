"""What a pass gives besides its gradient, and how that is put together for the whole batch."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from bcgc_mpi.errors import InputError
from bcgc_mpi.passes.objective import Loss, PerPass
from bcgc_mpi.state.watch import Effects

#: By name, a sum and its count.
Sums = dict[str, tuple[float, float]]

_MOST_METRICS = 1000


@dataclass
class Output:
    """Of one pass."""

    slots: np.ndarray
    #: The loss and each metric.
    sums: Sums
    #: The `per_sample` and `PerPass` entries.
    entries: dict[str, torch.Tensor | PerPass]
    effects: Effects = field(default_factory=Effects)
    #: By their numbers in the batch, the gradients of its tensors, as parts of the step's sum.
    slopes: dict[int, torch.Tensor] = field(default_factory=dict)
    #: By the number of each trained tensor with a sparse gradient, the rows that this has.
    rows: dict[int, torch.Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, slots: np.ndarray, loss: Loss) -> Output:
        of_loss = {"loss": (loss.tensor.item() * loss.factor, loss.count)}
        return cls(slots, of_loss | loss.metrics, loss.outputs)

    @property
    def is_news(self) -> bool:
        """Whether it has more than the loss, which travels with the gradient anyway."""
        return bool(len(self.sums) > 1 or self.entries or self.effects or self.slopes or self.rows)


def added_up(sums: Iterable[Sums]) -> Sums:
    """Return the sum of the sums and that of the counts, for each name."""
    found: Sums = {}
    for of_pass in sums:
        for name, (total, count) in of_pass.items():
            before = found.get(name, (0.0, 0.0))
            found[name] = before[0] + total, before[1] + count
    if len(found) > _MOST_METRICS + 1:
        raise InputError(
            f"loss_fn has returned over {_MOST_METRICS} metrics, such as {list(found)[-1]!r}. Use "
            "the same names in every pass."
        )
    return found


def means(sums: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """Return the loss, and each metric that anything was counted for."""
    counted = {name: pair for name, pair in sums.items() if name == "loss" or abs(pair[1]) > 1e-6}
    return {name: total / (count or 1) for name, (total, count) in counted.items()}


def per_sample_parts(
    outputs: Iterable[Output], size: int
) -> dict[str, list[tuple[np.ndarray, torch.Tensor]]]:
    """Return the slots and the rows of each `per_sample` entry's parts, or refuse them."""
    found: dict[str, list[tuple[np.ndarray, torch.Tensor]]] = {}
    for output in sorted(outputs, key=lambda output: output.slots[0]):
        for name, entry in output.entries.items():
            if not isinstance(entry, PerPass):
                found.setdefault(name, []).append((output.slots, entry))
    for name, parts in found.items():
        if (count := sum(len(slots) for slots, _ in parts)) != size:
            raise InputError(
                f"loss_fn returned per_sample({name!r}) for {count} of the batch's {size} samples. "
                "Return it from every pass."
            )
        if len({rows.ndim for _, rows in parts}) > 1:
            raise InputError(
                f"per_sample({name!r}) has more dimensions in some passes than in others. Give "
                "squeeze() the dimension to drop."
            )
        if len(shapes := sorted({tuple(rows.shape[1:]) for _, rows in parts})) > 1:
            raise InputError(
                f"per_sample({name!r}) has rows of shape {list(shapes[0])} in one pass and "
                f"{list(shapes[-1])} in another. Pad them in loss_fn to a fixed length, with a "
                "value of your choice."
            )
    return found


def assembled(outputs: Sequence[Output], size: int, device: torch.device) -> dict[str, Any]:
    """Return a tensor for each `per_sample` entry, with its rows in the order of the samples."""
    tensors = {}
    for name, parts in per_sample_parts(outputs, size).items():
        rows = torch.cat([part.to(device) for _, part in parts])
        if all(len(slots) == len(part) for slots, part in parts):  # Else a slot is a whole batch.
            order = np.argsort(np.concatenate([slots for slots, _ in parts]))
            rows = rows.index_select(0, torch.from_numpy(order).to(device))
        tensors[name] = rows
    return tensors
