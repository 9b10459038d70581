"""The calls into C libraries that Python and torch have no function for. Each gives its reason.

Two other places go below Python: `cluster/mpi/pmix.py`, and `host_bytes` in `backend/tensors.py`.
"""

from __future__ import annotations

import ctypes
import functools
import os
import signal
import sys
from typing import Any

_PR_SET_PDEATHSIG = 1
_OMP_PAUSE_SOFT = 1
_libc = ctypes.CDLL(None)
# Looked up now, since a child may not take the loader's lock between fork and exec.
_prctl = getattr(_libc, "prctl", None)


def die_with(parent: int) -> None:
    """In a new child: have Linux kill it when its parent dies, or ranks would outlive `bcgc`."""
    if _prctl is not None:
        _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)


def keep_heap() -> None:
    """Stop glibc from returning each pass's memory, only to fault it in again for the next.

    That costs up to a quarter of a small CNN's pass. These are the limits that glibc itself
    would reach once it had seen large blocks.
    """
    trim_threshold = -1
    mmap_threshold = -3
    if mallopt := getattr(_libc, "mallopt", None):
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 64 << 20)


def may_read_memory() -> bool:
    """Return whether `process_vm_readv` is allowed. MPI assumes so, and else dies in mid-job.

    A system call filter refuses the call even on this process's own memory.
    """
    source = ctypes.c_char(b"x")
    target = ctypes.c_char()
    vectors = [(ctypes.c_size_t * 2)(ctypes.addressof(byte), 1) for byte in (target, source)]
    count = ctypes.c_ulong(1)
    flags = ctypes.c_ulong(0)
    read = getattr(_libc, "process_vm_readv", None)
    return read is not None and read(os.getpid(), vectors[0], count, vectors[1], count, flags) == 1


def rest_threads() -> None:
    """Put OpenMP's threads to sleep, by OpenMP 5's own call. They come back by themselves.

    They would spin for milliseconds after the optimizer's work, on cores that workers now need.
    """
    if pause := _openmp_pause():
        pause(_OMP_PAUSE_SOFT)


@functools.cache
def _openmp_pause() -> Any:
    return getattr(ctypes.CDLL(sys.modules["torch._C"].__file__), "omp_pause_resource_all", None)
