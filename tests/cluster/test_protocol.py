import dataclasses
import types

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi.cluster import protocol
from bcgc_mpi.cluster.channel import _CODECS, KINDS, Channel
from bcgc_mpi.cluster.mpi.transport import MpiTransport

VALUES = {
    int: st.integers(-(2**63), 2**63 - 1),
    float: st.floats(allow_nan=False),
    bool: st.booleans(),
    str: st.text(),
    protocol.Bytes: st.binary(),
}
VALUES[protocol.Timing] = st.builds(
    protocol.Timing, *map(VALUES.get, protocol.Timing.__annotations__.values())
)


def test_every_message_has_a_receiver():
    every = {*protocol.Message.__subclasses__(), *protocol.InRound.__subclasses__()}
    assert every - {protocol.InRound} == set(KINDS)


@pytest.mark.parametrize("kind", KINDS)
@given(data=st.data())
def test_a_message_arrives_as_it_was_sent(kind, data):
    sent = kind(*(data.draw(VALUES[field.type]) for field in dataclasses.fields(kind)))
    head, parts = _CODECS[kind].encode(sent)
    assert len(head) + 1 + 8 * len(parts) <= 256
    assert _CODECS[KINDS[head[0]]].decode(head.ljust(256, b"\xff"), parts) == sent


@pytest.mark.parametrize(("code", "raised"), [("dead", False), ("other", True)])
def test_the_roll_call_overlooks_only_a_death(monkeypatch, code, raised):
    class Failure(Exception):
        def Get_error_class(self):
            return code

    def failing(*_):
        raise Failure

    monkeypatch.setenv("OMPI_MCA_mpi_ft_enable", "1")
    world = object.__new__(MpiTransport)
    world._mpi = types.SimpleNamespace(Exception=Failure, ERR_PROC_FAILED="dead")
    world._comm = types.SimpleNamespace(Improbe=failing)
    if raised:
        with pytest.raises(Failure):
            world.knocked(0)
    else:
        assert world.knocked(0) is False


def test_a_transfer_with_a_dead_rank_fails_and_never_reaches_the_transport():
    transport = types.SimpleNamespace(dead={2}, send=None, receive=None)
    channel = Channel(transport, types.SimpleNamespace(now=lambda: 0.0))
    for transfer in (channel.send_bytes(b"x", 2, 0), channel.receive_bytes(bytearray(1), 2, 0)):
        assert transfer.done and transfer.failed
    assert not channel.pending
