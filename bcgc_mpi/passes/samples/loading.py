"""Reads samples in processes of their own, and ahead of the pass that needs them."""

from __future__ import annotations

import functools
import itertools
import math
import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor

import numpy as np
import torch
from torch.utils.data import default_collate

from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.passes.samples.datasets import Samples, WholeData, joined

#: Seeds all random generators for a read, from the run's seed, the step and the row.
Seed = Callable[[int, int, int], None]

# A request is cut into this many tasks for each process, so that they end together.
_TASKS = 2
#: What a loading process reads. It gets that by being forked.
_data: WholeData
_seed: Seed


def _start(data: WholeData, seed: Seed, parent: int) -> None:
    global _data, _seed
    _data = data
    _seed = seed
    torch.set_num_threads(1)

    def follow() -> None:
        while os.getppid() == parent:
            time.sleep(0.25)
        os._exit(0)

    threading.Thread(target=follow, daemon=True).start()


def _read(
    key: tuple[int, int], rows: np.ndarray, positions: np.ndarray, singly: bool, stack: bool
) -> tuple[bytes, float]:
    """Return the pickled samples, and the seconds that each has taken."""
    started = time.monotonic()
    seed = functools.partial(_seed, *key)
    seed(int(rows[0]))
    samples = _data.singly(seed, rows, positions) if singly else _data.take(positions)
    if stack and type(samples.items[0]) in (tuple, list):  # Far fewer tensors to pickle.
        columns = default_collate(samples.items)
        if all(map(torch.is_tensor, columns)):
            samples = Samples(columns, [])
    return bytes(packed(samples)), (time.monotonic() - started) / len(rows)


class Loader:
    """A pool of forked processes that read a worker's samples before its passes need them."""

    def __init__(
        self, data: WholeData, seed: Seed, processes: int, singly: bool, stack: bool
    ) -> None:
        """Seeding `singly` is slower, and makes a sample's draws the same however it is ordered.

        With `stack`, the processes do the default collation.
        """
        self._data = data
        self._processes = processes
        self._how = (singly, stack)
        self._seed = seed
        #: The seconds per sample at which all processes together have read the latest samples.
        self.pace = 0.0
        self._pool: ProcessPoolExecutor | None = None
        #: By step, row and position: the task that reads the sample, and its place in the task.
        self._ordered: dict[tuple[int, int, int], tuple[Future[tuple[bytes, float]], int]] = {}

    def order(self, key: tuple[int, int], rows: np.ndarray, positions: np.ndarray) -> None:
        """Start to read these samples, for the seed and the step in `key`."""
        if self._pool is None:
            context = multiprocessing.get_context("fork")
            facts = (self._data, self._seed, os.getpid())
            self._pool = ProcessPoolExecutor(self._processes, context, _start, facts)
        names = [(key[1], *pair) for pair in zip(rows.tolist(), positions.tolist(), strict=True)]
        lacking = [place for place, name in enumerate(names) if name not in self._ordered]
        size = max(math.ceil(len(lacking) / (_TASKS * self._processes)), 1)
        for places in (lacking[start : start + size] for start in range(0, len(lacking), size)):
            task = self._pool.submit(_read, key, rows[places], positions[places], *self._how)
            self._ordered |= {names[place]: (task, inner) for inner, place in enumerate(places)}

    def take(self, key: tuple[int, int], rows: np.ndarray, positions: np.ndarray) -> Samples:
        self._forget(all_but=(key[1], key[1] + 1))
        self.order(key, rows, positions)
        pairs = zip(rows.tolist(), positions.tolist(), strict=True)
        places = [self._ordered[key[1], row, position] for row, position in pairs]
        seconds = sum(task.result()[1] for task, _ in places)
        self.pace = seconds / len(places) / self._processes
        runs = itertools.groupby(places, key=lambda place: place[0])
        return joined(
            [
                pickle.loads(task.result()[0]).take(np.array([inner for _, inner in run]))
                for task, run in runs
            ]
        )

    def _forget(self, all_but: tuple[int, int]) -> None:
        for name in [name for name in self._ordered if name[0] not in all_but]:
            self._ordered.pop(name)[0].cancel()

    def close(self) -> None:
        """It starts again when it is next needed, with the data set as it is then."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None
        self._ordered = {}
