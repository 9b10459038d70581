"""How the ranks on one machine share its cores and its accelerators."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bcgc_mpi.runtime.master.greetings import Peer


class Cores:
    def __init__(self, peers: Mapping[int, Peer], machine: dict[str, Any]) -> None:
        """`machine` describes the master's."""
        self._peers, self._master = peers, Peer(0, machine)

    def _sharing(self, peer: Peer) -> list[Peer]:
        """The workers that have a core in common with this rank."""
        cores = set(peer.hello["cores"])
        return [p for p in self._neighbours(peer) if not cores.isdisjoint(p.hello["cores"])]

    def _neighbours(self, peer: Peer) -> list[Peer]:
        """Containers on one machine have their own host names, and still share its devices."""
        return [p for p in self._peers.values() if p.hello["machine"] == peer.hello["machine"]]

    def local_rank(self, peer: Peer) -> int:
        return sum(other.rank < peer.rank for other in self._neighbours(peer))

    @property
    def beside_master(self) -> int:
        """How many workers have a core in common with the master."""
        return len(self._sharing(self._master))

    @property
    def crowding(self) -> float:
        """Workers on each of the master's cores."""
        return self.beside_master / self._master.hello["core_count"]

    def threads(self, peer: Peer | None) -> int:
        """A rank's share of its cores. None is the master."""
        ranks = len(self._sharing(peer or self._master)) + (peer is None)
        return max((peer or self._master).hello["whole_cores"] // ranks, 1)

    def crowds_master(self, peer: Peer) -> bool:
        return self.crowding > 1 and peer in self._sharing(self._master)

    def own_core(self, peer: Peer) -> int | None:
        """A core for this worker alone, if the workers just fill the cores that the master uses.

        Otherwise two that wake while the master still runs would queue for one core.
        """
        cores, sharing = peer.hello["cores"], self._sharing(peer)
        filled = len(sharing) == len(cores) == peer.hello["core_count"]
        alike = all(other.hello["cores"] == cores for other in sharing)
        if filled and alike and peer in self._sharing(self._master):
            return cores[sum(other.rank < peer.rank for other in sharing)]
        return None
