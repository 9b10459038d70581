"""The worker's half of a balanced step. The other is `master/balanced/step.py`.

It computes whichever samples the master names. A small gradient leaves with the pass's report. In
a streamed step the relay keeps it, until the master says whether the pass has counted.
"""

from __future__ import annotations

import pickle

from bcgc_mpi.gradients.finished import Accumulations, FinishedGradients
from bcgc_mpi.gradients.rows import packed_gradients
from bcgc_mpi.gradients.sums import Sum
from bcgc_mpi.runtime.payloads import PassInputs
from bcgc_mpi.runtime.protocol import Done, Pass
from bcgc_mpi.runtime.transport.buffers import Pool
from bcgc_mpi.runtime.transport.shared_files import shareable
from bcgc_mpi.runtime.worker.connection import Connection
from bcgc_mpi.runtime.worker.passes import Passes


class BalancedWorker:
    """Computes the passes that the master hands out in balanced steps, under one setup."""

    def __init__(self, master: Connection, passes: Passes) -> None:
        self._master, self._passes, replica = master, passes, passes.replica
        self._slot = replica.layout.slots(passes.assignment.task)[0]
        self._accumulations = Accumulations()
        self._pool = Pool(replica.host_bytes)
        if passes.assignment.streamed:
            allocate = shareable if passes.assignment.shares else replica.host_bytes
            master.relay.sum = Sum(self._slot, allocate(self._slot.nbytes), replica.device)

    def compute(self, request: Pass) -> bool:
        """Run the pass, and report it. False if its step is over."""
        master, relay, passes = self._master, self._master.relay, self._passes
        # One pass may wait for the master's word while the next is computed, and no more.
        if len(relay.unjudged) > 1:
            master.wait(lambda: len(relay.unjudged) < 2)
        if master.dropped:
            return False
        inputs: PassInputs = pickle.loads(request.inputs)
        for piece in inputs.pieces:
            passes.load_ahead(piece)
        if inputs.upcoming:
            passes.load_ahead(inputs.upcoming, steps=1)
        finished = None
        if passes.step.transfer:
            finished = FinishedGradients(passes.replica.layout, self._accumulations)
            relay.running[request.number] = finished
        try:
            outcome = passes.compute(inputs.pieces, request.usual_size, finished=finished)
        except BaseException:
            relay.running.pop(request.number, None)  # It holds the pass's gradients.
            raise
        done = Done(request.round, request.number, passes.timing)
        done.revised = bool(finished and finished.revised)
        done.first_uses = passes.new_order_of_use()
        done.rows = packed_gradients(passes.replica.layout, outcome)
        done.outputs = passes.packed(outcome.outputs)
        if not passes.gradient:
            done.gradient = outcome.counted.tobytes()
            master.send(done)
        elif passes.assignment.streamed:
            if not master.dropped:
                relay.unjudged[request.number] = outcome
            master.send(done)
        else:
            buffer = self._pool.take(self._slot.nbytes)
            gradient = Sum(self._slot, buffer.raw, passes.replica.device)
            gradient.add(outcome)
            gradient.to_host()
            done.gradient = buffer.raw
            buffer.transfers, buffer.held = master.send(done), False
        return True
