import types

from bcgc_mpi.runtime.transport.bell import Bell


def bells(count, absent=()):
    """Bells that know each other's names, as after an exchange over MPI."""
    names = []

    def exchange(own):
        names.append(own)
        return names

    made = [Bell(exchange) for _ in range(count)]
    names += absent
    return types.SimpleNamespace(each=made, last=Bell(exchange))


def test_a_ring_ends_one_wait_of_that_rank_alone():
    first, second, third = bells(3).each
    first.ring(1)
    third.ring(1)
    assert (second.wait(60), second.wait(0), third.wait(0)) == (True, False, False)


def test_a_rank_that_never_listens_does_not_silence_the_rest():
    first, _frozen, third = bells(3).each
    for _ in range(5000):
        first.ring(1)
    first.ring(2)
    assert third.wait(60)


def test_a_rank_on_another_host_is_out_of_reach():
    assert bells(2).last.reaches_all
    apart = bells(2, absent=[b"\0bcgc-on-another-host"]).last
    apart.ring(2)
    assert not apart.reaches_all
