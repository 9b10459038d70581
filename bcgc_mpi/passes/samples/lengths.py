"""The user's `lengths`: a number for each sample of the data set, or a function of a sample."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend.randomness import borrowed
from bcgc_mpi.errors import InputError
from bcgc_mpi.passes.samples.collated import Collated
from bcgc_mpi.passes.samples.datasets import Samples, WholeData

_MOST_REMEMBERED = 1 << 22


class Lengths:
    """Finds each sample's length, by which a batch is sorted so that its passes pad little."""

    def __init__(self, given: Any, training: WholeData | None) -> None:
        self._function = given
        self._training = training
        self._known: dict[tuple[int, int], float] = {}
        self._listed: np.ndarray | None = None
        if callable(given):
            return
        if training is None:
            raise InputError(
                "There is no data set that a list of lengths could describe. Pass a function of a "
                'sample, such as lengths=lambda sample: sample["attention_mask"].sum().'
            )
        self._listed = _checked(given.cpu() if torch.is_tensor(given) else given)
        if len(self._listed) != training.ring.size:
            raise InputError(
                f"lengths has {len(self._listed)} entries, and the data set has "
                f"{training.ring.size} samples. Give one for each."
            )

    def in_data(self, data: WholeData, positions: np.ndarray) -> np.ndarray | None:
        """Return None if they are not known for that data set."""
        if self._listed is not None:
            return self._listed[data.ring.indices(positions)] if data is self._training else None
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        keys = [(id(data), position) for position in positions.tolist()]
        if new := [key for key in keys if key not in self._known]:
            with borrowed():
                samples = data.take(np.array([position for _, position in new]))
            self._known.update(zip(new, self.of(samples).tolist(), strict=True))
        return np.array([self._known[key] for key in keys])

    def of(self, samples: Samples | Collated) -> np.ndarray:
        if self._listed is not None:
            return np.ones(samples.size)
        found = (self._function(samples.sample(row)) for row in range(samples.size))
        return _checked(
            [length.tolist() if torch.is_tensor(length) else length for length in found]
        )


def _checked(lengths: Iterable[Any]) -> np.ndarray:
    try:
        values = np.asarray(lengths, np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("lengths must give one number of 0 or more for each sample.")
    return values
