"""Which plan the next step runs. Solving happens on a second thread, so no step waits for it."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import statistics
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log
from bcgc_mpi.options import Options
from bcgc_mpi.planning.estimate import overhead_in_samples
from bcgc_mpi.planning.partition import refit
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.planning.planner import families, scored, solve
from bcgc_mpi.planning.schemes import SCHEMES
from bcgc_mpi.planning.stragglers import Stragglers, parse_stragglers
from bcgc_mpi.planning.tuner import Measured, Tuner, plain_plan
from bcgc_mpi.runtime.intake import Round
from bcgc_mpi.runtime.roster import Peer
from bcgc_mpi.timing import Timing

_WINDOW = 48
_PROBES = range(1, 4)
# Thinking takes at most this share of one core, once the first plans are made.
_DUTY = 0.02
# Even a short thought holds the interpreter's lock for as long as a quick step takes.
_LEAST_REST = 1.0


def given_stragglers(options: Options) -> Stragglers | None:
    """None where they are to be measured."""
    measure = options.stragglers.strip().lower() == "auto"
    return None if measure else parse_stragglers(options.stragglers)


def first_plan(
    options: Options, stragglers: Stragglers | None, workers: int, parameters: int
) -> Plan:
    if options.plan is not None:
        plan = Plan.load(options.plan)
        if (plan.workers, plan.parameters) != (workers, parameters):
            raise InputError(
                f"{options.plan} is for {plan.workers} workers and {plan.parameters} parameters, "
                f"and this run has {workers} and {parameters}. Make one with `bcgc plan --workers "
                f"{workers} --parameters {parameters} --json`."
            )
        # The paper's cost model has every worker compute every block.
        return dataclasses.replace(plan, on_demand=False) if options.inject == "paper" else plan
    if _measures(options, stragglers):
        return plain_plan(workers, parameters, options)
    if stragglers is None:  # This scheme's plan is the same for all stragglers.
        return solve(workers, parameters, options, parse_stragglers(Options.stragglers))
    return scored(solve(workers, parameters, options, stragglers), stragglers)


def _measures(options: Options, stragglers: Stragglers | None) -> bool:
    if options.plan is not None:
        return False
    return options.scheme == "auto" or (stragglers is None and SCHEMES[options.scheme].adapts)


class Steering:
    def __init__(
        self,
        options: Options,
        stragglers: Stragglers | None,
        workers: int,
        parameters: int,
        normalised: bool,
    ) -> None:
        self._options, self._stragglers, self._normalised = options, stragglers, normalised
        self._measures = _measures(options, stragglers)
        self.current = self._first = first_plan(options, stragglers, workers, parameters)
        #: Workers per core, on the most crowded machine.
        self.crowding = 0.0
        self.itemsize = 4
        self._ranks = tuple(range(1, workers + 1))
        self._solved = {(workers, parameters): self.current}
        self._tuner = Tuner(options, self._ranks, normalised)
        self._steps: dict[int, Measured] = {}
        self._count = 0
        self._overheads: collections.deque[float] = collections.deque(maxlen=200)
        self._thread = ThreadPoolExecutor(1, "planner")
        self._thought: Future[Plan] | None = None
        self._rest_until, self._thoughts = 0.0, 0
        self._version = 0

    def plan(self, ranks: tuple[int, ...], parameters: int) -> Plan:
        if (ranks, parameters) != (self._ranks, self.current.parameters):
            self._resize(ranks, parameters)
        elif self._thought is not None and self._thought.done():
            thought, self._thought = self._thought, None
            try:
                self.current = thought.result()
            except InputError as error:
                log.warning("The plan stays as it is. %s", error)
            if not self._measures:
                self._solved[len(ranks), parameters] = self.current
        return self.current

    def _resize(self, ranks: tuple[int, ...], parameters: int) -> None:
        """Carry on at once with the nearest plan, and solve for the best meanwhile."""
        self._ranks, size = ranks, (len(ranks), parameters)
        if self._thought is not None:
            self._thought.cancel()
            self._thought = None
        options = self._bounded(len(ranks))
        if self._measures:
            plan = refit(dataclasses.replace(self.current, capacities=()), *size)
            plain = plain_plan(*size, options)
            unsafe = plan.levels[0] < plain.levels[0]
            self.current = plain if unsafe or len(plan.blocks) == 1 else plan
            self._tuner, self._thoughts = Tuner(options, ranks, self._normalised), 0
        elif size in self._solved:
            self.current = self._solved[size]
        else:
            self.current = refit(self._first, *size)
            if options.plan is None and (stragglers := self._stragglers) and len(ranks) > 1:
                self._think(lambda: scored(solve(*size, options, stragglers), stragglers))

    def _bounded(self, workers: int) -> Options:
        """The options, with the bounds eased as far as fewer workers demand."""
        options = self._options
        least = min(options.min_redundancy, workers - 1)
        options = dataclasses.replace(options, min_redundancy=least)
        try:
            families(workers, options)
        except InputError:
            return dataclasses.replace(options, max_redundancy=None)
        return options

    def _think(self, work: Callable[[], Plan]) -> None:
        def timed() -> Plan:
            started = time.thread_time()
            try:
                return work()
            finally:
                rest = (time.thread_time() - started) / _DUTY if self._thoughts > 6 else 0.0
                self._rest_until = time.monotonic() + max(rest, _LEAST_REST)

        self._thoughts += 1
        self._thought = self._thread.submit(timed)

    @property
    def probing(self) -> bool:
        """Whether this step should cut its passes unevenly."""
        return self._measures and self._options.scheme == "auto" and self._count in _PROBES

    @property
    def overhead(self) -> float:
        """A pass's fixed cost, in samples."""
        return max(statistics.median(self._overheads or [0.0]), 0.5)

    @property
    def warming_up(self) -> bool:
        """The first step loads libraries and fills caches, so its times say little."""
        return not self._count

    def _step(self, round: int) -> Measured:
        if round not in self._steps:
            self._steps[round] = Measured(self.current)
            for old in list(itertools.islice(self._steps, max(len(self._steps) - _WINDOW, 0))):
                del self._steps[old]
        return self._steps[round]

    def timed(self, peer: Peer, timing: Timing) -> None:
        round, ordered = peer.ordered
        if self._measures and not self.warming_up and round >= next(iter(self._steps), 0):
            step = self._step(round)
            step.timings[peer.rank] = timing
            if timing.finished and not step.batch:
                step.transits.append(time.monotonic() - ordered - timing.elapsed)
            if (overhead := overhead_in_samples(timing)) is not None:
                self._overheads.append(overhead)

    def decoded(self, round: Round, batch: int, poll: float) -> None:
        disturbed = self.probing or round.version != self._version
        self._count, self._version = self._count + 1, round.version
        if not self._measures or self._count == 1:
            return
        step = self._step(round.number)
        step.number, step.batch = self._count, batch
        step.seconds, step.disturbed = round.elapsed, disturbed
        step.transits = [max(transit - poll, 0) for transit in step.transits]
        step.message_seconds = max(step.seconds - round.idle, 0) / round.messages
        step.message_bytes = round.traffic / round.messages
        # At first after every few steps, so that a good plan comes soon.
        due = self._count > _PROBES[-1] and self._count % 4 == 0
        if due and self._thought is None and time.monotonic() > self._rest_until:
            steps = [
                dataclasses.replace(one, timings=dict(one.timings))
                for one in self._steps.values()
                if one.batch
            ]
            facts = (self.current, steps, self.overhead, self.crowding, self.itemsize)
            tuner = self._tuner
            self._think(lambda: tuner.reconsider(*facts))

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
