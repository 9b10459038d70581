"""A step's blocks, and each worker's task in them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bcgc_mpi.coded.codes.code import Code
from bcgc_mpi.passes.layout import Layout, Slot


@dataclass(frozen=True)
class CodedBlock:
    """Some of the gradient, with the code that it is sent in."""

    #: Its number of coordinates. Split by samples, it has that share of the batch instead.
    size: int
    #: It can be decoded without so many workers, whichever they are.
    redundancy: int
    code: Code
    #: For each worker, the work that it has done when it sends this block, in subsets.
    work: np.ndarray


@dataclass(frozen=True)
class Coding:
    """How all steps are coded, for as long as the workers stay the same."""

    #: In the order of rising redundancy, in which they are computed.
    blocks: tuple[CodedBlock, ...]
    #: What a block is a share of: "coordinates", "layers" or "samples".
    split: str
    #: The most samples of one pass, if that has been chosen.
    micro_batch: int | None
    #: The codes decode only an estimate of the gradient.
    approximate: bool
    #: A code amplifies rounding errors, and two workers may round the same pass differently.
    rounds_unlike: bool


@dataclass(frozen=True)
class BlockTask:
    """What one worker computes for one block."""

    size: int
    #: Where the block's code cuts the data into parts, in [0, 1].
    edges: np.ndarray
    #: The weight of each part that this worker computes, in the order of computing.
    weights: dict[int, float]
    #: The code amplifies rounding errors, so the block travels as float64.
    wide: bool
    work: float


@dataclass(frozen=True)
class Task:
    """One worker's part in every step."""

    split: str
    blocks: tuple[BlockTask, ...]
    micro_batch: int
    #: The length of the data set.
    samples: int
    #: Workers hold only their own stretches of the ring, so a batch is cut where those end.
    shipped: bool


def block_task(block: CodedBlock, worker: int | None) -> BlockTask:
    """Return the worker's row of the block's code. For None, every part is computed once."""
    code = block.code
    if worker is None:
        weights = dict.fromkeys(range(len(code.edges) - 1), 1.0)
    else:
        weights = dict(zip(code.parts(worker), code.row(worker).tolist(), strict=True))
    return BlockTask(
        block.size, code.edges, weights, code.amplifies, float(block.work[worker or 0])
    )


def slots_of(task: Task, layout: Layout) -> list[Slot]:
    """Return the shape of each block's result. The first one also carries the loss.

    Later blocks get later tensors, which a backward pass reaches first.
    """
    if task.split == "samples":
        return [layout.slot(0, layout.flat_size, True, block.wide) for block in task.blocks]
    starts = itertools.accumulate((block.size for block in task.blocks), initial=0)
    return [
        layout.slot(start, start + block.size, counts=not start, wide=block.wide)
        for start, block in zip(starts, task.blocks, strict=False)
    ]
