"""What one call of the master asks for, and the pieces that its passes get."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.samples.cuts import Cuts
from bcgc_mpi.samples.datasets import Part, WholeData


class Piece(NamedTuple):
    """The samples of one pass."""

    #: Their places in the batch, rising. The first one seeds the pass.
    slots: np.ndarray
    positions: np.ndarray
    #: None if the worker takes them from the data that it has.
    samples: Part | None

    @classmethod
    def of(cls, cuts: Cuts, slots: np.ndarray, samples: Part | None) -> Piece:
        return cls(slots, cuts.positions[slots], samples)


@dataclass(frozen=True)
class Batch:
    """All the samples of one step or evaluation, and how the loss is to be called on them.

    That is one batch of the user's, which may be cut, or several whole ones: see `Cuts.whole`.
    """

    #: It seeds the passes: the step, or a negative number for an evaluation.
    number: int
    cuts: Cuts
    call: Call
    #: The name of the data set that the positions are in.
    source: str
    #: The samples by slot, if they travel with the passes.
    carried: Part | None = None
    #: It is all of the data set, in order and in single samples.
    all_data: bool = False
    #: The next step's batch, if that is known.
    upcoming: Cuts | None = None

    def piece(self, slots: np.ndarray) -> Piece:
        """Return the pass over these slots, with its samples if they travel."""
        return Piece.of(
            self.cuts, slots, None if self.carried is None else self.carried.take(slots)
        )

    def take(self, slots: np.ndarray, data: Mapping[str, WholeData]) -> Part:
        """On rank 0: return the samples in these slots. `data` has the data sets by name."""
        if self.carried is None:
            return data[self.source].take(self.cuts.positions[slots])
        return self.carried if len(slots) == self.cuts.size else self.carried.take(slots)

    @property
    def is_cut(self) -> bool:
        """Whether its passes may be any parts of one batch."""
        return not self.cuts.whole and self.cuts.rows > 1
