"""What a worker computes in a step: its micro-batches, and the blocks that each one feeds."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bcgc_mpi.coded.blocks import BlockTask, Task
from bcgc_mpi.passes.batch import Cuts
from bcgc_mpi.passes.samples.ring import marks


class WeightedRows(NamedTuple):
    """The rows of one forward and backward pass, and where its gradient goes."""

    #: Which of the batch, rising: rows while they are dealt out, and slots in the end.
    rows: np.ndarray
    #: Its weight in each block that it feeds.
    weights: dict[int, float]


def schedule(task: Task, cuts: Cuts) -> list[list[WeightedRows]]:
    """Return for each block, the passes to run before it is sent.

    Every worker cuts the same data into the same micro-batches.
    """
    passes: list[list[WeightedRows]] = [[] for _ in task.blocks]
    pieces = _by_samples if task.split == "samples" else _by_coordinates
    most = cuts.rows_for(task.micro_batch)
    for rows, weights in pieces(
        dataclasses.replace(task, shipped=task.shipped and cuts.placed), cuts.keys
    ):
        count = -(-len(rows) // most)
        ends = [len(rows) * index // count for index in range(count + 1)] if count else []
        for start, stop in itertools.pairwise(ends):
            slots = cuts.passes(rows[start:stop], task.micro_batch)
            passes[min(weights)] += [WeightedRows(of_pass, weights) for of_pass in slots]
    return passes


def _cuts(task: Task, block: BlockTask, positions: np.ndarray) -> np.ndarray:
    if task.shipped:
        return np.searchsorted(positions, marks(block.edges, task.samples))
    return marks(block.edges, len(positions))


def _by_samples(task: Task, positions: np.ndarray) -> Iterator[WeightedRows]:
    dealt = _deal(len(positions), tuple(block.size for block in task.blocks))
    for index, (block, rows) in enumerate(zip(task.blocks, dealt, strict=True)):
        cuts = _cuts(task, block, positions[rows])
        for part, weight in block.weights.items():
            yield WeightedRows(rows[cuts[part] : cuts[part + 1]], {index: weight})


@functools.lru_cache(maxsize=2)
def _deal(batch: int, sizes: tuple[int, ...]) -> list[np.ndarray]:
    """Return each block's rows, spread evenly over the batch and so over the ring."""
    counts = np.diff(marks(np.cumsum((0, *sizes)) / sum(sizes), batch))
    turns = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in counts])
    rows = np.argsort(np.argsort(turns, kind="stable"))
    return np.split(rows, np.cumsum(counts)[:-1])


def _by_coordinates(task: Task, positions: np.ndarray) -> Iterator[WeightedRows]:
    """Cut wherever any block does, so that each sample is computed once for all its blocks."""
    cuts = [_cuts(task, block, positions) for block in task.blocks]
    bounds = np.unique(np.concatenate(cuts))
    uses: dict[int, dict[int, float]] = {}
    for index, block in enumerate(task.blocks):
        firsts = np.searchsorted(bounds, cuts[index]).tolist()
        for part, weight in block.weights.items():
            for piece in range(firsts[part], firsts[part + 1]):
                uses.setdefault(piece, {})[index] = weight
    for piece, weights in uses.items():
        yield WeightedRows(np.arange(bounds[piece], bounds[piece + 1]), weights)
