"""What one call of `backward` or `evaluate` asks for, and the pieces that its passes get."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.samples.cuts import Cuts
from bcgc_mpi.samples.datasets import Part


class Piece(NamedTuple):
    """The samples of one pass."""

    #: Their places in the batch, rising. The first one seeds the pass.
    slots: np.ndarray
    positions: np.ndarray
    #: None if the worker takes them from the data that it has.
    samples: Part | None


@dataclass(frozen=True)
class Batch:
    #: It seeds the passes: the step, or a negative number for an evaluation.
    number: int
    cuts: Cuts
    call: Call
    #: The name of the data set that the positions are in.
    source: str
    #: The samples by slot, if they travel with the passes.
    carried: Part | None = None
    #: It is all of the data set, in order and in single samples.
    whole: bool = False
    #: The next step's batch, if that is known.
    upcoming: Cuts | None = None

    def piece(self, slots: np.ndarray) -> Piece:
        samples = None if self.carried is None else self.carried.take(slots)
        return Piece(slots, self.cuts.positions[slots], samples)
