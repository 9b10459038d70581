"""A worker: computes its blocks, sends each at once, and drops what is stale."""

from __future__ import annotations

import functools
import json
import math
import pickle
import time
import traceback
from typing import Any

import numpy as np
import torch

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.data import HeldData, WholeData
from bcgc_mpi.gradients.layout import signature
from bcgc_mpi.gradients.passes import Objective, Replica, Result, lone_samples_allowed
from bcgc_mpi.gradients.randomness import borrowed, reseed
from bcgc_mpi.gradients.task import Pass, schedule
from bcgc_mpi.runtime import environment
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.link import Link
from bcgc_mpi.runtime.messages import Brief, Order
from bcgc_mpi.runtime.wire import MASTER, Kind, Parcel, Pool, aligned
from bcgc_mpi.timing import Timing
from bcgc_mpi.version import __version__

# By samples each result is as large as the model, so only a few may be on their way.
_MOST_UNSENT = 3


def serve(job: Job, objective: Objective, dataset: Any) -> None:
    """Work for the master until it leaves the session."""
    wire, link, threads = job.wire, Link(job), torch.get_num_threads()
    hello = {"version": __version__, **environment.machine()}
    try:
        data = HeldData() if dataset is None else WholeData(dataset)
        hello |= {
            "model": signature(objective.model),
            "samples": None if dataset is None else len(dataset),
            "threads": threads,
            "gpus": torch.cuda.device_count(),
            "kernels": f"torch {torch.__version__}, {torch.backends.cpu.get_cpu_capability()}",
        }
    except InputError as error:  # The master says it, once.
        hello["error"] = str(error)
    environment.keep_heap()
    job.serving = True
    wire.tell(MASTER, Kind.HELLO, version=wire.sessions, payloads=[json.dumps(hello).encode()])
    try:
        if "error" in hello:
            link.wait(lambda: False, droppable=False)
        else:
            with (
                environment.scheduling_restored(),
                borrowed(),
                lone_samples_allowed(objective.model),
            ):
                Worker(link, objective, data).serve()
    finally:
        job.serving = False
        torch.set_num_threads(threads)
    if link.closing:
        raise SystemExit(0)
    wire.tell(MASTER, Kind.LEFT, version=wire.sessions)
    if wire.pending:  # A late order may still be written into the parameters' buffer.
        for parameter in objective.model.parameters():
            parameter.data = parameter.data.clone()


class Worker:
    _brief: Brief
    _replica: Replica

    def __init__(self, link: Link, objective: Objective, data: HeldData | WholeData) -> None:
        self._link, self._objective, self._data = link, objective, data
        self._timing = Timing()
        self._open: dict[int, tuple[Parcel, Result]] = {}
        self._scheduled: tuple[object, list[list[Pass]]] = (None, [])

    def serve(self) -> None:
        for note, payloads in self._link.duties():
            arrived, self._timing = time.monotonic(), Timing()
            try:
                if note.kind == Kind.BRIEF:
                    self._take_up(pickle.loads(payloads.pop().data))
                else:
                    self._step(Order(*note.values[: len(Order._fields)]), payloads[1], arrived)
            except Exception as error:
                ours = isinstance(error, InputError)
                text = str(error) if ours else traceback.format_exc().rstrip()
                self._link.tell(Kind.FAILED, ours, payload=text.encode(errors="replace"))
            while self._open:
                self._open.popitem()[1][0].held = False
            self._link.ready(self._timing._replace(elapsed=time.monotonic() - arrived))

    def _step(self, order: Order, batch: np.ndarray, arrived: float) -> None:
        link, task = self._link, self._brief.task
        link.poll, link.pulse = order.poll, order.pulse
        link.quiet_until = arrived + order.quiet
        if order.delay == math.inf:
            link.play_dead()
            return
        positions = self._unpack(batch)
        passes = self._schedule(positions, bool(order.uneven))
        for block in link.demanded() if task.on_demand else range(len(passes)):
            if not (self._has_room() or link.wait(self._has_room)):
                return
            for micro_batch in passes[block]:
                if link.dropped:
                    return
                self._compute(order, micro_batch, positions)
                link.listen()
            self._result(block)
            if self._brief.inject == "paper":
                self._hold_back(arrived, order.delay, task.blocks[block].work, len(positions))
            if link.dropped:
                return
            link.submit(block, self._open.pop(block)[0], self._timing)
        self._timing = self._timing._replace(finished=not link.dropped)

    def _compute(self, order: Order, micro_batch: Pass, positions: np.ndarray) -> None:
        rows = micro_batch.rows
        started, cpu = time.monotonic(), time.thread_time()
        with self._link.computing():
            into = [(self._result(block), weight) for block, weight in micro_batch.weights.items()]
            reseed(self._brief.seed, int(order.step), int(rows[0]))
            self._replica.run(self._data.take(positions[rows]), len(rows), into)
        cpu = time.thread_time() - cpu
        if self._brief.inject == "measured":
            self._link.sleep_through(started + order.delay * cpu)
        self._timing = self._timing.with_pass(len(rows), time.monotonic() - started, cpu)

    def _hold_back(self, arrived: float, pace: float, work: float, batch: int) -> None:
        """The paper's cost model. The timing is what a machine of that pace would measure."""
        due = arrived + pace * work
        self._link.idle_until(due)
        seconds = time.monotonic() - arrived
        subsets = min(seconds / pace, work)
        self._timing = Timing(samples=subsets * batch / self._brief.workers, seconds=seconds)

    def _result(self, block: int) -> Result:
        if block not in self._open:
            slot = self._slots[block]
            parcel = self._link.pool.take(slot.nbytes)
            self._open[block] = parcel, Result(slot, parcel.raw)
        return self._open[block][1]

    def _has_room(self) -> bool:
        by_samples = self._brief.task.split == "samples"
        return not by_samples or sum(map(self._link.pool.in_use, self._sizes)) < _MOST_UNSENT

    def _unpack(self, batch: np.ndarray) -> np.ndarray:
        """The batch's positions (none: all) come first, then a byte for each module's mode."""
        modes = len(batch) - len(self._replica.layout.modules)
        self._replica.load(batch[modes:].tolist())
        return batch[:modes].view(np.int64) if modes else self._everything

    @functools.cached_property
    def _everything(self) -> np.ndarray:
        return np.arange(self._brief.task.samples)

    def _schedule(self, positions: np.ndarray, uneven: bool) -> list[list[Pass]]:
        task = self._brief.task
        key = (uneven, positions.tobytes() if task.anchored else len(positions))
        if self._scheduled[0] != key:
            self._scheduled = key, schedule(task, positions, uneven)
        return self._scheduled[1]

    def _take_up(self, brief: Brief) -> None:
        torch.set_num_threads(brief.threads)
        if brief.core is not None:
            environment.keep_to([brief.core])
        if brief.give_way_to is not None:
            environment.give_way(brief.give_way_to)
        model = self._objective.model
        if brief.constants is not None:
            if brief.device:
                if brief.device.startswith("cuda"):
                    torch.cuda.set_device(brief.device)
                model.to(brief.device)
            for parameter, trained in zip(model.parameters(), brief.trainable, strict=True):
                parameter.requires_grad_(trained)
                parameter.grad = None
            self._replica = Replica(self._objective, aligned)
            self._link.state = self._replica.raw
            for own, value in zip(self._replica.layout.constants(), brief.constants, strict=True):
                own.data = value.to(own.device, copy=True)
        if brief.task.anchored:
            if not isinstance(self._data, HeldData):
                self._data = HeldData()
            self._data.update(brief.spans, brief.fresh)
        self._brief = brief.without_cargo()
        self._slots = self._replica.layout.slots(brief.task)
        self._sizes = {slot.nbytes for slot in self._slots}
        self._link.pool, self._scheduled = Pool(), (None, [])
