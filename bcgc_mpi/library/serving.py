"""A worker's session: it greets the master, and hands each request to its half."""

from __future__ import annotations

import contextlib
import math
import pickle
import traceback
from collections.abc import Callable
from typing import Any, assert_never

import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.backend.devices import is_out_of_memory, threads_restored
from bcgc_mpi.backend.lending import Unshareable
from bcgc_mpi.backend.randomness import borrowed
from bcgc_mpi.balanced.worker import BalancedWorker, StreamingWorker
from bcgc_mpi.cluster import protocol
from bcgc_mpi.cluster.host import shared_files
from bcgc_mpi.cluster.host.threads import chosen_threads
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.cluster.payloads import Greeting
from bcgc_mpi.cluster.protocol import MASTER, Hello, Left
from bcgc_mpi.cluster.transport.interface import Transport
from bcgc_mpi.cluster.worker.connection import Connection, Dropped
from bcgc_mpi.cluster.worker.runner import Runner, TooLarge
from bcgc_mpi.coded.worker import CodedWorker
from bcgc_mpi.errors import InputError, TrainingError, in_brief
from bcgc_mpi.passes.compiling import has_compiled
from bcgc_mpi.passes.layout import signature
from bcgc_mpi.passes.objective import Objective, without_gradient_hooks
from bcgc_mpi.passes.samples.contents import described
from bcgc_mpi.passes.samples.datasets import WholeData
from bcgc_mpi.state.copy import Copy
from bcgc_mpi.state.watch import Written
from bcgc_mpi.version import __version__


def serve(job: Job, build: Callable[[], Objective], datasets: dict[str, Any]) -> None:
    """Work for the master until it leaves the session. `datasets` are by name."""
    transport = job.transport
    greeting = Greeting(job.host.machine(), __version__)
    digests = b""
    broken = False
    try:
        objective = build()
        data = {name: WholeData(dataset) for name, dataset in datasets.items()}
        _describe(greeting, transport, objective, data)
        state = Copy(objective.reach(data))
        digests = state.digests
    except InputError as error:  # The master says it, once.
        greeting.error = str(error)
    with contextlib.closing(Connection(job)) as master:
        job.serving = True
        try:
            master.send(Hello(job.sessions, greeting.to_json(), digests))
            if greeting.error:
                master.wait(lambda: False, droppable=False)
            else:
                _work(master, objective, data, state)
        except RuntimeError as error:
            if not (broken := devices.is_device_fault(error)):
                raise
            master.transfers = None  # They would use the device.
            master.send(protocol.BrokeDown(in_brief(error)))
            master.wait(lambda: False, droppable=False)
        finally:
            job.serving = False
    if master.refusal and broken:
        raise TrainingError(f"This guest's device has failed ({master.refusal}). Use another.")
    if master.refusal:
        raise InputError(master.refusal)
    if master.closing or job.leaving:
        raise SystemExit(0)
    if broken:  # The rest of its script would fail, and so end the job.
        job.sit_out()
    master.send(Left(job.sessions, job=False))


def _describe(
    greeting: Greeting, transport: Transport, objective: Objective, data: dict[str, WholeData]
) -> None:
    if transport.is_near(MASTER):
        greeting.memory_token = shared_files.address(shared_files.token())
    greeting.model = signature(objective.network)
    greeting.samples = {name: dataset.ring.size for name, dataset in data.items()}
    greeting.contents = described(data, objective.frozen)
    greeting.threads = chosen_threads(torch.get_num_threads())
    greeting.threaded = transport.threads_allowed
    greeting.compiled = has_compiled()
    greeting.accelerators = devices.accelerators()
    greeting.device = str(objective.device)
    greeting.kernels = devices.hardware(torch.device("cpu"))


def _work(
    master: Connection, objective: Objective, data: dict[str, WholeData], state: Copy
) -> None:
    objective.watched_by(state.watch.tape)
    with (
        master.host.in_session(),
        threads_restored(),
        borrowed(),
        without_gradient_hooks(objective.network),
        contextlib.closing(state),
        contextlib.closing(Runner(master, objective, data, state)) as runner,
    ):
        Worker(master, runner).serve()


class Worker:
    """Carries out the master's requests one after another, until the session ends.

    Each request gets exactly one answer, also if it has failed or its step was dropped.
    """

    #: Evaluation is balanced under a coded plan too.
    _balanced: BalancedWorker
    _coded: CodedWorker | None

    def __init__(self, master: Connection, runner: Runner) -> None:
        self._master = master
        self._runner = runner
        #: The model has the latest step's state.
        self._loaded = False

    def serve(self) -> None:
        master = self._master
        runner = self._runner
        for request in master.requests():
            arrived = master.clock.now()
            finished = False
            runner.timing = protocol.Timing()
            runner.slots = runner.slots[:0]
            try:
                finished = self._do(request, arrived)
            except Dropped:
                pass
            except Exception as error:
                if devices.is_device_fault(error):
                    raise
                master.send(self._report(request.round, error))
            if isinstance(request, protocol.Pass):
                if not finished:
                    master.send(protocol.Done(request.round, request.number))
            elif isinstance(request, protocol.Step) and request.chunk:
                pass  # The relay answers when the weights have come, even during a pass.
            elif request.answered:
                master.ready(finished, master.clock.now() - arrived, runner.timing)
            del request  # A setup's data may be large.

    def _do(self, request: protocol.Request, arrived: float) -> bool:
        """Return True for a step or a pass that has been carried out."""
        match request:
            case protocol.Setup():
                self._set_up(request)
            case protocol.Step():
                return self._step(request, arrived)
            case protocol.Pass():
                return self._loaded and self._balanced.compute(request)
            case protocol.Drop():
                pass
            case _:
                assert_never(request)
        return False

    def _set_up(self, setup: protocol.Setup) -> None:
        master = self._master
        runner = self._runner
        runner.set_up(pickle.loads(setup.assignment), bytes(setup.changes))
        master.transfers = None
        kind = StreamingWorker if runner.assignment.streamed else BalancedWorker
        self._balanced = kind(master, runner)
        self._coded = CodedWorker(master, runner) if runner.assignment.task else None

    def _step(self, step: protocol.Step, arrived: float) -> bool:
        master = self._master
        self._loaded = False
        master.answer_due = step.coded
        inputs = self._runner.begin(step)
        if step.delay == math.inf:
            master.play_dead()
            return False
        if step.coded and self._coded:
            self._coded.step(inputs.cuts, inputs.carried, arrived)
            return not master.dropped
        self._loaded = self._balanced.begin_step()
        return self._loaded

    def _report(self, round: int, error: Exception) -> protocol.ToMaster:
        if isinstance(error, Written):
            self._loaded = False
            return protocol.Wrote(round, pickle.dumps(error))
        if isinstance(error, Unshareable):
            return protocol.Unshared(round, str(error))
        if isinstance(error, TooLarge):
            return protocol.OutOfMemory(round, error.args[0])
        ours = isinstance(error, InputError)
        text = str(error) if ours else traceback.format_exc().rstrip()
        return protocol.Failed(
            round=round,
            bad_input=ours,
            out_of_memory=is_out_of_memory(error),
            text=text,
            slots=self._runner.slots.tobytes(),
        )
