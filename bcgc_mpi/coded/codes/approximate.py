"""The encoding matrices of the usual approximate codes. `load` is the subsets per worker."""

from __future__ import annotations

import numpy as np


def ignore_stragglers(workers: int) -> np.ndarray:
    """No coding: each worker has a subset of its own, and a straggler's is left out."""
    return np.eye(workers)


def erasurehead(workers: int, load: int) -> np.ndarray:
    """Return the fractional repetition code, as Wang, Charles and Papailiopoulos (2019) use it.

    Groups of `load` workers share a part of the data. If that does not divide N, some groups have
    one more worker.
    """
    groups = workers // load
    return np.eye(groups)[np.arange(workers) * groups // workers]


def bernoulli(workers: int, load: int, seed: int) -> np.ndarray:
    """Return the code of Charles, Papailiopoulos and Ellenberg (2017).

    A worker has each subset with chance load / N, so it may have none, and a subset no worker.
    """
    rng = np.random.default_rng([seed, 4])
    while not (matrix := rng.random((workers, workers)) < load / workers).any():
        pass
    return matrix.astype(float)
