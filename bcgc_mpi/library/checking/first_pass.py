"""What rank 0 checks in a session's first step, by running the loss itself."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from bcgc_mpi.errors import InputError, in_brief
from bcgc_mpi.library.checking.sandbox import Sandbox, Trial
from bcgc_mpi.notices import log
from bcgc_mpi.passes.objective import no_count
from bcgc_mpi.passes.outputs import Output
from bcgc_mpi.passes.samples.collated import BatchReader
from bcgc_mpi.passes.samples.datasets import Part
from bcgc_mpi.passes.samples.uncut import Uncut


def repeats(
    sandbox: Sandbox,
    take: Callable[[np.ndarray], Part],
    key: tuple[int, int, int],
    output: Output,
    alike: bool,
    several: np.ndarray,
) -> bool:
    """Return whether a worker's pass has the loss that it has here, as far as can be told.

    That covers what each rank keeps for itself, such as whole numbers that differ at the start.
    The worker is `alike` if it draws the same random numbers from that `key`. A loss that is a
    pair is also checked, on the samples in the slots `several`.
    """
    its_samples = functools.partial(take, output.slots)
    try:
        ours = again = sandbox.run(its_samples, key)
        if not (agree := _agree(ours, output.sums["loss"])):
            again = sandbox.run(its_samples, key if alike else (key[0] + 1, *key[1:]))
    except Exception as error:
        log.info("Rank 0 cannot repeat a worker's pass (%s).", in_brief(error))
        return True
    if ours.loss.paired:
        _check_pair(sandbox, functools.partial(take, several))
    return agree or _sum_of(again) != _sum_of(ours)  # A random loss may well differ.


def _sum_of(trial: Trial) -> float:
    return float(trial.loss.tensor.item() * trial.loss.factor)


def _agree(ours: Trial, theirs: tuple[float, float]) -> bool:
    """Other hardware may round otherwise in the latter half of the digits."""
    count = ours.loss.count
    tolerance = ours.precision**0.5
    slack = tolerance * count / 100  # For a loss whose terms cancel.
    return np.allclose(theirs, (_sum_of(ours), count), tolerance, slack, equal_nan=True)


def _check_pair(sandbox: Sandbox, take: Callable[[], Part]) -> None:
    """Refuse a pair that is no (sum, count), as far as the halves of these samples show that."""
    halves: list[Trial] = []
    with contextlib.suppress(Exception):  # A batch that stays whole need not have halves.
        uncut = sandbox.run(take)
        if not uncut.random:
            halves = _halves(sandbox, sandbox.read(take))
    if not halves:
        return
    count = uncut.loss.count
    counts = [half.loss.count for half in halves]
    is_a_share = max(count, *counts) <= 1 and any(value % 1 for value in [count, *counts])
    if is_a_share and abs(sum(counts) - count) > 0.25 * count:
        raise no_count("loss", "does not add up over the samples, as a count does")
    total = _sum_of(uncut)
    both = sum(map(_sum_of, halves))
    if abs(both / 2 - total) < 0.25 * abs(total) and abs(sum(counts) - count) < 0.25 * count:
        raise InputError(
            "loss_fn returned a pair, which is read as (sum, count), but its first part is a "
            'mean. Use reduction="sum", or return the mean alone.'
        )


def _halves(sandbox: Sandbox, samples: Part) -> list[Trial]:
    if isinstance(samples, Uncut):
        samples = BatchReader().read(samples.collated(sandbox.objective.collate_fn))[0]
    parts = [samples.take(rows) for rows in np.array_split(np.arange(samples.size), 2)]
    return [sandbox.run(lambda part=part: part) for part in parts if samples.size > 1]  # type: ignore[misc]
