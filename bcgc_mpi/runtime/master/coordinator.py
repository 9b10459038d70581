"""Rank 0's side of a session. A step is tried, over the workers that answer, until it ends."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend.threads import chosen_threads, rest_threads, threads_restored
from bcgc_mpi.errors import TrainingError
from bcgc_mpi.files import Notices, log
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.rows import sparse_tables
from bcgc_mpi.options import LoopOptions, Options
from bcgc_mpi.planning.plan import Plan, codes_of
from bcgc_mpi.planning.planner import check_route
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.master.balanced.links import Links
from bcgc_mpi.runtime.master.balanced.step import BalancedSteps
from bcgc_mpi.runtime.master.coded.step import CodedSteps
from bcgc_mpi.runtime.master.holdings import Holdings
from bcgc_mpi.runtime.master.inbox import Inbox
from bcgc_mpi.runtime.master.injection import Injection
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.master.pass_sizes import PassSizes
from bcgc_mpi.runtime.master.peers import Expected
from bcgc_mpi.runtime.master.placement import Placement
from bcgc_mpi.runtime.master.plans import Plans, given_stragglers
from bcgc_mpi.runtime.master.saturation import Saturation
from bcgc_mpi.runtime.master.setups import Setups
from bcgc_mpi.runtime.master.steps import Round, Steps
from bcgc_mpi.runtime.master.workloads import Workloads
from bcgc_mpi.runtime.transport import environment
from bcgc_mpi.runtime.transport.pacing import LONGEST_NAP, Pacing
from bcgc_mpi.samples.contents import Contents


class Coordinator:
    """Gets one batch's gradient from the workers, whatever happens to them.

    For each batch, call `accept`, then `run`, then `finish`. `run` makes *rounds*: attempts over
    the workers that answer. A round is given up if more workers are lost than it can do without.
    The messages of a round are the business of `CodedSteps` or `BalancedSteps`.
    """

    #: Chosen once the workers have greeted.
    steps: Steps
    _evaluation: Steps
    #: The one of those two that has run last.
    latest: Steps
    _saturation: Saturation

    def __init__(
        self,
        job: Job,
        model: SharedModel,
        options: Options,
        loop: LoopOptions,
        contents: dict[str, Contents],
    ) -> None:
        """`contents` describe the data sets that the workers' copies are to be compared with."""
        self._job = job
        self.clock = job.clock
        self.model = model
        self.options = options
        #: The number of the latest step.
        self.step = 0
        workers = len(job.workers)
        stragglers = given_stragglers(options, workers)
        self.injection = Injection(options, stragglers, workers)
        self.plans = Plans(
            options, stragglers, workers, lambda: model.layout.layers(), job.transport.executor()
        )
        check_route(options.route, self.plans.current)
        samples = {name: data.ring.size for name, data in model.data.items()}
        expected = Expected(model.signature, samples, contents)
        #: The user's options for the loop, with the cut that the plan declares.
        self.loop = loop = loop.under_plan(fixed=not self.plans.current.on_demand)
        self._machine = job.transport.machine()
        self.inbox = Inbox(job, options.worker_timeout, expected, model.mirror)
        self.placement = Placement(self.inbox.peers, self._machine, options.device)
        self.holdings = Holdings(model.data, options.seed, loop.num_workers, loop.placed)
        self.setups = Setups(self.inbox, model, self.holdings, self.placement, options, loop)
        self.sizes = PassSizes(options.micro_batch, workers)
        self.work = Workloads(workers)
        self._pacing = Pacing()
        self._planned: tuple[Plan, tuple[int, ...]] | None = None
        #: Lost during this step. One that answers and then stalls again must not hold it for ever.
        self._excluded: set[int] = set()
        self._warned_in = 0
        self._rounds_unlike = False
        self._bytes_before = (0, 0)
        self._notices = Notices()

    @contextlib.contextmanager
    def assembled(self) -> Iterator[None]:
        """Wait for the workers, and settle what holds for the whole session."""
        options, placement = self.options, self.placement
        self.inbox.assemble()
        self.holdings.serve(list(self.inbox.peers.values()))
        for peer in self.inbox.peers.values():
            placement.device(peer)  # Refuses a device that it does not have.
        self.plans.hold_at_most(self.holdings.share_that_fits())
        self._pacing.crowding = max(placement.crowding, 1)
        self._saturation = Saturation(
            options,
            workers=placement.beside_master,
            cores=self._machine.core_count,
            busy_seconds=self._job.transport.busy_seconds,
            clock=self.clock.now,
        )
        parts = (
            self.inbox,
            self.model,
            self.setups,
            self.holdings,
            self.sizes,
            self._pacing,
            self.work,
        )
        links, plan = Links(self.inbox, placement, self._pacing, options.route), self.plans.current
        # An uncoded plan is a balanced one with nothing to balance, and can use its relay.
        relays = options.route == "relay" or (options.route == "auto" and options.inject != "paper")
        uncoded = plan.scheme == "uncoded" and plan.levels == [0] and not plan.matrices
        if plan.on_demand or (uncoded and relays and links.streams(self.model.layout)):
            self.steps = BalancedSteps(*parts, links, options.inject)
            self.model.by_rows = sparse_tables(self.model.objective.whole)
        else:
            self.steps = CodedSteps(*parts)
        self._evaluation = BalancedSteps(*parts[:5], Pacing(), self.work, links, "off")
        self._evaluation.pacing.crowding = self._pacing.crowding
        with self._job.transport.in_session(), threads_restored(), contextlib.closing(self.plans):
            # While rank 0 runs the optimizer, the workers beside it leave their cores idle.
            chosen = chosen_threads(by_variable=environment.SHARED_THREADS not in os.environ)
            cores = placement.share_of_cores(None)
            torch.set_num_threads(min(chosen or cores, cores))
            yield

    def accept(self, batch: Batch) -> Batch:
        """Begin on a batch. It comes back with its samples, if they must travel."""
        self._excluded.clear()
        self._bytes_before = self._job.channel.bytes_sent, self._job.channel.bytes_received
        self.latest = self.steps if batch.call.gradient else self._evaluation
        return self.holdings.carrying(batch)

    def run(self, batch: Batch, reported: bool, busy: Callable[[], bool]) -> Iterator[None]:
        """Try until the model's `total` has the gradient, or the inbox has something `written`.

        It yields before each nap, so that the caller can attend to other things. In place of a
        nap it calls `busy`, for as long as that finds work. If `reported`, each pass has an output.
        """
        steps = self.latest
        done = False
        self.inbox.written = []
        while not (done or self.inbox.written):
            while not (ranks := self._answering()):
                yield
                self._job.channel.nap(LONGEST_NAP)
            round = self._new_round(batch, ranks, reported)
            steps.begin(round)
            try:
                self.inbox.running = True
                while not (done := self._advance()) and not self._hopeless(round):
                    yield
                    if not busy():
                        steps.nap()
            finally:
                round.weights.held = self.inbox.running = False
                steps.end()

    def _advance(self) -> bool:
        self.inbox.listen()
        if done := self.latest.advance():
            self.inbox.liveness.suspect_the_busy()
        return done

    def finish(self) -> dict[str, Any]:
        """End a batch whose round has counted. Returns what `steps.jsonl` keeps of that."""
        total, round = self.model.total, self.latest.round
        size = round.batch.cuts.size
        if total.samples != size and not (round.plan.approximate and round.batch.call.gradient):
            raise TrainingError(
                f"Step {self.step} summed {total.samples} samples of {size}, so its gradient is "
                "not used. Report this as a fault of bcgc-mpi."
            )
        self.latest.pacing.step_took(round.decoded_at)
        if not round.batch.call.gradient:
            return {}
        record: dict[str, Any] = self.latest.figures() | self._traffic()
        self.work.warming_up = False
        self.plans.step_ended(self.work.paces, size)
        share, delays = size / len(round.ranks), np.array(list(round.delays.values()))
        record["worker_seconds"] = self.work.take_times(share)
        predicted = self.injection.predicted(round.plan, delays, self.work.cpu_per_sample * share)
        # A balanced step's prediction is a limit, which it need not meet.
        expected = None if round.plan.on_demand else predicted
        if notice := self._saturation.step_took(round.decoded_at, expected):
            log.warning("%s", notice)
            self.inbox.events.append({"event": "saturated", "text": notice})
        return record | ({} if predicted is None else {"predicted_seconds": predicted})

    def _traffic(self) -> dict[str, int]:
        """Return the bytes of rank 0's messages since `accept`."""
        channel = self._job.channel
        sent, received = self._bytes_before
        return {
            "bytes_sent": channel.bytes_sent - sent,
            "bytes_received": channel.bytes_received - received,
        }

    def _new_round(self, batch: Batch, ranks: tuple[int, ...], reported: bool) -> Round:
        plan = self.plans.plan(len(ranks), self.model.layout.size)
        if (plan, ranks) != self._planned:
            self._planned, peers = (plan, ranks), [self.inbox.peers[rank] for rank in ranks]
            self.holdings.serve(peers)
            self.holdings.follow(plan, ranks)
            amplified = any(code.amplifies for code in codes_of(plan))
            self._rounds_unlike = self.placement.choose_threads(peers, amplified)
            log.info("Step %d: the plan is %s.", self.step, plan)
            if plan.approximate:
                self._notices.warn(
                    f"This run is approximate: the code {plan.code} decodes an estimate of the "
                    "gradient, and of the loss. Each step records its decoding_residual."
                )
            self.inbox.events.append({"event": "plan", "plan": plan.to_dict(), "ranks": ranks})
        self.steps.prepare(plan, ranks)
        batch = self.holdings.carrying(batch)  # A worker that has just joined may lack the data.
        self.model.total.clear()
        self._job.rounds += 1
        delays = dict(zip(ranks, self.injection.delays(self.step, ranks).tolist(), strict=True))
        delays = delays if batch.call.gradient else dict.fromkeys(ranks, 0.0)
        weights = self.model.pack_weights()
        rest_threads()
        return Round(
            number=self._job.rounds,
            step=self.step,
            plan=plan,
            ranks=ranks,
            batch=batch,
            weights=weights,
            weights_version=self.model.weights_version,
            delays=delays,
            reported=reported,
            rounds_unlike=self._rounds_unlike,
            pacing=self.latest.pacing,
            clock=self.clock,
            started=self.clock.now(),
        )

    def _answering(self) -> tuple[int, ...]:
        """The workers to plan for."""
        self.inbox.listen()
        self.inbox.lose_silent(set())
        ranks = self.inbox.liveness.answering()
        if self.model.pinned:  # Rank 0 no longer has that state for a worker that lacks it.
            prepared = self.model.mirror.is_prepared
            ranks = tuple(rank for rank in ranks if prepared(self.inbox.peers[rank].holding))
        return tuple(rank for rank in ranks if rank not in self._excluded) or ranks

    def _hopeless(self, round: Round) -> bool:
        """Whether to begin again: more workers are lost than the round can do without."""
        liveness = self.inbox.liveness
        if self.inbox.written:
            return True
        if round.someone_finished:
            liveness.suspect_the_busy()
        if self.inbox.lose_silent(self.latest.sending()):
            self._excluded |= (lost := {r for r in round.ranks if self.inbox.peers[r].lost})
            round.abandoned |= not self.latest.survives(lost)
        if round.abandoned or round.someone_finished or round.elapsed < liveness.timeout:
            return round.abandoned
        heard = max(peer.heard for peer in self.inbox.peers.values())
        if self._warned_in != round.number and self.clock.now() - heard > liveness.timeout / 2:
            self._warned_in = round.number
            log.warning("Step %d: no worker has finished in %.3g s.", self.step, round.elapsed)
        back = set(liveness.answering()) - set(round.ranks)
        self._excluded -= back  # Workers that have returned may finish where these do not.
        return bool(back)

    def draws_as_rank_0(self) -> bool:
        """Return whether the latest round's workers draw and round just as rank 0 would."""
        device = self.model.objective.device
        peers = (self.inbox.peers[rank] for rank in self.latest.contributors())
        return not self.work.compiled and all(self.placement.is_like(one, device) for one in peers)
