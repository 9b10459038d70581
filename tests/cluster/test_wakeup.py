import os
import socket

import pytest

from bcgc_mpi.cluster.host.local_files import path_to
from bcgc_mpi.cluster.mpi.wakeup import WakeUps


def ranks(count, absent=()):
    """They learn each other's addresses as in an exchange over MPI, which ends with the last."""
    addresses, made = [], []

    def exchange(own):
        addresses.append(own)
        if len(addresses) < count:
            made.append(WakeUps(exchange))
        return [*addresses, *absent]

    made.append(WakeUps(exchange))
    return made[::-1]


def test_a_wake_up_ends_one_wait_of_that_rank_alone():
    first, second, third = ranks(3)
    first.wake(1)
    third.wake(1)
    assert (second.wait(60), second.wait(0), third.wait(0)) == (True, False, False)


def test_a_rank_that_never_listens_does_not_silence_the_rest():
    first, _frozen, third = ranks(3)
    for _ in range(5000):
        first.wake(1)
    first.wake(2)
    assert third.wait(60)


def test_a_rank_on_another_host_is_out_of_reach_even_with_the_same_process_id():
    near = ranks(2)[0]
    assert near.reaches_all
    apart = ranks(2, absent=[near._address.replace("(deleted)", "other")])[0]
    apart.wake(2)
    assert not (apart.reaches_all or near.wait(0))


@pytest.mark.skipif(os.geteuid() != 0, reason="acting as another user takes root")
def test_another_user_cannot_wake_a_rank():
    (rank,) = ranks(1)
    path = path_to(rank._address)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other:
        os.seteuid(65534)
        try:
            with pytest.raises(PermissionError):
                other.sendto(b"", path)
        finally:
            os.seteuid(0)
        assert not rank.wait(0)
        other.sendto(b"", path)
    assert rank.wait(0)
