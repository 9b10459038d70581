"""ZeroMQ sockets that talk only to holders of the key.

CURVE encrypts all traffic. Every side has the same pair of keys, made from the key file, so each
proves to the other that it has the file. libzmq makes that handshake on a thread of its own, and
hands us nothing from a peer that has failed it.
"""

from __future__ import annotations

import contextlib
import logging
import resource
import secrets
import socket
from typing import NamedTuple

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from bcgc_mpi.cluster.guests.address import Address
from bcgc_mpi.cluster.host.environment import core_count

#: No message has more bytes of payload. So few can a stranger make a connection hold.
SEGMENT = 64 << 10
_OVERHEAD = 1024
# Milliseconds: until a connection that has not shown the key is closed, between two pings, and
# until a connection that answers none is. libzmq answers pings also while Python is busy.
_HANDSHAKE = 5_000
_PING = 1_000
_SILENCE = 10_000
# With -1 for never, libzmq would also drop the messages that have come and are still unread.
_NEVER = 10**9
_MOST_THREADS = 4


class Sockets:
    """Makes a process's sockets, and closes them."""

    def __init__(self, key: bytes) -> None:
        self._secret = z85.encode(key)
        self._public = zmq.curve_public(self._secret)
        self._context = zmq.Context(min(core_count(), _MOST_THREADS))  # They encrypt.
        quiet = logging.Logger("unheard")  # It would log each client's public key.
        quiet.disabled = True
        self._authenticator = ThreadAuthenticator(self._context, log=quiet)
        self._authenticator.start()
        self._authenticator.configure_curve_callback("*", _OnlyKey(self._public))
        # Each idle connection has a file until it is closed, and checkpoints need files too.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def listening(self, address: Address) -> zmq.Socket[bytes]:
        """Return a socket that takes connections there. Port 0 is any that is free."""
        router = self._made(zmq.ROUTER, address)
        router.curve_server = True
        router.router_mandatory = True
        router.backlog = socket.SOMAXCONN
        try:
            router.bind(f"tcp://{address}")
        except zmq.ZMQError:
            router.close()
            raise
        return router

    def connecting(self, pinging: bool, address: Address) -> zmq.Socket[bytes]:
        """Return a socket to connect there.

        It never connects twice, as that could lose messages.
        """
        dealer = self._made(zmq.DEALER, address)
        dealer.curve_serverkey = self._public
        dealer.reconnect_ivl = _NEVER
        if not pinging:
            dealer.heartbeat_ivl = 0
        return dealer

    def _made(self, kind: int, address: Address) -> zmq.Socket[bytes]:
        made = self._context.socket(kind)
        made.curve_secretkey = self._secret
        made.curve_publickey = self._public
        made.ipv6 = ":" in address.host
        made.maxmsgsize = SEGMENT + _OVERHEAD
        made.handshake_ivl = _HANDSHAKE
        made.heartbeat_ivl = _PING
        made.heartbeat_timeout = _SILENCE
        # The protocol bounds what is on its way, and a full queue would hold up the pings.
        made.sndhwm = made.rcvhwm = 0
        made.linger = 0
        return made

    def close(self) -> None:
        self._authenticator.stop()
        self._context.destroy()


class _OnlyKey(NamedTuple):
    public: bytes

    def callback(self, domain: str, key: bytes) -> bool:
        return secrets.compare_digest(key, self.public)
