"""How many threads torch gets, and whether that number is the user's choice.

torch does not tell whether a script has called `set_num_threads`. So each rank starts with the
number that a session would give it anyway, and any other number is the script's.
"""

from __future__ import annotations

import os
import sys

from bcgc_mpi.cluster.host.environment import (
    core_count,
    launched,
    local_rank,
    local_ranks,
    whole_cores,
)

_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
#: Set where OMP_NUM_THREADS is this rank's share, and no choice of the user's.
_SHARE = "BCGC_SHARED_THREADS"


def start_with_share() -> None:
    """Give this rank its share of the host's cores, unless a variable has set a number."""
    if any(os.environ.get(name) for name in _VARIABLES):
        return
    rank = launched()[1]
    cores = whole_cores()
    workers = max(local_ranks() - (rank == local_rank()), 1)
    share = max(cores // workers, 1)
    if rank == 0 and workers <= core_count():  # It works while they do not.
        share = cores
    os.environ["OMP_NUM_THREADS"] = os.environ[_SHARE] = str(share)
    # A torch that is loaded has read the variable. Under a launcher, it starts with one thread.
    if (loaded := sys.modules.get("torch")) and loaded.get_num_threads() in (1, cores):
        loaded.set_num_threads(share)


def chosen_threads(threads: int) -> int | None:
    """Return torch's number of `threads` if it is the user's choice, and otherwise None."""
    is_the_share = str(threads) == os.environ.get(_SHARE) == os.environ.get("OMP_NUM_THREADS")
    return None if is_the_share else threads
