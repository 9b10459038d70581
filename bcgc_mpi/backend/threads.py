"""torch's threads: whether their number is the user's choice, and keeping them out of the way.

Under a launcher, MKL assumes that the ranks fill the host, and torch starts with one thread.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend.memory import is_wrapper

#: The number that torch had by default, once a session has set it and put it back.
_restored: set[int] = set()


def chosen_threads(by_variable: bool = True) -> int | None:
    """Return torch's threads if `torch.set_num_threads` has set them, and otherwise None.

    With `by_variable`, OMP_NUM_THREADS and MKL_NUM_THREADS count as a choice too.
    """
    threads = torch.get_num_threads()
    if by_variable and (os.environ.get("OMP_NUM_THREADS") or os.environ.get("MKL_NUM_THREADS")):
        return threads
    if threads in _restored:
        return None
    try:  # `set_num_threads` takes the choice away from MKL.
        return None if ctypes.CDLL(torch._C.__file__).mkl_serv_get_dynamic() else threads
    except (AttributeError, OSError):  # Without MKL, the default is the number of cores.
        return threads if threads == 1 and by_variable else None


@functools.cache
def _pause() -> Any:
    with contextlib.suppress(AttributeError, OSError):
        return ctypes.CDLL(torch._C.__file__).omp_pause_resource_all


def rest_threads() -> None:
    """OpenMP's threads spin for milliseconds after their work, on cores that workers now need."""
    if torch.get_num_threads() > 1 and _pause():
        _pause()(1)  # omp_pause_soft. They come back by themselves.


def rows_of(tensor: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
    """Return a copy of these rows, with the tensor's class and attributes.

    It is made without waking those threads wherever NumPy can make it.
    """
    taken = None
    if tensor.is_cpu and not tensor.is_sparse and tensor.is_contiguous():
        with contextlib.suppress(TypeError, RuntimeError):
            taken = torch.from_numpy(tensor.numpy().take(rows, 0))
    if taken is None:
        taken = tensor.index_select(0, torch.from_numpy(rows).to(tensor.device))
    if not is_wrapper(tensor):
        if type(taken) is not type(tensor) and not isinstance(tensor, torch.nn.Parameter):
            taken = taken.as_subclass(type(tensor))
        vars(taken).update(vars(tensor))
    return taken


@contextlib.contextmanager
def threads_restored() -> Iterator[None]:
    threads = torch.get_num_threads()
    chosen = chosen_threads(by_variable=False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _restored.clear()
        _restored.update([] if chosen else [threads])
