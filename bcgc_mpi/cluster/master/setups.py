"""Keeps each worker's assignment up to date with the plan, the model's layout and the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.holdings import UNSENDABLE, Holdings
from bcgc_mpi.cluster.master.inbox import Inbox
from bcgc_mpi.cluster.master.member import Member, State
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.cluster.master.model import SharedModel
from bcgc_mpi.cluster.master.placement import Placement
from bcgc_mpi.cluster.payloads import Assignment
from bcgc_mpi.cluster.protocol import Setup
from bcgc_mpi.cluster.transport.buffers import Transfer
from bcgc_mpi.options import LoopOptions, Options
from bcgc_mpi.state.patch import DATA

# Each setup is a copy of a worker's data, so only so much of them exists at once.
_MOST_IN_FLIGHT = 256 << 20


class Setups:
    """Sends each worker its `Assignment`, and a new one whenever that is out of date."""

    def __init__(
        self,
        members: Members,
        inbox: Inbox,
        model: SharedModel,
        holdings: Holdings,
        placement: Placement,
        options: Options,
        loop: LoopOptions,
    ) -> None:
        self._members = members
        self._inbox = inbox
        self._model = model
        self._holdings = holdings
        self._placement = placement
        self._options = options
        self._loop = loop
        #: By rank, the version of the setup that it is to have, and what that rests on.
        self.versions: dict[int, int] = {}
        self._bases: dict[int, object] = {}
        #: Weights and sums travel in chunks, and not with each pass.
        self.streamed = False
        self._tasks: Mapping[int, Any] = {}
        self._repeated = False
        self._flying: list[tuple[Member, Transfer]] = []

    def renew(self, tasks: Mapping[int, Any], streamed: bool, repeated: bool) -> None:
        """Give these ranks their tasks. Each hears of its own once it is idle.

        If passes are `repeated`, two workers that make the same one must get the same draws.
        """
        self._tasks = tasks
        self.streamed = streamed
        self._repeated = repeated or self._options.verify
        self._bases = {rank: self._bases.get(rank) for rank in tasks}
        for rank, task in tasks.items():
            # When a guest comes or goes, the others' part in balanced steps stays as it is.
            basis = self._basis(self._members.everyone[rank]) if task is None else object()
            if basis != self._bases[rank]:
                self._bases[rank] = basis
                self.versions[rank] = self.versions.get(rank, 0) + 1
        self._holdings.forget_shipment()

    def _basis(self, member: Member) -> object:
        model = self._model
        holdings = self._holdings
        data = holdings.shipped and (holdings.spans[member.rank], model.mirror.data_versions[DATA])
        resources = self._placement.resources(member, injected=self._options.injects)
        return model.layout, data, resources, self.streamed, self._repeated, self.shares(member)

    def shares(self, member: Member) -> bool:
        """Return whether its weights and its sum go through memory. A route that is named holds."""
        alike = self._placement.kind_of_device(member) == self._model.layout.device.type
        return member.shares and self._options.route == "auto" and alike

    def send(self, member: Member, round: int) -> None:
        """Send an idle worker its setup, unless too many others are on their way."""
        if not self._has_room():
            return
        model = self._model
        data_version = model.mirror.data_versions.get(DATA, 0)
        shipment = self._holdings.shipment(member, data_version)
        assignment = Assignment(
            task=self._tasks[member.rank],
            workers=len(self._tasks),
            streamed=self.streamed,
            shares=self.shares(member),
            seed=self._options.seed,
            inject=self._options.inject,
            resources=self._placement.resources(member, injected=self._options.injects),
            loaders=self._holdings.loaders,
            repeated=self._repeated,
            group=self._loop.multiple_of,
            layout=None if member.layout is model.layout else model.layout.spec,
            shipment=shipment,
        )
        setup = Setup(round, packed(assignment, UNSENDABLE), model.mirror.patch_for(member.holding))
        self._flying.append((member, self._inbox.send(member, setup)[1]))
        spans = shipment.spans if shipment else []
        sent = events.SentSetup(
            member, self.versions[member.rank], model.layout, spans, data_version
        )
        self._members.handle(sent)
        everyone = self._members.everyone
        if shipment and all(
            everyone[rank].setup_version == self.versions[rank] for rank in self._tasks
        ):
            self._holdings.forget_shipment()

    def _has_room(self) -> bool:
        self._flying = [
            (member, transfer)
            for member, transfer in self._flying
            if member.state is State.WORKING and not transfer.done
        ]
        length = sum(len(transfer.buffer) for _, transfer in self._flying)
        return len(self._flying) < 2 or length <= _MOST_IN_FLIGHT
