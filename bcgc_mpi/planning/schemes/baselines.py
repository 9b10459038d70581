"""The schemes that the paper compares itself with."""

from __future__ import annotations

import numpy as np

from bcgc_mpi.errors import InputError
from bcgc_mpi.planning.partition import Shares
from bcgc_mpi.planning.problem import Problem

_ALPHA = 6
_SHORTLIST = 4


def uncoded(problem: Problem) -> Shares:
    _require_level_zero(problem, "uncoded")
    return {0: 1.0}


def single_block(problem: Problem) -> Shares:
    """Tandon et al.'s code at its best redundancy."""
    return _tuned(problem, np.zeros(len(problem.levels)))


def tandon_partial(problem: Problem) -> Shares:
    """Tandon et al.'s two stages: a share (s+1)/(s+α) uncoded, the rest at the best s ≥ 1."""
    _require_level_zero(problem, "tandon-partial")
    if len(problem.levels) < 2:
        raise InputError(
            "tandon-partial needs two blocks, one with redundancy 1 or more. Use at least 2 "
            "workers, and relax --max-redundancy and --max-blocks."
        )
    levels = np.array(problem.levels)
    return _tuned(problem, (levels + 1) / (levels + _ALPHA), first=1)


def _tuned(problem: Problem, plain: np.ndarray, first: int = 0) -> Shares:
    """The best level to hold all but the share `plain`: shortlisted on draws, then scored."""
    waits, weights = problem.sample
    times = waits * (plain + (1 - plain) * problem.loads)
    if plain.any():
        times = np.maximum(times, waits[:, :1] * plain)
    missed = weights @ (times > (problem.deadline or np.inf))
    ranked = np.lexsort((-problem.loads, weights @ times, missed))
    last = len(plain) - 1
    shortlist = dict.fromkeys([*ranked[ranked >= first][:_SHORTLIST].tolist(), last])
    candidates = [{0: plain[i]} | {problem.levels[i]: 1 - plain[i]} for i in shortlist]
    return problem.best(candidates)


def _require_level_zero(problem: Problem, scheme: str) -> None:
    if problem.levels[0] > 0:
        raise InputError(
            f"{scheme} has a block with no redundancy. Drop --min-redundancy, or change scheme."
        )


def ferdinand(problem: Problem) -> Shares:
    """Ferdinand and Draper's hierarchical code with r = L layers."""
    return _layers(problem.workers, problem.parameters, problem.parameters)


def ferdinand_half(problem: Problem) -> Shares:
    """Return the same with r = L/2 layers."""
    return _layers(problem.workers, problem.parameters, (problem.parameters + 1) // 2)


def _layers(workers: int, parameters: int, layers: int) -> Shares:
    """Layer j holds k_j coordinates at redundancy N−k_j. Maximise min_j (N−k_j+1)/j.

    Several k reach the maximum. This takes the most even one: every layer that can is widened
    to 2 before any is widened to 3, and so on.
    """
    if layers * workers <= parameters:
        return {0: 1.0}

    def room(value: float) -> np.ndarray:
        """Return how many layers may have k ≥ 1, 2, ... N at this value of the objective."""
        return np.minimum(np.floor(np.arange(workers, 0, -1) / value * (1 + 1e-15)), layers)

    low = 0.5 / layers
    high = workers / layers
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if room(middle).sum() >= parameters else (low, middle)
    at_least = np.diff(np.minimum(np.cumsum(room(low)), parameters), prepend=0)
    exactly = -np.diff(at_least, append=0)
    return {workers - k: k * count / parameters for k, count in enumerate(exactly, 1) if count}
