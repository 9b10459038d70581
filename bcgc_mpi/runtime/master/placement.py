"""How the ranks on one machine share its cores and its accelerators."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import torch

from bcgc_mpi.backend.devices import device_for, hardware
from bcgc_mpi.files import Notices
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.payloads import Greeting
from bcgc_mpi.runtime.transport.interface import Machine, Resources


class Placement:
    """Chooses each worker's device, threads and core, from which ranks share a machine."""

    def __init__(
        self, peers: Mapping[int, Peer], machine: Machine, device: str | None = None
    ) -> None:
        """`machine` describes the master's, and `device` is the user's --device."""
        self._peers = peers
        self._master = Peer(0, Greeting(machine))
        self._device = device
        self._threads: dict[int, int] = {}
        self._notices = Notices()
        #: The peers by their machine, and how many there were when they were grouped.
        self._by_machine: dict[str, list[Peer]] = {}
        self._grouped = 0

    def resources(self, peer: Peer, injected: bool) -> Resources:
        """If slowdowns are `injected`, the workers mostly sleep, and the master's speed counts."""
        crowds = injected and self.crowding > 1 and peer in self._sharing(self._master)
        niceness = os.getpriority(os.PRIO_PROCESS, 0) if crowds else None
        return Resources(self.device(peer), self._threads[peer.rank], niceness)

    def machines(self) -> dict[int, dict[str, Any]]:
        """By rank, what each computes on."""
        threads = {0: torch.get_num_threads()} | self._threads
        return {
            rank: {name: getattr(peer.machine, name) for name in ("host", "cpu", "core_count")}
            | {"threads": threads.get(rank)}
            for rank, peer in [(0, self._master), *sorted(self._peers.items())]
        }

    def device(self, peer: Peer) -> str | None:
        seen = peer.greeting.accelerators
        return self._device and device_for(self._device, self.local_rank(peer), seen, str(peer))

    def on_cpu(self, peer: Peer) -> bool:
        return (self._device or peer.greeting.device).startswith("cpu")

    def is_like(self, peer: Peer, device: torch.device) -> bool:
        """Whether it draws the same random numbers as that device of rank 0's, and rounds alike."""
        return self.on_cpu(peer) and peer.greeting.kernels == hardware(device)

    def choose_threads(self, peers: list[Peer], amplified: bool) -> bool:
        """`amplified`: the plan's code magnifies any difference in how two workers round.

        Returns whether it would have such differences to magnify.
        """
        self._threads = {p.rank: p.greeting.threads or self.share_of_cores(p) for p in peers}
        if not amplified:
            return False
        self._threads = dict.fromkeys(self._threads, min(self._threads.values()))
        if not all(map(self.on_cpu, peers)):
            cause = "An accelerator may round the same pass differently each time"
        elif len(kernels := {peer.greeting.kernels for peer in peers}) > 1:
            cause = f"The workers differ ({' / '.join(sorted(kernels))})"
        else:
            return False
        self._notices.warn(
            f"{cause}, and the cyclic code amplifies differences in rounding. So each block waits "
            "for more workers than its redundancy asks. Prefer --scheme auto or --code repetition."
        )
        return True

    def _sharing(self, peer: Peer) -> list[Peer]:
        """The workers that have a core in common with this rank."""
        cores = set(peer.machine.cores)
        return [p for p in self._neighbours(peer) if not cores.isdisjoint(p.machine.cores)]

    def _neighbours(self, peer: Peer) -> list[Peer]:
        """Containers on one machine have their own host names, and still share its devices."""
        if self._grouped != len(self._peers):
            self._grouped, self._by_machine = len(self._peers), {}
            for one in self._peers.values():
                self._by_machine.setdefault(one.machine.machine, []).append(one)
        return self._by_machine.get(peer.machine.machine, [])

    def local_rank(self, peer: Peer) -> int:
        return sum(other.rank < peer.rank for other in self._neighbours(peer))

    @property
    def beside_master(self) -> int:
        """How many workers have a core in common with the master."""
        return len(self._sharing(self._master))

    @property
    def crowding(self) -> float:
        """Workers on each of the master's cores."""
        return self.beside_master / self._master.machine.core_count

    def share_of_cores(self, peer: Peer | None) -> int:
        """A worker's share of its cores. None is the master, which works while they do not."""
        if peer is None:
            return self._master.machine.whole_cores if self.crowding <= 1 else 1
        workers = max(len(self._sharing(peer)), 1)
        return max(peer.machine.whole_cores // workers, 1)
