"""The worker's half of a balanced step. The other is `master.py`.

It computes whichever samples the master names. A small gradient leaves with the pass's report. In
a streamed step the relay keeps it, until the master says whether the pass has counted.
"""

from __future__ import annotations

import pickle

from bcgc_mpi.backend.lending import Borrowed
from bcgc_mpi.balanced.early_start import EarlyStart
from bcgc_mpi.balanced.relay import Relay
from bcgc_mpi.cluster.host.shared_files import shareable
from bcgc_mpi.cluster.payloads import PassInputs
from bcgc_mpi.cluster.protocol import MASTER, Done, Pass
from bcgc_mpi.cluster.transport.buffers import Pool
from bcgc_mpi.cluster.worker.connection import Connection
from bcgc_mpi.cluster.worker.runner import Runner
from bcgc_mpi.passes.batch import Piece
from bcgc_mpi.passes.finished import Accumulations, FinishedGradients
from bcgc_mpi.passes.replica import Work
from bcgc_mpi.passes.rows import packed_gradients
from bcgc_mpi.passes.sums import Outcome


class BalancedWorker:
    """Computes the passes that the master hands out in balanced steps, under one setup."""

    def __init__(self, master: Connection, runner: Runner) -> None:
        self._master = master
        self._runner = runner
        self._slot = runner.replica.layout.whole_slot
        self._pool = Pool(runner.replica.host_bytes)

    def begin_step(self) -> bool:
        """Take up the step's weights. Return False if the step ends first."""
        self._runner.load_weights()
        return True

    def compute(self, request: Pass) -> bool:
        """Run the pass, and report it. Return False if its step is over."""
        if self._master.dropped:
            return False
        outcome = self._runner.compute(Work(self._pieces(request)), request.usual_size)
        done = self._report(request, outcome)
        if not self._runner.gradient:
            self._master.send(done)
            return True
        buffer = self._pool.take(self._slot.nbytes)
        gradient = self._runner.replica.new_sum(self._slot, buffer.raw)
        gradient.add(outcome)
        gradient.to_host()
        done.gradient = buffer.raw
        buffer.transfers = self._master.send(done)
        buffer.held = False
        return True

    def _pieces(self, request: Pass) -> list[Piece]:
        """Return the request's pieces. Their loading begins now, and that of the next step's."""
        inputs: PassInputs = pickle.loads(request.inputs)
        for piece in inputs.pieces:
            self._runner.load_ahead(piece)
        if inputs.upcoming:
            self._runner.load_ahead(inputs.upcoming, steps=1)
        return inputs.pieces

    def _report(self, request: Pass, outcome: Outcome) -> Done:
        """Return the pass's report, with all but its dense gradient."""
        runner = self._runner
        done = Done(request.round, request.number, runner.timing)
        done.outputs = runner.packed(outcome.outputs)
        if runner.replica.layout.tables:
            done.rows = packed_gradients(runner.replica.layout, outcome.gradients, outcome.factor)
        if not runner.gradient:
            done.gradient = outcome.counted.tobytes()
        return done


class StreamingWorker(BalancedWorker):
    """The same for a large model, whose weights come in a stream and whose sum is gathered."""

    def __init__(self, master: Connection, runner: Runner) -> None:
        super().__init__(master, runner)
        replica = runner.replica
        self._on_cpu = replica.device.type == "cpu"
        allocate = shareable if runner.assignment.shares and self._on_cpu else replica.host_bytes
        kept_sum = replica.new_sum(self._slot, allocate(self._slot.nbytes))
        self._relay = master.transfers = Relay(master, kept_sum)
        self._early_start = EarlyStart(master, runner, self._relay)
        self._accumulations = Accumulations()
        self._borrowed = Borrowed()

    def begin_step(self) -> bool:
        """Raises `Unshareable` if the weights lie in device memory that is out of reach."""
        replica = self._runner.replica
        address = "" if self._on_cpu else self._runner.step.shared
        source = self._borrowed.bytes_of(MASTER, address) if address else replica.raw
        if source is not replica.source:
            replica.read_weights_from(source)
        return self._early_start.begin_step()

    def compute(self, request: Pass) -> bool:
        master = self._master
        relay = self._relay
        # One pass may wait for the master's word while the next is computed, and no more.
        if len(relay.unjudged) > 1:
            master.wait(lambda: len(relay.unjudged) < 2)
        if master.dropped:
            return False
        finished = None
        if self._runner.step.transfer:
            finished = FinishedGradients(self._runner.replica.layout, self._accumulations)
            relay.running[request.number] = finished
        try:
            work = Work(self._pieces(request), None, self._early_start.guard(), finished)
            outcome = self._runner.compute(work, request.usual_size)
        except BaseException:
            relay.running.pop(request.number, None)  # It holds the pass's gradients.
            raise
        done = self._report(request, outcome)
        done.revised = bool(finished and finished.revised)
        done.first_uses = self._early_start.pass_ended()
        if self._runner.gradient and not master.dropped:
            relay.unjudged[request.number] = outcome
        master.send(done)
        return True
