"""Rank 0's transport in a job that takes guests: MPI for its own ranks, and ZeroMQ for the rest."""

from __future__ import annotations

import secrets
import socket
import time
from typing import Any

import zmq

from bcgc_mpi.cluster.guests.address import Address
from bcgc_mpi.cluster.guests.sockets import Sockets
from bcgc_mpi.cluster.guests.wire import Flight, Outlet, Wire, messages_on, notice_in, sleep
from bcgc_mpi.cluster.transport.interface import Transport
from bcgc_mpi.errors import InputError

# ZeroMQ tells that a connection is gone only when it is sent something. So each is, this often.
_PROBE_EVERY = 0.05
# The port of a master that has just been killed may be in use for so many seconds.
_BINDING = 3.0
# The milliseconds that the last notice may take to leave.
_LINGER = 1000


class Door:
    """A `Transport` that lets guests in. Each gets the next rank, which is never used again."""

    def __init__(
        self,
        mpi: Transport,
        woken_by: socket.socket,
        address: Address,
        key: bytes,
        terms: dict[str, str],
    ) -> None:
        """`woken_by` can be read when one of MPI's ranks wakes this one.

        A guest must have the same `terms`, such as the release.
        """
        self._mpi = mpi
        self._terms = terms
        self.rank = mpi.rank
        self.size = mpi.size
        self.threads_allowed = mpi.threads_allowed
        self.always_woken = mpi.always_woken
        self.guests: list[int] | None = []
        self._job = secrets.token_hex(8)
        self._wire = Wire()
        self._ranks: dict[bytes, int] = {}
        self._outlets: dict[int, Outlet] = {}
        #: Where each guest takes connections from the others.
        self._addresses: dict[int, str] = {}
        self._gone: set[int] = set()
        self._probed = 0.0
        self._sockets = Sockets(key)
        self._router = self._listen(address)
        self._poller = zmq.Poller()
        self._poller.register(self._router, zmq.POLLIN)
        self._poller.register(woken_by, zmq.POLLIN)

    def _listen(self, address: Address) -> zmq.Socket[bytes]:
        deadline = time.monotonic() + _BINDING
        while True:
            try:
                host = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][4][0]
                return self._sockets.listening(Address(str(host), address.port))
            except (OSError, zmq.ZMQError) as error:
                if error.errno != zmq.EADDRINUSE or time.monotonic() > deadline:
                    self._sockets.close()
                    raise InputError(
                        f"Cannot listen on {address}: {error.strerror}. Name an address of rank "
                        "0's host, or 0.0.0.0, and a port that is free."
                    ) from None
            time.sleep(0.1)

    @property
    def dead(self) -> set[int]:
        return self._mpi.dead | self._gone if self._mpi.dead else self._gone

    def send(self, buffer: Any, rank: int, tag: int) -> Any:
        if rank < self.size:
            return self._mpi.send(buffer, rank, tag)
        return self._wire.send(self._outlets.get(rank), rank, buffer, tag)

    def receive(self, buffer: Any, rank: int, tag: int) -> Any:
        return (self._mpi if rank < self.size else self._wire).receive(buffer, rank, tag)

    def finished(self, request: Any) -> bool | None:
        if not isinstance(request, Flight):
            return self._mpi.finished(request)
        if not request.done:
            self._read()
        return self._wire.finished(request, self._gone)

    def take(self, buffer: Any, tag: int) -> int | None:
        if not self._wire.waiting(tag):
            self._read()
        source = self._wire.take(buffer, tag)
        return self._mpi.take(buffer, tag) if source is None and self.size > 1 else source

    def waiting(self, tag: int) -> bool:
        self._read()
        return self._wire.waiting(tag) or self._mpi.waiting(tag)

    def wake(self, rank: int) -> None:
        if rank < self.size:
            self._mpi.wake(rank)

    def wait(self, seconds: float) -> bool:
        if self._wire.take_news():
            return True
        sleep(self._poller, seconds)
        self._read()
        return self._mpi.wait(0) | self._wire.take_news()

    def is_near(self, rank: int) -> bool:
        return rank < self.size and self._mpi.is_near(rank)

    def close(self, status: int | None) -> None:
        """Tell the guests the job's exit status. With None, they wait for it to start again."""
        self._read()
        for outlet in self._outlets.values() if status is not None else ():
            outlet.notify(ended=status)
        self._router.close(_LINGER)
        self._sockets.close()

    def _read(self) -> None:
        for identity, message, *_ in messages_on(self._router):
            if rank := self._ranks.get(identity):
                self._wire.feed(rank, message)
            elif (notice := notice_in(message)) and "terms" in notice:
                self._let_in(Outlet(self._router, identity), notice)
        if (now := time.monotonic()) - self._probed > _PROBE_EVERY:
            self._probed = now
            for rank in [rank for rank, outlet in self._outlets.items() if not outlet.notify()]:
                self._forget(rank)

    def _let_in(self, outlet: Outlet, hello: dict[str, Any]) -> None:
        assert self.guests is not None and outlet.identity is not None
        if hello["terms"] != self._terms:
            outlet.notify(terms=self._terms)  # The guest says what differs.
            return
        rank = self.size + len(self.guests)
        self.guests.append(rank)
        outlet.notify(rank=rank, size=self.size, job=self._job)
        for other, address in self._addresses.items():
            outlet.notify(peer=other, address=address)
            self._outlets[other].notify(peer=rank, address=hello["address"])
        self._ranks[outlet.identity] = rank
        self._outlets[rank] = outlet
        self._addresses[rank] = hello["address"]

    def _forget(self, rank: int) -> None:
        self._gone.add(rank)
        self._wire.forget(rank)
        del self._ranks[self._outlets.pop(rank).identity or b""]
        del self._addresses[rank]
        for outlet in self._outlets.values():
            outlet.notify(peer=rank, address=None)
