"""Rank 0 repeats a small pass of a worker's, for whatever else may differ between them."""

from __future__ import annotations

import collections
import contextlib
import itertools
import json
import math
from collections.abc import Collection

import numpy as np

from bcgc_mpi.backend.randomness import LOADING, reseed
from bcgc_mpi.backend.threads import at_most_threads
from bcgc_mpi.checking.closure import Closure
from bcgc_mpi.checking.cutting import BatchStatistics
from bcgc_mpi.checking.inspection import Inspection
from bcgc_mpi.checking.observer import Observer
from bcgc_mpi.checking.sandbox import Sandbox
from bcgc_mpi.checking.trials import Trials
from bcgc_mpi.errors import TrainingError, in_brief
from bcgc_mpi.files import Notices
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.dry_run import DryRun, sketches
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.master.steps import Round
from bcgc_mpi.runtime.protocol import DryRunResult

_FIRST_STEPS, _INTERVAL = 3, 20
# Checks after a new epoch or a change that has been harmless before take this share of the time
# at most. Later inspections take ever less.
_BUDGET = 0.005
# A check has this share of an even share's samples, within these bounds.
_SHARE, _LEAST, _MOST = 1 / 32, 2, 8
# A difference must last for so many tries on each side, since a loss may be random.
_TRIES = 12
# The relative difference that rounding explains: on like hardware, on other, and in 16 bits.
_ALIKE, _UNLIKE, _COARSE = 1e-4, 1e-2, 5e-2


class _Schedule:
    """When to check one kind of call: `backward` or `evaluate`."""

    def __init__(self) -> None:
        #: How many calls there have been, and the last with a check.
        self.calls = self.checked = 0
        #: An urgent check is waited for. Any other is compared in a later step.
        self.due = self.urgent = False
        #: The largest norm of each part of a dry run's figures.
        self.largest = np.zeros(3)


class SelfCheck(Observer):
    """Makes sure that the workers compute what rank 0 would, and that their passes write nothing.

    In the first steps, and then now and again, it has a worker repeat a few samples as a *dry
    run*, and repeats them itself. It also has the `Inspection` look at what a pass writes. Unless
    it is `enabled`, it only finds places for the buffers and metrics that the workers report.
    """

    def __init__(self, trials: Trials, enabled: bool) -> None:
        self._trials = trials
        self._coordinator = trials.coordinator
        self._clock = trials.coordinator.clock
        self._model = trials.model
        self._enabled = enabled
        self._notices = Notices()
        self._inspection = Inspection(trials)
        self._statistics = BatchStatistics(self._model.objective.whole)
        self._closure = Closure(self._model, trials.reach, self._clock) if enabled else None
        self._schedules = collections.defaultdict[bool, _Schedule](_Schedule)
        self._checks = self._samples = 0
        self._latest_was_whole = False
        #: The fewest samples that the loss is known to need.
        self._least = 0
        #: The ranks that have not been checked since rank 0's hooks last changed.
        self._in_doubt: set[int] = set()
        #: The last step with a check that has passed.
        self._passed: int | None = None
        self._awaited: dict[int, tuple[int, DryRun, Peer]] = {}
        self._patience, self._resent = 1.0, False
        self._rest_until = self._inspect_after = 0.0

    def before_attempt(self, batch: Batch) -> Batch:
        self._make_room(batch)
        return batch

    @property
    def watching(self) -> bool:
        return self._now.due or self._now.urgent

    def close(self) -> None:
        self._inspection.writes.heard(self._coordinator.inbox.written, self._inspection.merged)
        self._inspection.writes.conclude(self._inspection.merged)

    def _make_room(self, batch: Batch) -> None:
        """For the buffers and metrics that the workers' passes have shown unforeseen."""
        inbox, version = self._coordinator.inbox, self._coordinator.setups.version
        reports = [(one.version, json.loads(one.json)) for one in inbox.unforeseen]
        inbox.unforeseen.clear()
        current = [news for own, news in reports if own == version]
        if written := [name for news in current for name in news["written"]]:
            self._inspect(batch, written)
        if current:  # A new layout also tells the later reports from these.
            self._model.revise({}, [name for news in current for name in news["metrics"]])
        if reports:
            self._model.resend([name for _, news in reports for name in news["written"]])

    def _is_alike(self, peer: Peer) -> bool:
        return self._coordinator.placement.is_like(peer, self._model.objective.device)

    def begin(self, batch: Batch) -> None:
        """See whether a check is due, and inspect the loss if that is."""
        self._now = self._schedules[batch.call.gradient]
        if not self._enabled:
            return
        now, started = self._now, self._clock.now()
        now.calls += 1
        if batch.call.gradient and (size := self._model.samples):
            now.due |= self._samples >= size and started > self._rest_until  # A new epoch.
            self._samples = self._samples % size + batch.cuts.size
        now.urgent |= now.calls <= (_FIRST_STEPS if batch.call.gradient else 1)
        # A check cannot be made small with a whole batch or a large sparse embedding, so then it
        # keeps to the budget.
        costly = self._latest_was_whole or self._model.layout.tables
        affordable = started > self._rest_until or not costly
        now.due |= now.calls - now.checked >= _INTERVAL and affordable
        first = now.calls < (_FIRST_STEPS if batch.call.gradient else 2)
        written = self._inspection.writes.heard(
            self._coordinator.inbox.written, self._inspection.merged
        )
        if first or written or (now.due and started > self._inspect_after):
            self._inspect(batch, ())
            self._inspect_after = started + (self._clock.now() - started) * self._checks / _BUDGET

    def _inspect(self, batch: Batch, written: Collection[str]) -> None:
        step, share = self._coordinator.step, self._trials.largest_pass(batch)
        self._look(now=True)
        with self._trials.sandbox(batch) as sandbox:
            revise = self._inspection.examine(sandbox, batch, step, share, written)
        revise()
        self._inspection.writes.keep_lazy()
        if self._closure:
            self._closure.overlook()

    def _look(self, now: bool) -> None:
        if self._closure and self._closure.look(now):
            for schedule in self._schedules.values():
                schedule.urgent = True

    def accepts(self, round: Round) -> bool:
        now = self._now
        coordinator = self._coordinator
        self._latest_was_whole = round.batch.cuts.whole
        for number in self._awaited.keys() & coordinator.inbox.dry_runs.keys():
            step, ours, peer = self._awaited.pop(number)
            theirs = coordinator.inbox.dry_runs.pop(number)
            assert isinstance(theirs, DryRunResult)
            if self._distance(ours.figures, _figures(theirs)) > self._tolerance(ours, theirs, peer):
                self._schedules[len(ours.figures) > 2].urgent = True
            elif np.isfinite(ours.figures).all():
                self._passed = max(step, self._passed or 0)
        if not round.batch.cuts.whole:
            self._statistics.look_at(coordinator.latest.passes(), round.batch.cuts.size)
        if not (self._enabled and self._closure):
            return True
        self._look(now=now.due or now.urgent)
        now.due |= self._closure.unchecked and self._clock.now() > self._rest_until
        if self._closure.hooks_changed:  # A flag may have travelled without its hook.
            self._closure.hooks_changed = False
            self._in_doubt = set(coordinator.inbox.peers)
        if not (now.due or now.urgent or self._in_doubt):
            return True
        workers = coordinator.contributors()
        doubted = [peer for peer in workers if peer.rank in self._in_doubt]
        now.urgent |= bool(doubted)
        if not (workers and (now.due or now.urgent)):
            return True
        started = self._clock.now()
        # Threads that must wait for a busy core make so small a pass many times slower.
        threads = at_most_threads(coordinator.placement.threads_beside_a_worker)
        with threads, self._trials.sandbox(round.batch, round) as sandbox:
            for peer in doubted or [workers[self._checks % len(workers)]]:
                if gap := self._check(round, peer, sandbox):
                    break
                self._in_doubt.discard(peer.rank)
        self._closure.overlook()
        self._rest_until = started + (self._clock.now() - started) / _BUDGET
        if gap and not self._resent:  # Perhaps rank 0 set an attribute before connect().
            self._resent = True
            self._model.mirror.resend(None)
            if self._passed is None:
                return False
        if gap:
            raise TrainingError(self._alarm(round.step, peer, gap))
        self._checks, now.checked = self._checks + 1, now.calls
        now.due = now.urgent = self._closure.unchecked = False
        return True

    def _check(self, round: Round, peer: Peer, sandbox: Sandbox) -> float:
        """How far the worker is off, if that is certain. Otherwise 0."""
        cuts = round.batch.cuts
        if not (spans := self._coordinator.holdings.rows(cuts, round.batch.call)[peer.rank]):
            return 0.0
        size = min(max(int(_SHARE * self._trials.largest_pass(round.batch)), _LEAST), _MOST)
        size = max(size, self._least)
        held = np.arange(*spans[0])
        # Rounding can tip a ReLU or a maximum, so other samples must show a difference too.
        sets = (cuts.some(own, size) for own in (held[:size], held[-1 if cuts.whole else -size :]))
        gaps = (self._compare(round, peer, sandbox, slots) for slots in sets)
        found = list(itertools.takewhile(bool, gaps))
        return min(found) if len(found) == 2 else 0.0

    def _compare(self, round: Round, peer: Peer, sandbox: Sandbox, slots: np.ndarray) -> float:
        ours: list[np.ndarray] = []
        theirs: list[np.ndarray] = []
        for attempt in range(_TRIES):
            # Other devices draw other numbers from a seed, so there the seeds' spread must show.
            seed, started = 0 if self._is_alike(peer) else attempt, self._clock.now()
            number = self._coordinator.ask_for_dry_run(peer, round.batch.piece(slots), seed)
            if (result := self._own(sandbox, round.batch, slots, seed)) is None:
                return 0.0
            patience = self._patience * (4 * (self._clock.now() - started) + round.elapsed + 1)
            answer = self._coordinator.await_dry_run(number, patience * self._now.urgent)
            if not isinstance(answer, DryRunResult):
                self._patience *= 1 + self._now.urgent
                self._awaited[number] = round.step, result, peer
                return 0.0
            if answer.error:
                self._notices.warn(
                    f"The self-check could not be made: {peer} fails on {len(slots)} samples that "
                    f"rank 0 can compute ({answer.error}). See that loss_fn reads nothing that "
                    "differs between the ranks.",
                    about="dry run",
                )
                return 0.0
            ours.append(result.figures)
            theirs.append(_figures(answer))
            alike = [*itertools.combinations(ours, 2), *itertools.combinations(theirs, 2)]
            spread = min(max(itertools.starmap(self._distance, alike), default=0), 1e9)
            gap = min(itertools.starmap(self._distance, itertools.product(ours, theirs)))
            if gap <= self._tolerance(result, answer, peer) + 3 * spread:
                if np.isfinite(result.figures).all():
                    self._passed = round.step
                return 0.0
        return gap

    def _own(self, sandbox: Sandbox, batch: Batch, slots: np.ndarray, seed: int) -> DryRun | None:
        try:
            sandbox.undo()
            reseed(seed, purpose=LOADING)
            result = sandbox.run(self._coordinator.holdings.take(batch, slots), seed)
        except Exception as error:
            if batch.cuts.whole or not self._runs_whole(sandbox, batch):
                self._enabled = False
                self._notices.warn(
                    f"The self-check is off, since rank 0 cannot run loss_fn on {len(slots)} "
                    f"samples ({in_brief(error)}). Let it run on the model's own device, or pass "
                    "check=False."
                )
            return None
        norms = np.nan_to_num(_norms(result.figures), posinf=0)
        largest = [*norms[:2], norms[2:].max(initial=0)]
        self._now.largest = np.maximum(self._now.largest, largest)
        return result

    def _runs_whole(self, sandbox: Sandbox, batch: Batch) -> bool:
        """Return whether only the small size of a check's pass is what the loss fails on."""
        size = min(batch.cuts.size, self._trials.largest_pass(batch))
        with contextlib.suppress(Exception):
            sandbox.undo()
            sandbox.forward(
                self._trials.take(batch, batch.cuts.some(np.arange(batch.cuts.rows), size))
            )
            self._least = size
            return True
        return False

    @np.errstate(all="ignore")
    def _distance(self, one: np.ndarray, other: np.ndarray) -> float:
        """Return the largest relative difference in the loss, the count or a tensor's gradient.

        It is not relative to a gradient that has all but vanished. A NaN on one side is infinitely
        far from a number on the other.
        """
        finite = [np.isfinite(own).all() for own in (one, other)]
        if one.shape != other.shape or not all(finite):
            return math.inf if any(finite) else 0.0
        sizes = np.maximum(_norms(one), _norms(other))
        largest = self._schedules[len(one) > 2].largest
        floors = np.append(largest[:2], np.full(len(sizes) - 2, sizes[2:].max(initial=largest[2])))
        return float((_norms(one - other) / np.maximum(sizes, floors / 100 + math.ulp(0))).max())

    def _tolerance(self, ours: DryRun, theirs: DryRunResult, peer: Peer) -> float:
        alike = self._is_alike(peer)
        return _COARSE if ours.coarse or theirs.coarse else _ALIKE if alike else _UNLIKE

    def _alarm(self, step: int, peer: Peer, gap: float) -> str:
        assert self._closure is not None
        since = step - self._schedules[True].calls + 1 if self._passed is None else self._passed + 1
        failure = (
            f"The self-check failed in step {step}: the same samples give {peer} a result that is "
            f"{gap:.2%} from rank 0's. The gradient may be wrong since step {since}."
        )
        if told := self._inspection.writes.told:
            return f"{failure} {told}"
        if changed := list(self._closure.changes):
            cause = f"rank 0 has changed {', '.join(changed[:4])}, and the workers' copy is older"
        elif self._passed is None:
            cause = "loss_fn or the data set uses something that was built differently on each rank"
        else:
            cause = "loss_fn uses something outside the model that has changed on one side only"
        return (
            f"{failure} The likely cause: {cause}. Pass such a module, tensor or object in "
            "sync=[...], and a number in master.backward(batch, name=value). If the ranks differ "
            "on purpose, pass check=False."
        )


def _figures(result: DryRunResult) -> np.ndarray:
    return np.frombuffer(result.figures)


def _norms(figures: np.ndarray) -> np.ndarray:
    """Return the size of the loss, of the count, and of each tensor's gradient."""
    return np.append(np.abs(figures[:2]), np.linalg.norm(sketches(figures), axis=1))
