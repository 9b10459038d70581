"""Starts a step's first pass while its weights arrive, as long as that is safe and pays."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch

from bcgc_mpi.backend.devices import is_out_of_memory
from bcgc_mpi.errors import in_brief
from bcgc_mpi.gradients.arriving import ArrivingWeights
from bcgc_mpi.gradients.replica import Replica, UnforeseenOutput
from bcgc_mpi.gradients.sums import Outcome
from bcgc_mpi.runtime.protocol import Step
from bcgc_mpi.runtime.worker.connection import Connection, Dropped

# What looking at one of torch's operations from Python takes, roughly.
_SECONDS_PER_OPERATION = 30e-6

#: Runs a pass, with its first forward pass inside the given context if there is one.
Run = Callable[[contextlib.AbstractContextManager[None] | None], Outcome]


class EarlyStart:
    """Runs a pass under `ArrivingWeights`, and again with all weights if that goes wrong.

    A pass that only succeeds the second time has read a weight unseen, or cannot be watched. Then
    all later ones wait for their weights.
    """

    def __init__(self, master: Connection, replica: Replica) -> None:
        self._master = master
        self._replica = replica
        self._operations = 0
        self._first_uses: list[int] = []
        self._why_late = ""
        self._told: tuple[list[int], str] = ([], "")

    def suits(self, step: Step) -> bool:
        """Return whether this step's first pass is to begin early."""
        pays = self._operations * _SECONDS_PER_OPERATION < step.transfer
        return step.is_fed and step.early_start and pays and not self._why_late

    def news(self) -> tuple[bytes, str]:
        """Return the order of first use, and the reason for not starting early, if they are new."""
        order, reason = self._told
        self._told = self._first_uses, self._why_late
        first_uses = [] if self._first_uses == order else self._first_uses
        return np.array(first_uses, np.int64).tobytes(), "" if reason else self._why_late

    def prepare(self) -> None:
        """Make the missing weights NaN. The second thread must not be running."""
        self._master.relay.spoil_missing_weights()
        self._replica.spoil_weights()

    def run(self, run: Run, repeating: Callable[[], None]) -> Outcome:
        """Return the pass's outcome. `repeating` is called if its first try is thrown away."""
        arriving = ArrivingWeights(self._replica.layout, self._fetch)
        try:
            outcome = run(arriving.guarding())
        except Exception as error:
            if self._master.dropped:  # TorchScript turns any exception into one of its own.
                raise Dropped from None
            if is_out_of_memory(error) or isinstance(error, UnforeseenOutput):
                raise
            reason = f"the loss fails while torch's operations are watched ({in_brief(error)})"
        else:
            self._operations = arriving.operations
            self._first_uses = arriving.first_uses
            if _is_free_of_nan(outcome):
                return outcome
            del outcome
            reason = "the loss reads the memory of a weight past torch"
        repeating()
        for number in self._replica.layout.places:
            self._fetch(number)
        outcome = run(None)
        if _is_free_of_nan(outcome):
            self._why_late = reason
        return outcome

    def _fetch(self, number: int) -> None:
        self._master.await_weights(self._replica.layout.byte_places[number])
        self._replica.load_weights([number])


@np.errstate(all="ignore")
def _is_free_of_nan(outcome: Outcome) -> bool:
    tensors = list(outcome.gradients.values())
    for output in outcome.outputs:
        tensors += [one for one in output.entries.values() if torch.is_tensor(one)]
    sums = [(one.coalesce().values() if one.is_sparse else one).sum() for one in tensors]
    return not math.isnan(outcome.counted.sum() + sum(map(float, sums)))
