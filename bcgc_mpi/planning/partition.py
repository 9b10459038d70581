"""Partitions: conversions between their forms, rounding, and projection."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bcgc_mpi.coded.codes import CODES
from bcgc_mpi.errors import InputError
from bcgc_mpi.planning.plan import Block, Plan

#: The share of the gradient at each redundancy.
Shares = Mapping[int, float]


def to_partition(redundancies: ArrayLike, workers: int) -> np.ndarray:
    """Return the paper's x from its s: how many coordinates have each redundancy."""
    levels = np.asarray(redundancies)
    if levels.dtype.kind not in "iu" or levels.min() < 0 or levels.max() >= workers:
        raise InputError(f"Redundancies must be whole numbers from 0 to {workers - 1}.")
    return np.bincount(levels, minlength=workers)


def to_redundancies(partition: ArrayLike) -> np.ndarray:
    """Return the paper's s from its x: each coordinate's redundancy, rising."""
    sizes = np.asarray(partition)
    if sizes.dtype.kind not in "iu" or sizes.min() < 0:
        raise InputError("A partition holds whole numbers of coordinates, 0 or more.")
    return np.repeat(np.arange(len(sizes)), sizes)


def shares_from_work(work: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Return the shares at which the blocks are sent after `work`, up to a common factor."""
    shares = np.diff(np.maximum.accumulate(work), prepend=0.0) / loads
    return shares / shares.sum()


def project_onto_simplex(point: np.ndarray) -> np.ndarray:
    """Return the nearest point with x ≥ 0 and Σx = 1.

    Sorting finds the λ that the paper bisects for.
    """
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


def on_layers(blocks: Sequence[Block], layers: Sequence[int]) -> tuple[Block, ...]:
    """Move each block's end to the nearest end of a layer. Blocks that become empty go."""
    edges = np.cumsum([0, *layers])
    ends = np.cumsum([block.size for block in blocks])
    sizes = np.diff(edges[np.abs(edges - ends[:, None]).argmin(axis=1)], prepend=0).tolist()
    return tuple(
        Block(block.redundancy, size) for block, size in zip(blocks, sizes, strict=True) if size
    )


def with_blocks(plan: Plan, blocks: Sequence[Block], **fields: Any) -> Plan:
    """Return the plan, unscored, with blocks of other sizes at some of its redundancies."""
    matrices = dict(zip(plan.levels, plan.matrices, strict=False))
    kept = tuple(matrices[block.redundancy] for block in blocks if matrices)
    unscored: dict[str, Any] = {"expected_runtime": None, "completion_probability": None}
    return dataclasses.replace(plan, blocks=tuple(blocks), matrices=kept, **unscored | fields)


def refit(plan: Plan, workers: int, parameters: int) -> Plan:
    """Return the nearest plan for other sizes, unsolved. It keeps the least redundancy if it can.

    Matrices fit one number of workers only. For another, the cyclic code stands in.
    """
    if (workers, parameters) == (plan.workers, plan.parameters):
        return plan
    shares = dict(zip(plan.levels, plan.shares, strict=True))
    if workers == plan.workers:
        return with_blocks(plan, round_blocks(shares, parameters), parameters=parameters)
    if plan.matrices:
        plan = dataclasses.replace(plan, code="cyclic", matrices=(), approximate=False)
    least = min(plan.levels[0], workers - 1)
    levels = [level for level in CODES[plan.code].levels(workers) if level >= least]
    most = max(plan.levels[-1], levels[0])
    blocks = round_blocks(snap(shares, [s for s in levels if s <= most]), parameters)
    return with_blocks(plan, blocks, workers=workers, parameters=parameters, capacities=())
