"""Puts rank 0's session together: the cluster, the halves of the steps, and the plan for those."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
import torch

from bcgc_mpi.backend.devices import threads_restored
from bcgc_mpi.balanced.links import Links
from bcgc_mpi.balanced.master import BalancedMaster
from bcgc_mpi.cluster.host.threads import chosen_threads
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.cluster.master.admission import Expected
from bcgc_mpi.cluster.master.holdings import Holdings
from bcgc_mpi.cluster.master.inbox import Inbox
from bcgc_mpi.cluster.master.member import Member
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.cluster.master.model import SharedModel
from bcgc_mpi.cluster.master.placement import Placement
from bcgc_mpi.cluster.master.rounds import MasterHalf, MasterSide, Round, Rounds
from bcgc_mpi.cluster.master.setups import Setups
from bcgc_mpi.cluster.master.speeds import cpu_per_sample, paces
from bcgc_mpi.coded.blocks import CodedBlock, Coding
from bcgc_mpi.coded.master import CodedMaster
from bcgc_mpi.library.injection import Injection
from bcgc_mpi.library.plans import Plans, given_stragglers, workers_to_expect
from bcgc_mpi.library.saturation import Saturation
from bcgc_mpi.notices import Notices, log
from bcgc_mpi.options import LoopOptions, Options
from bcgc_mpi.passes.rows import sparse_tables
from bcgc_mpi.passes.samples.contents import Contents
from bcgc_mpi.planning.evaluate import work_done
from bcgc_mpi.planning.plan import Plan, codes_of, spans_held
from bcgc_mpi.planning.planner import check_route


class Team:
    """The workers of one session, and all that is settled for them outside a step.

    `assembled` waits for them, and chooses the half that trains. From then on the plan follows the
    members: `Rounds` has `_prepare` called whenever they, or anything else that it rests on,
    change.
    """

    #: The half for steps with a gradient. Evaluation is always balanced.
    training: CodedMaster | BalancedMaster
    evaluation: BalancedMaster

    def __init__(
        self,
        job: Job,
        model: SharedModel,
        options: Options,
        loop: LoopOptions,
        contents: dict[str, Contents],
    ) -> None:
        """`contents` describe the data sets that the workers' copies are to be compared with."""
        self.model = model
        self.options = options
        self.members = members = Members(job.workers, options.worker_timeout, job.clock)
        samples = {name: data.ring.size for name, data in model.data.items()}
        expected = Expected(model.signature, samples, contents, options.device)
        inbox = Inbox(job, members, expected, model.mirror)
        count = workers_to_expect(options, members.seats) if job.takes_guests else members.seats
        stragglers = given_stragglers(options, count)
        self.plans = Plans(
            options, stragglers, count, lambda: model.layout.layers(), job.host.executor()
        )
        check_route(options.route, self.plans.current)
        #: The user's options for the loop, with the cut that the plan declares.
        self.loop = loop = loop.under_plan(fixed=not self.plans.current.on_demand)
        self._machine = job.host.machine()
        self.placement = Placement(members.present, self._machine, options.device)
        holdings = Holdings(model.data, options.seed, loop.num_workers, loop.placed)
        setups = Setups(members, inbox, model, holdings, self.placement, options, loop)
        self.side = MasterSide(job, members, inbox, model, holdings, setups)
        self.rounds = Rounds(self.side, self._prepare)
        self.plans.on_solved = self.rounds.plan_anew
        self.injection = Injection(options, stragglers, count) if options.injects else None
        self.rounds.delays = self._delays if self.injection else None
        #: Each is told of every training round that has counted.
        self.observers: list[Callable[[Round], None]] = []
        #: The plan of the latest round.
        self.plan = self.plans.current
        self._ranks: tuple[int, ...] = ()
        self._rounds_unlike = False
        self._notices = Notices()

    @contextlib.contextmanager
    def assembled(self) -> Iterator[None]:
        """Wait for the workers, and settle what holds for the whole session."""
        side = self.side
        side.inbox.assemble()
        self._serve(list(self.members.present.values()))
        self._choose_halves()
        if self.plans.measures:
            self.observers.append(self._measure_speeds)
        if self.placement.crowding > 1:
            self._watch_the_cores()
        with side.job.host.in_session(), threads_restored(), contextlib.closing(self.plans):
            # While rank 0 runs the optimizer, the workers beside it leave their cores idle.
            cores = self.placement.cores_of_master()
            torch.set_num_threads(min(chosen_threads(torch.get_num_threads()) or cores, cores))
            try:
                yield
            finally:  # These refer to the team, and a cycle would keep the model's buffers.
                self.observers.clear()
                del self.rounds, self.plans.on_solved

    def _serve(self, members: list[Member]) -> None:
        """See which data these workers lack. If that is shipped, it bounds the plan."""
        self.side.holdings.serve(members)
        self.plans.hold_at_most(self.side.holdings.share_that_fits())

    def _choose_halves(self) -> None:
        options = self.options
        plan = self.plans.current
        links = Links(self.side, self.placement, options.route)
        # An uncoded plan is a balanced one with nothing to balance, and can use its relay.
        relays = options.route == "relay" or (options.route == "auto" and options.inject != "paper")
        uncoded = plan.scheme == "uncoded" and plan.levels == [0] and not plan.matrices
        if plan.on_demand or (uncoded and relays and links.streams(self.model.layout)):
            self.training = BalancedMaster(self.side, links, options.inject)
            self.model.by_rows = sparse_tables(self.model.objective.network)
        else:
            self.training = CodedMaster(self.side)
        self.evaluation = BalancedMaster(self.side, links, "off")
        links.pacing = self.training.pacing
        for half in (self.training, self.evaluation):
            half.pacing.crowding = max(self.placement.crowding, 1)

    def _prepare(self, ranks: tuple[int, ...]) -> None:
        """Plan for these ranks, and have the halves follow that."""
        self._serve([self.members.everyone[rank] for rank in ranks])
        plan = self.plans.plan(len(ranks), self.model.layout.size)
        if (plan, ranks) != (self.plan, self._ranks):
            self._adopt(plan, ranks)
        micro_batch = self.options.micro_batch or plan.micro_batch
        for half in (self.training, self.evaluation):
            if isinstance(half, BalancedMaster):
                half.limits.chosen = micro_batch
                half.limits.chosen_to_evaluate = self.options.micro_batch
                half.limits.on_demand = plan.on_demand
        if isinstance(self.training, BalancedMaster):
            self.training.follow(ranks)
            return
        blocks = tuple(
            CodedBlock(block.size, block.redundancy, code, work)
            for block, code, work in zip(plan.blocks, codes_of(plan), work_done(plan), strict=True)
        )
        coding = Coding(blocks, plan.split, micro_batch, plan.approximate, self._rounds_unlike)
        self.training.follow(coding, ranks)

    def _adopt(self, plan: Plan, ranks: tuple[int, ...]) -> None:
        self.plan = plan
        self._ranks = ranks
        members = [self.members.everyone[rank] for rank in ranks]
        spans = {rank: spans_held(plan, worker) for worker, rank in enumerate(ranks)}
        self.side.holdings.follow(spans)
        amplified = any(code.amplifies for code in codes_of(plan))
        self._rounds_unlike = self.placement.choose_threads(members, amplified)
        log.info("The plan is %s.", plan)
        if plan.approximate:
            self._notices.warn(
                f"This run is approximate: the code {plan.code} decodes an estimate of the "
                "gradient, and of the loss. Each step records its decoding_residual."
            )
        self.members.news.append({"event": "plan", "plan": plan.to_dict(), "ranks": ranks})

    def _delays(self, step: int, ranks: tuple[int, ...]) -> dict[int, float]:
        assert self.injection is not None
        seats = [self.members.everyone[rank].seat for rank in ranks]
        return dict(zip(ranks, self.injection.delays(step, seats).tolist(), strict=True))

    def predicted_seconds(self, round: Round) -> float | None:
        """Return the time that the round's injected delays explain, if any were injected."""
        if self.injection is None:
            return None
        cpu = cpu_per_sample(self.members) * round.batch.cuts.size / len(round.ranks)
        return self.injection.predicted(self.plan, np.array(list(round.delays.values())), cpu)

    def _measure_speeds(self, round: Round) -> None:
        self.plans.step_ended(lambda: paces(self.members), round.batch.cuts.size)

    def _watch_the_cores(self) -> None:
        saturation = Saturation(
            self.options,
            workers=self.placement.beside_master,
            cores=self._machine.core_count,
            busy_seconds=self.side.job.host.busy_seconds,
            clock=self.side.job.clock.now,
        )

        def observe(round: Round) -> None:
            # A balanced step's prediction is a limit, which it need not meet.
            expected = None if self.plan.on_demand else self.predicted_seconds(round)
            if notice := saturation.step_took(round.decoded_at, expected):
                log.warning("%s", notice)
                self.members.news.append({"event": "saturated", "text": notice})

        self.observers.append(observe)

    def draws_as_rank_0(self, half: MasterHalf) -> bool:
        """Return whether the workers of that half's round draw and round just as rank 0 would."""
        device = self.model.objective.device
        members = (self.members.everyone[rank] for rank in half.contributors())
        is_like = self.placement.is_like
        return not self.members.compiled and all(is_like(member, device) for member in members)
