"""How large data may be. Each check comes before the memory is taken."""

from __future__ import annotations

import contextlib
import resource
from collections.abc import Iterator
from pathlib import Path

from bcgc_mpi.errors import InputError

MOST_BYTES = 2 << 30
MOST_COLUMNS = 100_000
MOST_NUMBERS = 10**9
# As float32: once whole, and once cut into a training and a test part.
_BYTES_PER_NUMBER = 8
_REMEDY = "Load it with a Dataset of your own: --data FILE.py:FUNCTION."


def check_width(path: Path, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{path} has {columns} columns, over the limit of {MOST_COLUMNS}.")


def check_count(path: Path, rows: int, width: int, stored_bytes: int = 0) -> None:
    """`stored_bytes` is what each number takes as it is read."""
    if rows * width > MOST_NUMBERS:
        raise InputError(
            f"{path} gives {rows} × {width} numbers, over the limit of {MOST_NUMBERS:.0e}. "
            + _REMEDY
        )
    needed = rows * width * (_BYTES_PER_NUMBER + stored_bytes)
    if needed > (free := _free_memory()):
        raise InputError(
            f"{path} gives {rows} × {width} numbers, which need {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB are free. {_REMEDY}"
        )


@contextlib.contextmanager
def fitting(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. {_REMEDY}") from None


def _free_memory() -> float:
    """Return the least that the machine, the cgroup and `ulimit -v` allow."""
    bounds = [float("inf")]
    with contextlib.suppress(OSError, ValueError, IndexError):
        words = Path("/proc/meminfo").read_text().split()
        bounds.append(int(words[words.index("MemAvailable:") + 1]) * 1024)
        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            bounds.append(most - pages * resource.getpagesize())
        bounds.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(bounds)
