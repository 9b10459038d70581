"""A guest's transport: one connection to rank 0, and one to each other guest that it sends to."""

from __future__ import annotations

import contextlib
import socket
import time
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from bcgc_mpi.cluster.guests.address import Address
from bcgc_mpi.cluster.guests.sockets import Sockets
from bcgc_mpi.cluster.guests.wire import Outlet, Wire, messages_on, notice_in, sleep
from bcgc_mpi.cluster.protocol import MASTER
from bcgc_mpi.errors import InputError

_RETRY = 0.25
_CONNECTING = 3.0
# Every ZeroMQ socket opens a connection with ten bytes, of which these are the first and the last.
_SIGNATURE = (0xFF, 0x7F)
# A job that is ending also breaks off a handshake, so only so many in a row mean a wrong key.
_REFUSALS = 3


class GuestTransport:
    """The `Transport` of a guest. Making it waits for the master, and gets a rank from that.

    It lasts for one connection. Once that is gone the master counts as dead, and `bcgc join` starts
    a new process, since a master that restarts runs its script from the top too.
    """

    threads_allowed = True
    always_woken = True
    guests: list[int] | None = None

    def __init__(self, master: Address, key: bytes, terms: dict[str, str]) -> None:
        """Raises `InputError` if the master has another key or other `terms`."""
        self.rank = 0
        self.size = 0
        self.dead: set[int] = set()
        #: The job's exit status, once it has ended for good.
        self.ended: int | None = None
        self._terms = terms
        self._job = ""
        self._wire = Wire()
        self._addresses: dict[int, Address] = {}
        self._outlets: dict[int, Outlet] = {}
        self._ranks: dict[bytes, int] = {}
        self._sockets = Sockets(key)
        try:
            self._join(master)
        except BaseException:
            self._sockets.close()
            raise

    def _join(self, master: Address) -> None:
        while not self.rank:
            own_host = self._connect(master)
            self._router = self._sockets.listening(Address(own_host, 0))
            address = self._router.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://")
            self._poller = zmq.Poller()
            for source in (self._master, self._monitor, self._router):
                self._poller.register(source, zmq.POLLIN)
            self.dead.clear()
            self._outlets[MASTER] = Outlet(self._master)
            self._outlets[MASTER].notify(terms=self._terms, address=address)
            while not (self.rank or self.dead):  # The master answers in its next step.
                self.wait(1)
            for source in () if self.rank else (self._master, self._monitor, self._router):
                source.close()

    def _connect(self, master: Address) -> str:
        """Return once the handshake is done, with this host's address on the way to the master."""
        for _ in range(_REFUSALS):
            own_host, address = _await_listener(master)
            self._master = self._sockets.connecting(True, address)
            outcomes = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED
            self._monitor = self._master.get_monitor_socket(outcomes)
            self._master.connect(f"tcp://{address}")
            if recv_monitor_message(self._monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                return own_host
            self._master.disable_monitor()
            self._monitor.close()
            self._master.close()
            time.sleep(_RETRY)
        raise InputError(
            f"The job at {master} does not accept this key. Copy the file that its --key names."
        )

    def send(self, buffer: Any, rank: int, tag: int) -> Any:
        if rank not in self._outlets and (address := self._addresses.get(rank)):
            # A link that is cut may heal, and only the master decides who is gone. So no pings.
            outlet = self._outlets[rank] = Outlet(self._sockets.connecting(False, address))
            outlet.socket.connect(f"tcp://{address}")
            outlet.notify(to=[self._job, rank], source=self.rank)
        return self._wire.send(self._outlets.get(rank), rank, buffer, tag)

    def receive(self, buffer: Any, rank: int, tag: int) -> Any:
        return self._wire.receive(buffer, rank, tag)

    def finished(self, request: Any) -> bool | None:
        if not request.done:
            self._read()
        return self._wire.finished(request, self.dead)

    def take(self, buffer: Any, tag: int) -> int | None:
        if not self._wire.waiting(tag):
            self._read()
        return self._wire.take(buffer, tag)

    def waiting(self, tag: int) -> bool:
        self._read()
        return self._wire.waiting(tag)

    def wake(self, rank: int) -> None:
        """A message ends its receiver's `wait` by itself."""

    def wait(self, seconds: float) -> bool:
        if self._wire.take_news():
            return True
        sleep(self._poller, seconds)
        self._read()
        return self._wire.take_news()

    def is_near(self, rank: int) -> bool:
        return False

    def close(self) -> None:
        self._sockets.close()

    def _read(self) -> None:
        is_cut_off = any(messages_on(self._monitor))  # First, or the last words might be missed.
        for message, *_ in messages_on(self._master):
            if notice := self._wire.feed(MASTER, message):
                self._heed(notice)
        if is_cut_off:
            self.dead.add(MASTER)
        for identity, message, *_ in messages_on(self._router):
            if rank := self._ranks.get(identity):
                self._wire.feed(rank, message)
            elif (hello := notice_in(message)) and hello.get("to") == [self._job, self.rank]:
                self._ranks[identity] = hello["source"]  # The port may have been another guest's.

    def _heed(self, notice: dict[str, Any]) -> None:
        match notice:
            case {"rank": rank, "size": size, "job": job}:
                self.rank = rank
                self.size = size
                self._job = job
            case {"peer": rank, "address": None}:
                self._forget(rank)
            case {"peer": rank, "address": address}:
                self._addresses[rank] = Address.parse(address)
            case {"ended": status}:
                self.ended = status
                self.dead.add(MASTER)
            case {"terms": terms}:
                raise _disagreement(self._terms, terms)

    def _forget(self, rank: int) -> None:
        self.dead.add(rank)
        self._wire.forget(rank)
        self._ranks = {identity: peer for identity, peer in self._ranks.items() if peer != rank}
        self._addresses.pop(rank, None)
        if outlet := self._outlets.pop(rank, None):
            outlet.socket.close()


def _await_listener(master: Address) -> tuple[str, Address]:
    """Wait until ZeroMQ answers there. Return this end's host, and that end's address in numbers.

    A refused key looks like any broken connection. This tells it from a name that is not known yet,
    and from a proxy that has nothing behind it.
    """
    while True:
        with contextlib.suppress(OSError), socket.create_connection(master, _CONNECTING) as probe:
            opening = probe.makefile("rb").read(10)
            if len(opening) == 10 and (opening[0], opening[9]) == _SIGNATURE:
                return probe.getsockname()[0], Address(probe.getpeername()[0], master.port)
        time.sleep(_RETRY)


def _disagreement(ours: dict[str, str], theirs: dict[str, str]) -> InputError:
    if ours["release"] != theirs["release"]:
        return InputError(
            f"This guest has {ours['release']}, and the job has {theirs['release']}. Install the "
            "same versions here."
        )
    return InputError(
        f"This guest runs {ours['program']}, and the job runs {theirs['program']}. Give "
        "`bcgc join` the job's own script, or none for `bcgc train`."
    )
