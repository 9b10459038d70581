"""Rank 0 repeats a small pass of a worker's, for whatever else may differ between them."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Collection, Iterable

import numpy as np
import torch

from bcgc_mpi.errors import TrainingError
from bcgc_mpi.files import Notices, log
from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.gradients.randomness import kept, reseed
from bcgc_mpi.gradients.reference import gradient_error
from bcgc_mpi.gradients.trials import Trial, parts
from bcgc_mpi.library.inspection import Inspection
from bcgc_mpi.library.rehearsal import Rehearsal, rehearsing
from bcgc_mpi.library.surroundings import Surroundings
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.observer import Checks
from bcgc_mpi.runtime.master.steps import Round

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


class SelfCheck(Checks):
    def __init__(self, coordinator: Coordinator, enabled: bool) -> None:
        self._coordinator, self._model, self._enabled = coordinator, coordinator.model, enabled
        self._inspection = Inspection(self._model, coordinator.setups.take)
        self._surroundings = Surroundings(self._model) if enabled else None
        self._notices = Notices()
        self._steps = self._checks = self._samples = 0
        #: The last step with a check, and the last with one that has passed.
        self._checked = 0
        self._passed: int | None = None
        #: An urgent check is waited for. Any other is compared in a later step.
        self._due = self._urgent = self._resent = False
        self._awaited: dict[int, tuple[int, Trial, Peer]] = {}
        self._largest, self._patience = np.zeros(4), 1.0
        self._rest_until = self._skim_until = self._inspect_after = 0.0

    def before(self, positions: np.ndarray, call: Call) -> None:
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
            self.revise(positions, call, ())
            self._inspect_after = started + (time.monotonic() - started) * self._checks / _BUDGET

    def revise(self, positions: np.ndarray, call: Call, written: Collection[str]) -> None:
        step, share = self._coordinator.step, self._coordinator.setups.largest_pass(len(positions))
        self._urgent |= bool(self._surroundings and self._surroundings.look(now=True))
        with kept(self._generators()):
            self._inspection.examine(step, positions, share, call, written)
        if self._surroundings:
            self._surroundings.overlook()

    def after(self, round: Round, workers: list[Peer]) -> bool:
        for number in self._awaited.keys() & self._coordinator.inbox.checked.keys():
            step, ours, peer = self._awaited.pop(number)
            theirs = self._coordinator.inbox.checked.pop(number)
            if self._distance(ours.figures, theirs) > self._tolerance(ours, peer):
                self._urgent = True
            else:
                self._passed = max(step, self._passed or 0)
        if not (self._enabled and self._surroundings):
            return True
        self._urgent |= self._surroundings.look(now=self._due or self._urgent)
        self._due |= self._surroundings.unchecked and time.monotonic() > self._rest_until
        if not ((self._due or self._urgent) and workers):
            return True
        started, peer = time.monotonic(), workers[self._checks % len(workers)]
        weights = self._model.views_of(round.weights)
        with kept(self._generators()), rehearsing(self._model, round.call, weights) as rehearsal:
            gap = self._check(round, peer, rehearsal)
        self._surroundings.overlook()
        self._rest_until = started + (time.monotonic() - started) / _BUDGET
        if gap and not self._resent:  # Perhaps rank 0 set an attribute before connect().
            self._resent = True
            self._model.mirror.resend(None)
            if self._passed is None:
                return False
        if gap:
            raise TrainingError(self._alarm(round.step, peer, gap))
        self._checks, self._checked = self._checks + 1, self._steps
        self._due = self._urgent = self._surroundings.unchecked = False
        return True

    def verify(
        self, round: Round, passes: Iterable[np.ndarray], workers: list[Peer]
    ) -> dict[str, float]:
        model, setups = self._model, self._coordinator.setups
        with rehearsing(model, round.call, model.views_of(round.weights)) as rehearsal:
            error, random = gradient_error(
                *(model.total.gradient(), model.objective, model.layout, round.call),
                lambda rows: setups.take_as_in(round.step, rows, round.positions[rows]),
                passes,
                (setups.options.seed, round.step),
                rehearsal.undo,
            )
        alike = all(map(setups.is_alike, workers))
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
        watcher = self._surroundings and self._surroundings.watcher
        return [*self._model.mirror.generators, *(watcher.generators if watcher else ())]

    def _check(self, round: Round, peer: Peer, rehearsal: Rehearsal) -> float:
        """How far the worker is off, if that is certain. Otherwise 0."""
        setups = self._coordinator.setups
        (start, stop), *_ = setups.rows_held(round.positions)[peer.rank] or [(0, 0)]
        size = min(max(int(_SHARE * setups.largest_pass(len(round.positions))), _LEAST), _MOST)
        held = round.positions[start:stop]
        # Rounding can tip a ReLU or a maximum, so other samples must show a difference too.
        gaps = (self._compare(round, peer, rehearsal, own) for own in (held[:size], held[-size:]))
        found = list(itertools.takewhile(bool, gaps)) if len(held) else []
        return min(found) if len(found) == 2 else 0.0

    def _compare(
        self, round: Round, peer: Peer, rehearsal: Rehearsal, positions: np.ndarray
    ) -> float:
        ours: list[np.ndarray] = []
        theirs: list[np.ndarray] = []
        for attempt in range(_TRIES):
            # Other devices draw other numbers from a seed, so there the seeds' spread must show.
            seed, started = (
                0 if self._coordinator.setups.is_alike(peer) else attempt,
                time.monotonic(),
            )
            number = self._coordinator.ask_for_trial(peer, positions, seed)
            if (trial := self._own(rehearsal, positions, seed)) is None:
                return 0.0
            patience = self._patience * (4 * (time.monotonic() - started) + round.elapsed + 1)
            figures = self._coordinator.await_trial(number, patience if self._urgent else 0)
            if figures is None:
                self._patience *= 1 + self._urgent
                self._awaited[number] = round.step, trial, peer
                return 0.0
            ours, theirs = [*ours, trial.figures], [*theirs, figures]
            alike = [*itertools.combinations(ours, 2), *itertools.combinations(theirs, 2)]
            spread = max(itertools.starmap(self._distance, alike), default=0)
            gap = min(itertools.starmap(self._distance, itertools.product(ours, theirs)))
            if gap <= self._tolerance(trial, peer) + 3 * spread:
                self._passed = round.step
                return 0.0
        return gap

    def _own(self, rehearsal: Rehearsal, positions: np.ndarray, seed: int) -> Trial | None:
        try:
            rehearsal.undo()
            reseed(seed, 1)
            trial = rehearsal.trial(self._coordinator.setups.take(positions), seed)
        except Exception as error:
            self._enabled = False
            self._notices.warn(
                f"The self-check is off, since rank 0 cannot run loss_fn on {len(positions)} "
                f"samples ({type(error).__name__}: {str(error).partition(chr(10))[0]}). Let it run "
                "on the model's own device, or pass check=False."
            )
            return None
        norms = [np.linalg.norm(part) for part in parts(trial.figures, self._model.layout)]
        self._largest = np.maximum(self._largest, np.nan_to_num(norms, posinf=0))
        return trial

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

    def _tolerance(self, trial: Trial, peer: Peer) -> float:
        alike = self._coordinator.setups.is_alike(peer)
        return _COARSE if trial.coarse else _ALIKE if alike else _UNLIKE

    def _alarm(self, step: int, peer: Peer, gap: float) -> str:
        assert self._surroundings is not None
        since = step - self._steps + 1 if self._passed is None else self._passed + 1
        if changed := list(self._surroundings.changes):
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
