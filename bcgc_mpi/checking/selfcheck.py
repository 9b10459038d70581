"""Rank 0 repeats a small pass of a worker's, for whatever else may differ between them."""

from __future__ import annotations

import itertools
import json
import math
import time
from collections.abc import Collection, Iterator

import numpy as np
import torch

from bcgc_mpi.backend.randomness import kept, reseed
from bcgc_mpi.checking.closure import Closure
from bcgc_mpi.checking.inspection import Inspection
from bcgc_mpi.checking.reference import gradient_error
from bcgc_mpi.checking.sandbox import Sandbox, sandboxed
from bcgc_mpi.errors import TrainingError
from bcgc_mpi.files import Notices, log
from bcgc_mpi.gradients.dry_run import DryRun, parts
from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.master.steps import Batch, Round

_FIRST_STEPS, _INTERVAL = 3, 20
# Checks after a new epoch or a change that has been harmless before take this share of the time
# at most. So does reading all of a data set's arrays. Later inspections take ever less.
_BUDGET = 0.005
# A check has this share of an even share's samples, within these bounds.
_SHARE, _LEAST, _MOST = 1 / 32, 2, 8
# A difference must last for so many tries on each side, since a loss may be random.
_TRIES = 12
# The relative difference that rounding explains: on like hardware, on other, and in 16 bits.
_ALIKE, _UNLIKE, _COARSE = 1e-4, 1e-2, 5e-2


class SelfCheck:
    def __init__(self, coordinator: Coordinator, enabled: bool) -> None:
        self._coordinator, self._model, self._enabled = coordinator, coordinator.model, enabled
        self._inspection = Inspection(self._model, coordinator.holdings.take)
        self._closure = Closure(self._model) if enabled else None
        self._notices = Notices()
        self._steps = self._checks = self._samples = 0
        #: The last step with a check, and the last with one that has passed.
        self._checked = 0
        self._passed: int | None = None
        #: An urgent check is waited for. Any other is compared in a later step.
        self._due = self._urgent = self._resent = False
        self._awaited: dict[int, tuple[int, DryRun, Peer]] = {}
        self._largest, self._patience = np.zeros(4), 1.0
        self._rest_until = self._skim_until = self._inspect_after = 0.0

    def run(self, batch: Batch) -> Iterator[None]:
        """Have the runtime compute a step, as often as it takes. It yields while that waits."""
        coordinator = self._coordinator
        coordinator.next_step()
        self.before(batch.positions, batch.call)
        while True:
            self._make_room(batch)
            yield from coordinator.run(batch)
            if coordinator.complete and self.after(coordinator.steps.round):
                return

    def _make_room(self, batch: Batch) -> None:
        """For the buffers and metrics that the workers' passes have shown unforeseen."""
        inbox, version = self._coordinator.inbox, self._coordinator.setups.version
        reports = [(one.version, json.loads(one.json)) for one in inbox.unforeseen]
        inbox.unforeseen.clear()
        current = [news for own, news in reports if own == version]
        if written := [name for news in current for name in news["written"]]:
            self._inspect(batch.positions, batch.call, written)
        if current:  # A new layout also tells the later reports from these.
            self._model.revise({}, [name for news in current for name in news["metrics"]])
        if reports:
            self._model.resend([name for _, news in reports for name in news["written"]])

    def _largest_pass(self, rows: int) -> int:
        return self._coordinator.sizes.balanced(self._coordinator.plans.current, rows)

    def _is_alike(self, peer: Peer) -> bool:
        return self._coordinator.placement.is_like(peer, self._model.objective.device)

    def before(self, positions: np.ndarray, call: Call) -> None:
        """Bring the shared model up to date, and see whether a check is due."""
        started = time.monotonic()
        self._model.follow(thorough := started > self._skim_until)
        if thorough:
            self._skim_until = started + (time.monotonic() - started) / _BUDGET
        if not self._enabled:
            return
        self._steps += 1
        size = self._model.data.ring.size
        new_epoch, self._samples = self._samples >= size, self._samples % size + len(positions)
        self._urgent |= self._steps <= _FIRST_STEPS
        self._due |= self._steps - self._checked >= _INTERVAL
        self._due |= new_epoch and started > self._rest_until
        if self._steps < _FIRST_STEPS or (self._due and started > self._inspect_after):
            self._inspect(positions, call, ())
            self._inspect_after = started + (time.monotonic() - started) * self._checks / _BUDGET

    def _inspect(self, positions: np.ndarray, call: Call, written: Collection[str]) -> None:
        step, share = self._coordinator.step, self._largest_pass(len(positions))
        self._urgent |= bool(self._closure and self._closure.look(now=True))
        with kept(self._generators()):
            self._inspection.examine(step, positions, share, call, written)
        if self._closure:
            self._closure.overlook()

    def after(self, round: Round) -> bool:
        """The gradient is complete. False if it must be computed again."""
        for number in self._awaited.keys() & self._coordinator.inbox.dry_runs.keys():
            step, ours, peer = self._awaited.pop(number)
            theirs = self._coordinator.inbox.dry_runs.pop(number)
            if self._distance(ours.figures, theirs) > self._tolerance(ours, peer):
                self._urgent = True
            else:
                self._passed = max(step, self._passed or 0)
        if not (self._enabled and self._closure):
            return True
        self._urgent |= self._closure.look(now=self._due or self._urgent)
        self._due |= self._closure.unchecked and time.monotonic() > self._rest_until
        if not ((self._due or self._urgent) and (workers := self._coordinator.contributors())):
            return True
        started, peer = time.monotonic(), workers[self._checks % len(workers)]
        weights = self._model.views_of(round.weights)
        with kept(self._generators()), sandboxed(self._model, round.batch.call, weights) as sandbox:
            gap = self._check(round, peer, sandbox)
        self._closure.overlook()
        self._rest_until = started + (time.monotonic() - started) / _BUDGET
        if gap and not self._resent:  # Perhaps rank 0 set an attribute before connect().
            self._resent = True
            self._model.mirror.resend(None)
            if self._passed is None:
                return False
        if gap:
            raise TrainingError(self._alarm(round.step, peer, gap))
        self._checks, self._checked = self._checks + 1, self._steps
        self._due = self._urgent = self._closure.unchecked = False
        return True

    def verify(self) -> dict[str, float]:
        """The latest step's `gradient_error` against plain autograd, where that can be told."""
        model, coordinator = self._model, self._coordinator
        round, holdings = coordinator.steps.round, coordinator.holdings
        with sandboxed(model, round.batch.call, model.views_of(round.weights)) as sandbox:
            error, random = gradient_error(
                *(model.total.gradient(), model.objective, model.layout, round.batch.call),
                lambda rows: holdings.take_as_in(round.step, rows, round.batch.positions[rows]),
                coordinator.steps.passes(),
                (coordinator.options.seed, round.step),
                sandbox.undo,
            )
        alike = all(map(self._is_alike, coordinator.contributors()))
        precision = max(torch.finfo(tensor.dtype).eps for tensor in model.layout.trained)
        if error > max(1e-3 if alike else _UNLIKE, 4 * precision):
            if random and not alike:
                self._notices.warn(
                    "--verify cannot compare a loss with dropout or other random draws, since the "
                    "workers' devices draw other numbers than rank 0. Verify it in eval mode."
                )
                return {}
            log.warning("Step %d: the gradient is %.2g from plain autograd's.", round.step, error)
        return {"gradient_error": error}

    def _generators(self) -> list[object]:
        watcher = self._closure and self._closure.watcher
        return [*self._model.mirror.generators, *(watcher.generators if watcher else ())]

    def _check(self, round: Round, peer: Peer, sandbox: Sandbox) -> float:
        """How far the worker is off, if that is certain. Otherwise 0."""
        (start, stop), *_ = self._coordinator.holdings.rows(round.batch.positions)[peer.rank] or [
            (0, 0)
        ]
        size = min(max(int(_SHARE * self._largest_pass(len(round.batch.positions))), _LEAST), _MOST)
        held = round.batch.positions[start:stop]
        # Rounding can tip a ReLU or a maximum, so other samples must show a difference too.
        gaps = (self._compare(round, peer, sandbox, own) for own in (held[:size], held[-size:]))
        found = list(itertools.takewhile(bool, gaps)) if len(held) else []
        return min(found) if len(found) == 2 else 0.0

    def _compare(self, round: Round, peer: Peer, sandbox: Sandbox, positions: np.ndarray) -> float:
        ours: list[np.ndarray] = []
        theirs: list[np.ndarray] = []
        for attempt in range(_TRIES):
            # Other devices draw other numbers from a seed, so there the seeds' spread must show.
            seed, started = 0 if self._is_alike(peer) else attempt, time.monotonic()
            number = self._coordinator.ask_for_dry_run(peer, positions, seed)
            if (result := self._own(sandbox, positions, seed)) is None:
                return 0.0
            patience = self._patience * (4 * (time.monotonic() - started) + round.elapsed + 1)
            figures = self._coordinator.await_dry_run(number, patience if self._urgent else 0)
            if figures is None:
                self._patience *= 1 + self._urgent
                self._awaited[number] = round.step, result, peer
                return 0.0
            ours, theirs = [*ours, result.figures], [*theirs, figures]
            alike = [*itertools.combinations(ours, 2), *itertools.combinations(theirs, 2)]
            spread = max(itertools.starmap(self._distance, alike), default=0)
            gap = min(itertools.starmap(self._distance, itertools.product(ours, theirs)))
            if gap <= self._tolerance(result, peer) + 3 * spread:
                self._passed = round.step
                return 0.0
        return gap

    def _own(self, sandbox: Sandbox, positions: np.ndarray, seed: int) -> DryRun | None:
        try:
            sandbox.undo()
            reseed(seed, 1)
            result = sandbox.run(self._coordinator.holdings.take(positions), seed)
        except Exception as error:
            self._enabled = False
            self._notices.warn(
                f"The self-check is off, since rank 0 cannot run loss_fn on {len(positions)} "
                f"samples ({type(error).__name__}: {str(error).partition(chr(10))[0]}). Let it run "
                "on the model's own device, or pass check=False."
            )
            return None
        norms = [np.linalg.norm(part) for part in parts(result.figures, self._model.layout)]
        self._largest = np.maximum(self._largest, np.nan_to_num(norms, posinf=0))
        return result

    def _distance(self, one: np.ndarray, other: np.ndarray) -> float:
        """Relative, but not to a gradient that has all but vanished. 0 if it cannot be told."""
        if one.shape != other.shape or not (np.isfinite(one).all() and np.isfinite(other).all()):
            return 0.0
        layout, worst = self._model.layout, 0.0
        for a, b, largest in zip(
            parts(one, layout), parts(other, layout), self._largest, strict=True
        ):
            scale = np.max([np.linalg.norm(a), np.linalg.norm(b), largest / 100, math.ulp(0)])
            worst = max(worst, float(np.linalg.norm(a - b) / scale))
        return worst

    def _tolerance(self, result: DryRun, peer: Peer) -> float:
        alike = self._is_alike(peer)
        return _COARSE if result.coarse else _ALIKE if alike else _UNLIKE

    def _alarm(self, step: int, peer: Peer, gap: float) -> str:
        assert self._closure is not None
        since = step - self._steps + 1 if self._passed is None else self._passed + 1
        if changed := list(self._closure.changes):
            cause = f"rank 0 has changed {', '.join(changed[:4])}, and the workers' copy is older"
        elif self._passed is None:
            cause = "loss_fn or the data set uses something that was built differently on each rank"
        else:
            cause = "loss_fn uses something outside the model that has changed on one side only"
        return (
            f"The self-check failed in step {step}: the same samples give {peer} a result that is "
            f"{gap:.2%} from rank 0's. The gradient may be wrong since step {since}. The likely "
            f"cause: {cause}. Pass such a module, tensor or object in connect(sync=[...]), and a "
            "number in master.backward(indices, name=value). If the ranks differ on purpose, "
            "pass check=False."
        )
