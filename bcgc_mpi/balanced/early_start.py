"""A worker's first pass of a streamed step, which may begin while the weights still arrive."""

from __future__ import annotations

import contextlib

import numpy as np

from bcgc_mpi.balanced.relay import Relay
from bcgc_mpi.cluster.worker.connection import Connection
from bcgc_mpi.cluster.worker.runner import Runner
from bcgc_mpi.passes.arriving import ArrivingWeights


class EarlyStart:
    """Gives the model its streamed weights: all before a pass, or each as the pass needs it."""

    def __init__(self, master: Connection, runner: Runner, relay: Relay) -> None:
        self._master = master
        self._runner = runner
        self._relay = relay
        #: No pass has had all of this step's weights yet.
        self._lacks_weights = False
        self._arriving: ArrivingWeights | None = None
        #: The order in which a pass uses the weights, as far as rank 0 knows it.
        self._told_uses: list[int] = []

    def begin_step(self) -> bool:
        """Wait for the weights, unless the first pass can. Return False if the step ends first."""
        step = self._runner.step
        self._lacks_weights = step.answered and len(step.gated) > 0
        if not self._master.wait(lambda: self._lacks_weights or self._relay.has_weights):
            return False
        if not self._lacks_weights:
            self._runner.load_weights()
        return True

    def guard(self) -> contextlib.AbstractContextManager[None] | None:
        """Return what the next forward pass must run inside, if weights are still to come."""
        self._arriving = None
        if self._lacks_weights and self._relay.has_weights:
            self._runner.load_weights()
        elif self._lacks_weights:
            gated = set(np.frombuffer(self._runner.step.gated, np.int64).tolist())
            self._arriving = ArrivingWeights(self._runner.replica.layout, gated, self._fetch)
        return self._arriving.guarding() if self._arriving else None

    def pass_ended(self) -> bytes:
        """Return the trained tensors' numbers in the order of their first use, if that is news."""
        self._lacks_weights = False
        if self._arriving is None or self._arriving.first_uses == self._told_uses:
            return b""
        self._told_uses = self._arriving.first_uses
        return np.array(self._told_uses, np.int64).tobytes()

    def _fetch(self, number: int) -> None:
        replica = self._runner.replica
        self._master.stall(lambda: self._relay.has_bytes(replica.layout.byte_places[number]))
        replica.load_weights([number])
