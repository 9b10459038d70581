import pytest

from bcgc_mpi.runtime.master.cores import Cores
from bcgc_mpi.runtime.master.greetings import Peer


def peer(rank, cores=(4, 6), machine="one", quota=None):
    hello = {"machine": machine, "cores": list(cores), "core_count": quota or len(cores)}
    return Peer(rank, hello)


@pytest.mark.parametrize(
    ("workers", "cores"),
    [
        ([peer(2), peer(1), peer(3, machine="two")], [6, 4, None]),
        ([peer(1)], [None]),
        ([peer(1), peer(2), peer(3)], [None] * 3),
        ([peer(1, quota=1), peer(2, quota=1)], [None] * 2),
        ([peer(1), peer(2, (6, 7))], [None] * 2),
        ([peer(1, machine="two"), peer(2, machine="two")], [None] * 2),
    ],
)
def test_workers_get_a_core_each_only_if_they_just_fill_the_masters(workers, cores):
    shared = Cores({worker.rank: worker for worker in workers}, peer(0).hello)
    assert list(map(shared.own_core, workers)) == cores
