"""Partitions: conversions between their forms, rounding, and projection."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bcgc_mpi.coding import CODES
from bcgc_mpi.errors import InputError
from bcgc_mpi.planning.plan import Block, Plan

#: The share of the gradient at each redundancy.
Shares = Mapping[int, float]


def to_partition(redundancies: ArrayLike, workers: int) -> np.ndarray:
    """The paper's x from its s: how many coordinates have each redundancy."""
    levels = np.asarray(redundancies)
    if levels.dtype.kind not in "iu" or levels.min() < 0 or levels.max() >= workers:
        raise InputError(f"Redundancies must be whole numbers from 0 to {workers - 1}.")
    return np.bincount(levels, minlength=workers)


def to_redundancies(partition: ArrayLike) -> np.ndarray:
    """The paper's s from its x: each coordinate's redundancy, rising."""
    sizes = np.asarray(partition)
    if sizes.dtype.kind not in "iu" or sizes.min() < 0:
        raise InputError("A partition holds whole numbers of coordinates, 0 or more.")
    return np.repeat(np.arange(len(sizes)), sizes)


def shares_from_work(work: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The shares at which the blocks are sent after `work`, up to a common factor."""
    shares = np.diff(np.maximum.accumulate(work), prepend=0.0) / loads
    return shares / shares.sum()


def project_onto_simplex(point: np.ndarray) -> np.ndarray:
    """The nearest point with x ≥ 0 and Σx = 1. Sorting finds the λ that the paper bisects for."""
    falling = np.sort(point)[::-1]
    shifts = (1 - np.cumsum(falling)) / np.arange(1, len(point) + 1)
    return np.maximum(point + shifts[np.flatnonzero(falling + shifts > 0)[-1]], 0)


def snap(shares: Shares, levels: Sequence[int]) -> Shares:
    """Move each share to the nearest of `levels`."""
    moved: dict[int, float] = {}
    offered = np.asarray(levels)
    for level, share in shares.items():
        nearest = int(offered[np.abs(offered - level).argmin()])
        moved[nearest] = moved.get(nearest, 0.0) + share
    return moved


def round_blocks(shares: Shares, parameters: int) -> tuple[Block, ...]:
    """Round the running totals, so that errors do not add up and an empty block stays empty."""
    levels = sorted(shares)
    totals = np.cumsum([shares[level] for level in levels])
    sizes = np.diff(np.round(totals / totals[-1] * parameters), prepend=0)
    return tuple(Block(int(s), int(size)) for s, size in zip(levels, sizes, strict=True) if size)


def refit(plan: Plan, workers: int, parameters: int) -> Plan:
    """The nearest plan for other sizes, unsolved. It keeps the least redundancy if it can."""
    if (workers, parameters) == (plan.workers, plan.parameters):
        return plan
    least = min(plan.levels[0], workers - 1)
    levels = [level for level in CODES[plan.code].levels(workers) if level >= least]
    most = max(plan.levels[-1], levels[0])
    shares = dict(zip(plan.levels, plan.shares, strict=True))
    return dataclasses.replace(
        plan,
        workers=workers,
        parameters=parameters,
        blocks=round_blocks(snap(shares, [s for s in levels if s <= most]), parameters),
        capacities=plan.capacities if workers == plan.workers else (),
        expected_runtime=None,
        completion_probability=None,
    )
