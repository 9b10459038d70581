"""Rank 0's side of a session. A step is tried, over the workers that answer, until it ends."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator

import numpy as np
import torch

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import log
from bcgc_mpi.gradients.data import WholeData
from bcgc_mpi.gradients.layout import Layout, signature
from bcgc_mpi.gradients.passes import Objective, uses_batch_statistics
from bcgc_mpi.gradients.reference import gradient_error
from bcgc_mpi.gradients.total import Total
from bcgc_mpi.options import Options
from bcgc_mpi.planning.planner import check_route
from bcgc_mpi.runtime.master.balanced import BalancedSteps
from bcgc_mpi.runtime.master.coded import CodedSteps
from bcgc_mpi.runtime.master.cores import Cores
from bcgc_mpi.runtime.master.inbox import Inbox
from bcgc_mpi.runtime.master.injection import Injection
from bcgc_mpi.runtime.master.links import Links
from bcgc_mpi.runtime.master.observer import Observer
from bcgc_mpi.runtime.master.plans import Plans, given_stragglers
from bcgc_mpi.runtime.master.setups import Setups
from bcgc_mpi.runtime.master.steps import Round, Steps
from bcgc_mpi.runtime.master.workloads import Workloads
from bcgc_mpi.runtime.transport import environment
from bcgc_mpi.runtime.transport.buffers import Buffer, Pool
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.pacing import LONGEST_NAP, Pacing


class Coordinator:
    #: Chosen once the workers have greeted.
    _steps: Steps

    def __init__(
        self, channel: Channel, objective: Objective, data: WholeData, options: Options
    ) -> None:
        self._channel, self._objective, self._options = channel, objective, options
        self._data, self._signature = data, signature(objective.model)
        self.observer = Observer()
        #: The number of the latest step, and how many this session has ended.
        self.step = self._ended = 0
        self._adopt(Layout(objective.model))
        workers, stragglers = channel.world.size - 1, given_stragglers(options)
        self.injection = Injection(options, stragglers, workers)
        self.plans = Plans(options, stragglers, workers, self._layout.size)
        check_route(options.route, self.plans.current)
        self.work = Workloads(workers, warming_up=lambda: not self._ended)
        self.inbox = Inbox(
            channel,
            options.worker_timeout,
            {"model": self._signature, "samples": data.ring.size},
            lambda event: self.observer.event({"step": self.step} | event),
        )
        self._cores, self._pacing = Cores(self.inbox.peers, environment.machine()), Pacing()
        self.setups = Setups(channel, self.inbox.peers, self._cores, data, options)
        #: Lost during this step. One that answers and then stalls again must not hold it for ever.
        self._benched: set[int] = set()
        self._warned_in = 0

    @contextlib.contextmanager
    def assembled(self) -> Iterator[None]:
        self.inbox.assemble()
        self.setups.greeted(self.plans.current, self._layout)
        self.plans.hold_at_most(self.setups.share_that_fits())
        self._pacing.crowding = max(self._cores.crowding, 1)
        common = (self._channel, self.inbox, self.setups, self._pacing, self.work)
        if self.setups.balanced:
            links = Links(self._channel, self.inbox, self._pacing, self._options.route)
            self._steps = BalancedSteps(links, uses_batch_statistics(self._layout.model), *common)
        else:
            self._steps = CodedSteps(*common)
        threads = torch.get_num_threads()
        torch.set_num_threads(self._cores.threads(None, threads))
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            self.plans.close()

    def backward(self, positions: np.ndarray | None) -> float:
        """One step over these places in the data, or over all."""
        started = time.monotonic()
        self.step += 1
        self._benched.clear()
        if self._layout.outdated():
            self._follow_model()
        while not self._attempt(round := self._begin(positions)):
            pass
        seconds, batch = time.monotonic() - started, len(round.positions)
        if (counted := self._total.samples) != batch:
            raise TrainingError(
                f"Step {self.step} summed {counted} samples of {batch}, so its gradient is not "
                "used. Report this as a fault of bcgc-mpi."
            )
        record = {"step": self.step, "loss": self._total.loss}
        if self._options.verify:
            record["gradient_error"] = self._verify(round.positions)
        started = time.monotonic()
        self._total.apply()
        self._ended += 1
        self._pacing.step_took(max(round.decoded.values()))
        self.plans.step_ended(self.work.paces, batch)
        record["seconds"] = seconds + time.monotonic() - started
        if self.observer.active:
            cpu = self.work.cpu_per_sample * batch / len(round.ranks)
            delays = np.array(list(round.delays.values()))
            predicted = self.injection.predicted(round.plan, delays, cpu)
            record |= {} if predicted is None else {"predicted_seconds": predicted}
            self.observer.step(record, self._steps)
        return self._total.loss

    def _attempt(self, round: Round) -> bool:
        steps = self._steps
        steps.begin(round)
        try:
            while True:
                self.inbox.listen()
                if steps.advance():
                    self.inbox.liveness.suspect_the_busy()
                    return True
                if self._hopeless(round):
                    return False
                self.observer.waiting()
                steps.nap()
        finally:
            round.weights.held = False
            steps.end()

    def _begin(self, positions: np.ndarray | None) -> Round:
        ranks = self._answering()
        plan = self.plans.plan(len(ranks), self._layout.size)
        if self.setups.update(plan, ranks, self._layout):
            log.info("Step %d: the plan is %s.", self.step, plan)
            self.observer.planned(self.step, plan, ranks)
        self._total.clear()
        self._channel.rounds += 1
        return Round(
            number=self._channel.rounds,
            step=self.step,
            plan=plan,
            ranks=ranks,
            positions=np.arange(self._data.ring.size) if positions is None else positions,
            whole=positions is None,
            weights=self._pack_weights(),
            modes=bytes(module.training for module in self._layout.modules),
            delays=dict(zip(ranks, self.injection.delays(self.step, ranks).tolist(), strict=True)),
            total=self._total,
        )

    def _answering(self) -> tuple[int, ...]:
        """The workers to plan for. If there is none, wait for one."""
        while True:
            self.inbox.listen()
            self.inbox.lose_silent(self._steps.sending)
            if ranks := self.inbox.liveness.answering():
                return tuple(rank for rank in ranks if rank not in self._benched) or ranks
            self._channel.nap(LONGEST_NAP)
            self.observer.waiting()

    def _pack_weights(self) -> Buffer:
        buffer = self._weights.take(self._layout.state_bytes)
        if buffer not in self._views:
            self._views[buffer] = self._layout.views(buffer.raw)
        with torch.no_grad():
            for view, tensor in zip(self._views[buffer], self._layout.state(), strict=True):
                view.copy_(tensor)
        return buffer

    def _hopeless(self, round: Round) -> bool:
        """Whether to begin again: more workers are lost than the round can do without."""
        liveness = self.inbox.liveness
        if round.someone_finished:
            liveness.suspect_the_busy()
        if self.inbox.lose_silent(self._steps.sending):
            self._benched |= (lost := {rank for rank in round.ranks if self.inbox.peers[rank].lost})
            round.abandoned |= not self._steps.survives(lost)
        if round.abandoned or round.someone_finished or round.elapsed < liveness.timeout:
            return round.abandoned
        if self._warned_in != round.number:
            self._warned_in = round.number
            log.warning("Step %d: no worker has finished in %.3g s.", self.step, round.elapsed)
        back = set(liveness.answering()) - set(round.ranks)
        self._benched -= back  # Workers that have returned may finish where these do not.
        return bool(back)

    def _adopt(self, layout: Layout) -> None:
        self._layout, self._total, self._weights = layout, Total(layout), Pool()
        self._views: dict[Buffer, list[torch.Tensor]] = {}

    def _follow_model(self) -> None:
        """Parameters were frozen or unfrozen."""
        if signature(self._objective.model) != self._signature:
            raise InputError(
                "The model's layers or types have changed since connect(). Leave the with block, "
                "change the model on every rank, and connect again."
            )
        self._adopt(Layout(self._objective.model))

    def _verify(self, positions: np.ndarray) -> float:
        error = gradient_error(
            self._total.gradient(),
            self._objective,
            self._layout,
            self.setups.take,
            positions,
            self._steps.passes(),
            (self._options.seed, self.step),
        )
        precision = max(torch.finfo(tensor.dtype).eps for tensor in self._layout.trained)
        if error > max(1e-3, 4 * precision):
            log.warning("Step %d: the gradient is %.2g from plain autograd's.", self.step, error)
        return error
