"""Gives a Hugging Face script its rank and its device from the start.

The script must see a world of one process, or its batches would be divided among the ranks. So
Accelerate starts no group, calls every rank process 0, and has no barrier. `know_rank` mends that.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import accelerate
import torch
from transformers import TrainingArguments

from bcgc_mpi.library.port import (
    Session,
    accelerators,
    device_number,
    launched,
    make_current,
    start_job,
)

_RELEASE = ("main_process_first", b"")


class RankState:
    """Accelerate's state of the process, but with a given rank.

    The state itself is shared by all `TrainingArguments`, and each new one resets it.
    """

    def __init__(self, rank: int) -> None:
        self.process_index = self.local_process_index = rank

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(accelerate.PartialState(), name)


def take_rank(args: TrainingArguments) -> None:
    """Only rank 0 is to save and to log."""
    args._n_gpu = min(args.n_gpu, 1)  # As the Trainer does, to keep DataParallel away.
    if rank := launched()[1]:
        args.distributed_state = RankState(rank)
        state = accelerate.PartialState()
        state.process_index = state.local_process_index = rank


def know_device() -> None:
    """From now on this rank's own device is the current one, and each `TrainingArguments` names it.

    They would all take the first. Hiding the others is too late once anything has asked for CUDA.
    """
    own = {
        kind: torch.device(kind, device_number(count))
        for kind, count in accelerators().items()
        if count > 1
    }
    stock: Any = TrainingArguments.device

    def device(args: TrainingArguments) -> torch.device:
        first = stock.fget(args)  # This also makes it the current one.
        make_current(chosen := own.get(first.type, first))
        return chosen

    for chosen in own.values():
        make_current(chosen)
    TrainingArguments.device = property(device, doc=stock.__doc__)


def know_rank() -> None:
    """From now on each `TrainingArguments` has its rank, and `main_process_first` orders them."""
    stock = TrainingArguments.__post_init__

    @functools.wraps(stock)
    def with_rank(args: TrainingArguments) -> None:
        stock(args)
        take_rank(args)

    TrainingArguments.__post_init__ = with_rank
    TrainingArguments.main_process_first = _rank_0_first
    accelerate.PartialState.main_process_first = _rank_0_first
    accelerate.PartialState.local_main_process_first = _rank_0_first


@contextlib.contextmanager
def _rank_0_first(*_: Any, **__: Any) -> Iterator[None]:
    """Rank 0 is the only main process, on any host. It never waits for the workers."""
    job = start_job()
    if Session.running:  # Within `train`, rank 0 runs the loop alone.
        yield
    elif job.is_master:
        try:
            yield
        finally:
            job.announce(_RELEASE)
    else:
        while (news := job.announcement()) != _RELEASE:
            if news is None:  # Rank 0 has been interrupted, and says so itself.
                raise SystemExit(0)
        yield
