"""A worker's loop: it takes the master's requests in turn, and answers each."""

from __future__ import annotations

import math
import pickle
import traceback
from typing import assert_never

from bcgc_mpi.backend.devices import is_out_of_memory
from bcgc_mpi.errors import InputError
from bcgc_mpi.runtime import protocol
from bcgc_mpi.runtime.worker.balanced import BalancedWorker
from bcgc_mpi.runtime.worker.coded import CodedWorker
from bcgc_mpi.runtime.worker.connection import Connection, Dropped
from bcgc_mpi.runtime.worker.passes import Passes, TooLarge
from bcgc_mpi.state.watch import Written


class Worker:
    """Carries out the master's requests one after another, until the session ends.

    Each request gets exactly one answer, also if it has failed or its step was dropped.
    """

    #: Evaluation is balanced under a coded plan too.
    _balanced: BalancedWorker
    _coded: CodedWorker | None

    def __init__(self, master: Connection, passes: Passes) -> None:
        self._master = master
        self._passes = passes
        #: The model has the latest step's state.
        self._loaded = False

    def serve(self) -> None:
        master = self._master
        passes = self._passes
        for request in master.requests():
            arrived = master.clock.now()
            finished = False
            passes.timing = protocol.Timing()
            passes.slots = passes.slots[:0]
            try:
                finished = self._do(request, arrived)
            except Dropped:
                pass
            except Exception as error:
                master.send(self._report(request.round, error))
            if isinstance(request, protocol.Pass):
                if not finished:
                    master.send(protocol.Done(request.round, request.number))
            elif isinstance(request, protocol.Step) and request.is_fed:
                pass  # The connection answers when the weights have come, even during a pass.
            elif protocol.is_request(request):
                master.ready(finished, master.clock.now() - arrived, passes.timing)
            del request  # A setup's data may be large.

    def _do(self, request: protocol.Request, arrived: float) -> bool:
        """True for a step or a pass that has been carried out."""
        match request:
            case protocol.Setup():
                self._passes.set_up(pickle.loads(request.assignment), bytes(request.changes))
                coded = not self._passes.assignment.task.balanced
                self._balanced = BalancedWorker(self._master, self._passes)
                self._coded = CodedWorker(self._master, self._passes) if coded else None
            case protocol.Step():
                return self._step(request, arrived)
            case protocol.Pass():
                return self._loaded and self._balanced.compute(request)
            case protocol.Drop():
                pass
            case _:
                assert_never(request)
        return False

    def _step(self, step: protocol.Step, arrived: float) -> bool:
        master = self._master
        passes = self._passes
        self._loaded = False
        master.answer_due = step.coded
        coded = self._coded if step.coded else None
        inputs = passes.begin(step)
        if step.delay == math.inf:
            master.play_dead()
        elif passes.load():
            self._loaded = True
            if coded:
                coded.step(inputs.cuts, inputs.carried, arrived)
        return self._loaded and not master.dropped

    def _report(self, round: int, error: Exception) -> protocol.ToMaster:
        if isinstance(error, Written):
            self._loaded = False
            return protocol.Wrote(round, pickle.dumps(error))
        if isinstance(error, TooLarge):
            return protocol.OutOfMemory(round, error.args[0])
        ours = isinstance(error, InputError)
        text = str(error) if ours else traceback.format_exc().rstrip()
        return protocol.Failed(
            round=round,
            bad_input=ours,
            out_of_memory=is_out_of_memory(error),
            text=text,
            slots=self._passes.slots.tobytes(),
        )
