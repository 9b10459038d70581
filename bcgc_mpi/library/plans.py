"""Which plan the next step runs. Solving happens on a second thread, so no step waits for it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Executor, Future

import numpy as np

from bcgc_mpi.balanced.scheduling.speeds import ASSUMED_OVERHEAD
from bcgc_mpi.errors import InputError
from bcgc_mpi.notices import log
from bcgc_mpi.options import APPROXIMATE_SCHEMES, Options, is_plugin, plugin_name
from bcgc_mpi.planning.costs import Costs
from bcgc_mpi.planning.given import given_plan
from bcgc_mpi.planning.partition import on_layers, refit, with_blocks
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.planning.planner import family_of, plain_plan, scored, solve
from bcgc_mpi.planning.schemes import SCHEMES
from bcgc_mpi.planning.stragglers import Stragglers, Trace, parse_stragglers, stragglers_of

# Measured speeds are looked at after steps 4, 8, 16 and so on, and then at this interval. A plan
# is solved anew if their spread has moved by this much, as a logarithm.
_LOOK_EVERY = 64
_MOVED = 0.15


def given_stragglers(options: Options, workers: int) -> Stragglers | None:
    """Return None where they are to be measured."""
    measure = plugin_name(options.stragglers).lower() == "auto"
    return None if measure else stragglers_of(options.stragglers, workers, options)


def workers_to_expect(options: Options, launched: int) -> int:
    """Return how many workers the first plan is for, in a job that guests may join."""
    if options.plan is not None:
        return given_plan(options.plan).workers
    return max(launched, options.min_redundancy + 1, (options.drop or 0) + 1, options.load or 2)


def first_plan(
    options: Options, stragglers: Stragglers | None, workers: int, layers: Sequence[int]
) -> Plan:
    """Return the plan to start with, for a model whose layers have so many parameters."""
    parameters = sum(layers)
    if options.plan is not None:
        return _checked(given_plan(options.plan), options, workers, layers)
    if _starts_plain(options, stragglers):
        return plain_plan(workers, parameters, options)
    assumed = stragglers or parse_stragglers(Options.stragglers)
    plan = solve(workers, parameters, options, assumed, layers=layers)
    return plan if stragglers is None else scored(plan, stragglers)


def _checked(plan: Plan, options: Options, workers: int, layers: Sequence[int]) -> Plan:
    name = plugin_name(options.plan)
    parameters = sum(layers)
    if (plan.workers, plan.parameters) != (workers, parameters):
        raise InputError(
            f"{name} is for {plan.workers} workers and {plan.parameters} parameters, "
            f"and this run has {workers} and {parameters}. Make one with `bcgc plan --workers "
            f"{workers} --parameters {parameters} --json`."
        )
    if plan.approximate and not options.approximate:
        raise InputError(
            f"{name} gives an inexact gradient. Allow that with --approximate (approximate=True)."
        )
    if plan.split == "layers" and on_layers(plan.blocks, layers) != plan.blocks:
        raise InputError(
            f"{name} is split by layers, but not by this model's. Make one with `bcgc plan --split "
            f"layers --layers {','.join(map(str, layers))}`."
        )
    return plan


def _measures(options: Options, stragglers: Stragglers | None) -> bool:
    """Return whether the plan follows the speeds that are measured."""
    if options.plan is not None or options.balanced or options.scheme in APPROXIMATE_SCHEMES:
        return False
    if options.scheme == "auto":
        return True
    return stragglers is None and (is_plugin(options.scheme) or SCHEMES[str(options.scheme)].adapts)


def _starts_plain(options: Options, stragglers: Stragglers | None) -> bool:
    """A user's scheme is asked at once, so that it runs from the first step."""
    return options.balanced or (_measures(options, stragglers) and not is_plugin(options.scheme))


class Plans:
    """Holds the `current` plan, and replaces it when workers come or go or their speeds change."""

    def __init__(
        self,
        options: Options,
        stragglers: Stragglers | None,
        workers: int,
        layers: Callable[[], Sequence[int]],
        solver: Executor,
    ) -> None:
        """`layers()` gives the present number of parameters in each of the model's layers."""
        self._layers = layers
        self._options = options
        self._stragglers = stragglers
        #: The plan follows the speeds that are measured, so `step_ended` is to be called.
        self.measures = _measures(options, stragglers)
        #: Called on the second thread once there is a new plan for `plan` to return.
        self.on_solved: Callable[[], None] = lambda: None
        self.current = self._first = first_plan(options, stragglers, workers, layers())
        self._solved = {(workers, self.current.parameters): self.current}
        self._solver = solver
        self._share = 1.0
        self._solving: Future[Plan] | None = None
        self._steps = 0
        self._spread = np.full(3, math.inf)

    def hold_at_most(self, share: float) -> None:
        """Unless the user has chosen, a worker is to hold about this share of the data."""
        options = self._options
        chosen = options.plan is not None or options.max_redundancy is not None
        if options.balanced and not chosen and share != self._share:
            self._share = share
            self._resize(self.current.workers, self.current.parameters)

    def plan(self, workers: int, parameters: int) -> Plan:
        if (workers, parameters) != (self.current.workers, self.current.parameters):
            self._resize(workers, parameters)
        elif self._solving is not None and self._solving.done():
            solving = self._solving
            self._solving = None
            try:
                self.current = self._solved[workers, parameters] = solving.result()
            except InputError as error:
                log.warning("The plan stays as it is. %s", error)
        return self.current

    def _resize(self, *size: int) -> None:
        """Carry on at once with the nearest plan, and solve for the best meanwhile."""
        (workers, parameters) = size
        stragglers = self._stragglers
        if self._solving is not None:
            self._solving.cancel()
            self._solving = None
        options = self._bounded(workers)
        layers = self._layers()
        if options.plan is None and _starts_plain(options, stragglers):
            if is_plugin(options.code) and workers != self._first.workers:
                # It may have no matrix for so many workers.
                self._warn_of_stand_in(plugin_name(options.code), workers, options)
                options = dataclasses.replace(options, code="cyclic")
            self.current = plain_plan(workers, parameters, options)
            self._steps = 0
            self._spread = np.full(3, math.inf)
        elif size in self._solved:
            self.current = self._solved[workers, parameters]
        else:
            self.current = plan = refit(self._first, workers, parameters)
            if plan.split == "layers":
                self.current = with_blocks(plan, on_layers(plan.blocks, layers))
            is_users = is_plugin(options.scheme) or bool(self._first.matrices)
            if self._first.matrices and not plan.matrices:
                self._warn_of_stand_in(str(self._first.code), workers, options)
            if options.plan is None and (stragglers or is_users) and workers > 1:
                self._solve(lambda: first_plan(options, stragglers, workers, layers))

    def _warn_of_stand_in(self, code: str, workers: int, options: Options) -> None:
        log.warning(
            "The code %s is for %d workers. With %d, the exact cyclic code stands in%s.",
            *(code, self._first.workers, workers),
            " until there is a new plan" * (options.plan is None),
        )

    def _bounded(self, workers: int) -> Options:
        """Return the options, with the bounds eased as far as fewer workers demand."""
        options = self._options
        if self._share < 1:
            options = dataclasses.replace(
                options, max_redundancy=max(int(self._share * workers) - 1, 1)
            )
        if options.min_redundancy >= workers:  # A code was asked for, and still is.
            code = options.code or self._first.code
            options = dataclasses.replace(options, min_redundancy=workers - 1, code=code)
        if options.scheme in APPROXIMATE_SCHEMES:
            drop = options.drop and min(options.drop, workers - 1)
            return dataclasses.replace(
                options, drop=drop, load=options.load and min(options.load, workers)
            )
        if is_plugin(options.scheme):
            return options
        try:
            family_of(workers, options)
        except InputError:
            return dataclasses.replace(options, max_redundancy=None)
        return options

    def step_ended(self, paces: Callable[[], Collection[float]], batch: int) -> None:
        """`paces` returns the latest seconds per sample, of any worker."""
        self._steps += 1
        due = self._steps >= 4 and (self._steps.bit_count() == 1 or self._steps % _LOOK_EVERY == 0)
        if not due or self._solving is not None or not (measured := paces()):
            return
        workers = self.current.workers
        parameters = self.current.parameters
        times = np.array(list(measured))[:, None] * batch / workers
        spread = np.log(np.quantile(times, (0.1, 0.9, 0.98)) / np.median(times))
        if np.abs(spread - self._spread).max() > _MOVED:
            self._spread = spread
            options = self._bounded(workers)
            costs = None
            if options.scheme == "auto" and options.inject != "paper":
                costs = Costs(pass_overhead=ASSUMED_OVERHEAD, batch_size=batch)
            layers = self._layers()
            self._solve(
                lambda: solve(workers, parameters, options, Trace(times), 1.0, costs, layers)
            )

    def _solve(self, work: Callable[[], Plan]) -> None:
        self._solving = self._solver.submit(work)
        on_solved = self.on_solved
        self._solving.add_done_callback(lambda _: on_solved())

    def close(self) -> None:
        self._solving = None
        self._solver.shutdown(wait=False, cancel_futures=True)
