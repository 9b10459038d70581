"""Rank 0's side of a session. A step is tried, over the workers that answer, until it ends."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from bcgc_mpi.errors import TrainingError
from bcgc_mpi.files import log
from bcgc_mpi.gradients.contents import Contents
from bcgc_mpi.gradients.devices import hardware
from bcgc_mpi.gradients.objective import Call, uses_batch_statistics
from bcgc_mpi.gradients.threads import chosen_threads, threads_restored
from bcgc_mpi.options import Options
from bcgc_mpi.planning.planner import check_route
from bcgc_mpi.runtime.master.balanced import BalancedSteps
from bcgc_mpi.runtime.master.coded import CodedSteps
from bcgc_mpi.runtime.master.cores import Cores
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.inbox import Inbox
from bcgc_mpi.runtime.master.injection import Injection
from bcgc_mpi.runtime.master.links import Links
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.master.observer import Checks, Observer
from bcgc_mpi.runtime.master.plans import Plans, given_stragglers
from bcgc_mpi.runtime.master.saturation import Saturation
from bcgc_mpi.runtime.master.setups import Setups
from bcgc_mpi.runtime.master.steps import Round, Steps
from bcgc_mpi.runtime.master.workloads import Workloads
from bcgc_mpi.runtime.transport import environment
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.notes import Kind
from bcgc_mpi.runtime.transport.pacing import LONGEST_NAP, Pacing


class Coordinator:
    #: Chosen once the workers have greeted.
    _steps: Steps
    _saturation: Saturation

    checks: Checks

    def __init__(
        self,
        channel: Channel,
        model: SharedModel,
        options: Options,
        contents: Callable[[], Contents],
        loaders: int,
    ) -> None:
        """`contents` describe the data set, if the workers' copies are to be compared with it."""
        self._channel, self.model, self._options = channel, model, options
        self.observer = Observer()
        #: The number of the latest step, and how many have ended since `connect`.
        self.step = self._ended = 0
        workers, stragglers = channel.world.size - 1, given_stragglers(options)
        self.injection = Injection(options, stragglers, workers)
        self.plans = Plans(options, stragglers, workers, self.model.layout.size)
        check_route(options.route, self.plans.current)
        self.work = Workloads(workers, warming_up=lambda: not self._ended)
        self.inbox = Inbox(
            channel,
            options.worker_timeout,
            {"model": model.signature, "samples": model.data.ring.size, "contents": contents},
            lambda event: self.observer.event({"step": self.step} | event),
        )
        self._cores, self._pacing = Cores(self.inbox.peers, environment.machine()), Pacing()
        self.setups = Setups(channel, self.inbox.peers, self._cores, model, options, loaders)
        #: Lost during this step. One that answers and then stalls again must not hold it for ever.
        self._benched: set[int] = set()
        self._warned_in = self._trials = 0

    @contextlib.contextmanager
    def assembled(self) -> Iterator[None]:
        self.inbox.assemble()
        self.setups.greeted(self.plans.current)
        self.plans.hold_at_most(self.setups.share_that_fits())
        self._pacing.crowding = max(self._cores.crowding, 1)
        sharing = (self._cores.beside_master, environment.core_count())
        self._saturation = Saturation(self._options, *sharing, environment.busy_seconds)
        common = (self._channel, self.inbox, self.setups, self._pacing, self.work)
        if self.setups.balanced:
            links = Links(self._channel, self.inbox, self._pacing, self._options.route)
            self._steps = BalancedSteps(
                links, uses_batch_statistics(self.model.layout.model), *common
            )
        else:
            self._steps = CodedSteps(*common)
        with threads_restored(), contextlib.closing(self.plans):
            share = self._cores.threads(None)
            torch.set_num_threads(min(chosen_threads() or share, share))
            yield

    def backward(
        self, positions: np.ndarray | None, call: Call, upcoming: np.ndarray | None
    ) -> dict[str, float]:
        """One step over these places in the data, or over all. Returns the loss and the metrics."""
        started, whole = time.monotonic(), positions is None
        positions = np.arange(self.model.data.ring.size) if positions is None else positions
        self.step += 1
        self._benched.clear()
        self.checks.before(positions, call)
        while True:
            self._revise(positions, call)
            round = self._begin(positions, whole, call, upcoming)
            if self._attempt(round) and self.checks.after(round, self._contributors()):
                break
        seconds, batch = time.monotonic() - started, len(positions)
        if (counted := self.model.total.samples) != batch:
            raise TrainingError(
                f"Step {self.step} summed {counted} samples of {batch}, so its gradient is not "
                "used. Report this as a fault of bcgc-mpi."
            )
        loss, metrics = self.model.total.loss, self.model.total.metrics
        record: dict[str, Any] = {"step": self.step, "loss": loss}
        record |= {"metrics": metrics} if metrics else {}
        if self._options.verify:
            record |= self.checks.verify(round, self._steps.passes(), self._contributors())
        started = time.monotonic()
        self.model.total.apply()
        self._ended += 1
        self._pacing.step_took(round.decoded_at)
        self.plans.step_ended(self.work.paces, batch)
        record["seconds"] = seconds + time.monotonic() - started
        self._record(record, round)
        return {"loss": loss} | metrics

    def machines(self) -> dict[int, dict[str, Any]]:
        """By rank, what each computes on."""
        own = environment.machine() | {"kernels": hardware(torch.device("cpu"))}
        hellos = {0: own} | {rank: peer.hello for rank, peer in sorted(self.inbox.peers.items())}
        threads = {0: torch.get_num_threads()} | self.setups.threads
        return {
            rank: {name: hello[name] for name in ("host", "cpu", "core_count", "kernels")}
            | {"threads": threads.get(rank)}
            for rank, hello in hellos.items()
        }

    def _record(self, record: dict[str, Any], round: Round) -> None:
        share = len(round.positions) / len(round.ranks)
        times, delays = self.work.take_times(share), np.array(list(round.delays.values()))
        predicted = self.injection.predicted(round.plan, delays, self.work.cpu_per_sample * share)
        if self.observer.active:
            record["worker_seconds"] = {rank: float(f"{own:.4g}") for rank, own in times.items()}
            record |= {} if predicted is None else {"predicted_seconds": predicted}
            self.observer.step(record, self._steps)
        # A balanced step's prediction is a limit, which it need not meet.
        expected = None if round.plan.on_demand else predicted
        if notice := self._saturation.step_took(round.decoded_at, expected):
            log.warning("%s", notice)
            self.observer.event({"step": self.step, "event": "saturated", "text": notice})

    def _attempt(self, round: Round) -> bool:
        steps = self._steps
        steps.begin(round)
        try:
            while True:
                self.inbox.listen()
                if steps.advance():
                    self.inbox.liveness.suspect_the_busy()
                    return True
                if self.inbox.revisions or self._hopeless(round):
                    return False
                self.observer.waiting()
                steps.nap()
        finally:
            round.weights.held = False
            steps.end()

    def _begin(
        self, positions: np.ndarray, whole: bool, call: Call, upcoming: np.ndarray | None
    ) -> Round:
        ranks = self._answering()
        plan = self.plans.plan(len(ranks), self.model.layout.size)
        if self.setups.update(plan, ranks):
            log.info("Step %d: the plan is %s.", self.step, plan)
            self.observer.planned(self.step, plan, ranks)
        self.model.total.clear()
        self._channel.rounds += 1
        return Round(
            number=self._channel.rounds,
            step=self.step,
            plan=plan,
            ranks=ranks,
            positions=positions,
            whole=whole,
            weights=self.model.pack_weights()[0],
            call=call,
            upcoming=upcoming,
            delays=dict(zip(ranks, self.injection.delays(self.step, ranks).tolist(), strict=True)),
            total=self.model.total,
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
        heard = max(peer.heard for peer in self.inbox.peers.values())
        if self._warned_in != round.number and time.monotonic() - heard > liveness.timeout / 2:
            self._warned_in = round.number
            log.warning("Step %d: no worker has finished in %.3g s.", self.step, round.elapsed)
        back = set(liveness.answering()) - set(round.ranks)
        self._benched -= back  # Workers that have returned may finish where these do not.
        return bool(back)

    def _revise(self, positions: np.ndarray, call: Call) -> None:
        """Make room for what the workers' passes have written or returned unforeseen."""
        reports, self.inbox.revisions = self.inbox.revisions, []
        current = [news for version, news in reports if version == self.setups.version]
        if written := [name for news in current for name in news["written"]]:
            self.checks.revise(positions, call, written)
        if current:  # A new layout also tells the later reports from these.
            self.model.revise({}, [name for news in current for name in news["metrics"]])
        if reports:
            self.model.resend([name for _, news in reports for name in news["written"]])

    def _contributors(self) -> list[Peer]:
        """Those with no pass under way, if there are any."""
        peers = [self.inbox.peers[rank] for rank in self._steps.contributors()]
        return [peer for peer in peers if not peer.owed] or [p for p in peers if not p.lost]

    def ask_for_trial(self, peer: Peer, positions: np.ndarray, seed: int) -> int:
        """Have a worker try a pass with the latest step's weights. Returns the trial's number."""
        self._trials += 1
        head = (Kind.TRIAL, self._channel.rounds, peer.version, self._trials)
        self._channel.tell(peer.rank, *head, [seed], [positions.tobytes()])
        peer.owed += 1
        return self._trials

    def await_trial(self, number: int, patience: float) -> np.ndarray | None:
        deadline = time.monotonic() + patience
        self.inbox.listen()
        while number not in self.inbox.checked and time.monotonic() < deadline:
            self._channel.nap(self._pacing.poll)
            self.inbox.listen()
        return self.inbox.checked.pop(number, None)
