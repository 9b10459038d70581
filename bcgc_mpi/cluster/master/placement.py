"""How the ranks on one machine share its cores and its accelerators."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping
from typing import Any

import torch

from bcgc_mpi.backend.devices import device_for, hardware
from bcgc_mpi.cluster.master.member import Member
from bcgc_mpi.cluster.protocol import MASTER
from bcgc_mpi.cluster.transport.interface import Machine, Resources
from bcgc_mpi.notices import Notices


class Placement:
    """Chooses each worker's device, threads and priority, from which ranks share a machine."""

    def __init__(
        self, members: Mapping[int, Member], machine: Machine, device: str | None = None
    ) -> None:
        """`members` are those present.

        `machine` describes the master's, and `device` is the user's --device.
        """
        self._members = members
        self._machine = machine
        self._device = device
        self._threads: dict[int, int] = {}
        self._notices = Notices()
        #: The members by their machine, and the ranks that there were when they were grouped.
        self._by_machine: dict[str, list[Member]] = {}
        self._grouped: set[int] = set()
        self._local_ranks: dict[int, int] = {}

    def resources(self, member: Member, injected: bool) -> Resources:
        """If slowdowns are `injected`, the workers mostly sleep, and the master's speed counts."""
        crowds = injected and self.crowding > 1 and member in self._sharing(self._machine)
        niceness = os.getpriority(os.PRIO_PROCESS, 0) if crowds else None
        return Resources(self.device(member), self._threads[member.rank], niceness)

    def machines(self, everyone: Mapping[int, Member]) -> dict[int, dict[str, Any]]:
        """Return what each rank computes on."""
        workers = {
            rank: member.greeting.machine.as_record(self._threads.get(rank))
            for rank, member in sorted(everyone.items())
        }
        return {MASTER: self._machine.as_record(torch.get_num_threads())} | workers

    def device(self, member: Member) -> str | None:
        """Return the worker's device, if the user has named a kind. Raises if it has none such."""
        seen = member.greeting.accelerators
        return self._device and device_for(self._device, self.local_rank(member), seen, member.name)

    def kind_of_device(self, member: Member) -> str:
        return (self._device or member.greeting.device).partition(":")[0]

    def on_cpu(self, member: Member) -> bool:
        return self.kind_of_device(member) == "cpu"

    def is_like(self, member: Member, device: torch.device) -> bool:
        """Return whether it draws and rounds just as that device of rank 0's does."""
        return self.on_cpu(member) and member.greeting.kernels == hardware(device)

    def choose_threads(self, members: list[Member], amplified: bool) -> bool:
        """`amplified`: the plan's code magnifies any difference in how two workers round.

        Returns whether it would have such differences to magnify.
        """
        self._threads = {
            member.rank: member.greeting.threads or self.share_of_cores(member.greeting.machine)
            for member in members
        }
        if not amplified:
            return False
        self._threads = dict.fromkeys(self._threads, min(self._threads.values()))
        if not all(map(self.on_cpu, members)):
            cause = "An accelerator may round the same pass differently each time"
        elif len(kernels := {member.greeting.kernels for member in members}) > 1:
            cause = f"The workers differ ({' / '.join(sorted(kernels))})"
        else:
            return False
        self._notices.warn(
            f"{cause}, and the cyclic code amplifies differences in rounding. So each block waits "
            "for more workers than its redundancy asks. Prefer --scheme auto or --code repetition."
        )
        return True

    def _sharing(self, machine: Machine) -> list[Member]:
        """Return the workers that have a core in common with a rank that runs there."""
        cores = set(machine.cores)
        neighbours = self._neighbours(machine)
        return [other for other in neighbours if not cores.isdisjoint(other.greeting.machine.cores)]

    def _neighbours(self, machine: Machine) -> list[Member]:
        """Containers on one machine have their own host names, and still share its devices."""
        if self._grouped != self._members.keys():
            self._grouped = set(self._members)
            self._by_machine = {}
            for member in self._members.values():
                self._by_machine.setdefault(member.greeting.machine.machine, []).append(member)
        return self._by_machine.get(machine.machine, [])

    def local_rank(self, member: Member) -> int:
        """Return its number on its machine. That stays, and is free again once it has gone."""
        if member.rank not in self._local_ranks:
            ranks = sorted(other.rank for other in self._neighbours(member.greeting.machine))
            taken = {self._local_ranks.get(rank) for rank in ranks}
            free = (number for number in itertools.count() if number not in taken)
            self._local_ranks |= {
                rank: next(free) for rank in ranks if rank not in self._local_ranks
            }
        return self._local_ranks[member.rank]

    @property
    def beside_master(self) -> int:
        """How many workers have a core in common with the master."""
        return len(self._sharing(self._machine))

    @property
    def crowding(self) -> float:
        """Workers on each of the master's cores."""
        return self.beside_master / self._machine.core_count

    def share_of_cores(self, machine: Machine) -> int:
        """Return the cores of a worker that runs there."""
        return max(machine.whole_cores // max(len(self._sharing(machine)), 1), 1)

    def cores_of_master(self) -> int:
        """Return the master's cores. It works while the workers beside it do not."""
        return self._machine.whole_cores if self.crowding <= 1 else 1
