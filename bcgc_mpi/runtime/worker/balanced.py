"""The worker's half of a balanced step. The other is `master/balanced/step.py`.

It computes whichever rows the master names. A small gradient leaves with the pass's report. In a
streamed step the relay keeps it, until the master says whether the pass has counted.
"""

from __future__ import annotations

import numpy as np

from bcgc_mpi.gradients.sums import Sum
from bcgc_mpi.runtime.protocol import Done, Pass
from bcgc_mpi.runtime.transport.buffers import Pool
from bcgc_mpi.runtime.worker.connection import Connection
from bcgc_mpi.runtime.worker.passes import Passes


class BalancedWorker:
    def __init__(self, master: Connection, passes: Passes) -> None:
        self._master, self._passes, replica = master, passes, passes.replica
        (self._slot,) = replica.layout.slots(passes.assignment.task)
        self._pool = Pool(replica.host_bytes)
        if passes.assignment.streamed:
            raw = replica.host_bytes(self._slot.nbytes)
            master.relay.sum = Sum(self._slot, raw, replica.device)

    def compute(self, request: Pass) -> bool:
        """Run the pass, and report it. False if its step is over."""
        master, relay, passes = self._master, self._master.relay, self._passes
        # One pass may wait for the master's word while the next is computed, and no more.
        if len(relay.unjudged) > 1:
            master.wait(lambda: len(relay.unjudged) < 2)
        if master.dropped:
            return False
        rows, positions = _stretch(request.start, request.positions)
        passes.load_ahead(rows, positions)
        passes.load_ahead(*_stretch(request.next_start, request.next_positions), steps=1)
        outcome = passes.compute(rows, positions, request.usual_size)
        if passes.assignment.streamed:
            if not master.dropped:
                relay.unjudged[request.number] = outcome
            master.send(Done(request.round, request.number, passes.timing))
        else:
            buffer = self._pool.take(self._slot.nbytes)
            gradient = Sum(self._slot, buffer.raw, passes.replica.device)
            gradient.add(outcome)
            gradient.to_host()
            done = Done(request.round, request.number, passes.timing, buffer.raw)
            buffer.transfers, buffer.held = master.send(done), False
        return True


def _stretch(start: int, packed: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the batch, and their positions in the data."""
    positions = np.frombuffer(packed, np.int64)
    return start + np.arange(len(positions)), positions
