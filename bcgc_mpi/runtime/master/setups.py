"""Keeps each worker's assignment up to date with the plan, the model's layout and the data."""

from __future__ import annotations

from bcgc_mpi.backend.packing import packed
from bcgc_mpi.gradients.layout import Slot
from bcgc_mpi.gradients.task import Task
from bcgc_mpi.options import LoopOptions, Options
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.master.holdings import UNSENDABLE, Holdings
from bcgc_mpi.runtime.master.inbox import Inbox
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.master.placement import Placement
from bcgc_mpi.runtime.payloads import Assignment
from bcgc_mpi.runtime.protocol import Setup
from bcgc_mpi.runtime.transport.buffers import Transfer
from bcgc_mpi.state.patch import DATA

# Each setup is a copy of a worker's data, so only so much of them exists at once.
_MOST_IN_FLIGHT = 256 << 20


class Setups:
    """Sends each worker its `Assignment`, and a new one whenever that is out of date."""

    #: The shape of each block's result.
    slots: list[Slot]

    def __init__(
        self,
        inbox: Inbox,
        model: SharedModel,
        holdings: Holdings,
        placement: Placement,
        options: Options,
        loop: LoopOptions,
    ) -> None:
        self._inbox = inbox
        self._model = model
        self._holdings = holdings
        self._placement = placement
        self._options = options
        self._loop = loop
        #: Counts the renewals. A worker at another version needs a new setup.
        self.version = 0
        #: Weights and sums travel in chunks, and not with each pass.
        self.streamed = False
        self._key: object = None
        self._flying: list[tuple[Peer, Transfer]] = []

    def outdated(self, *facts: object) -> bool:
        """Whether these facts, the layout or the shipped data differ from the last call's."""
        self._holdings.forget_shipment()
        data = self._holdings.shipped and (self._model.mirror.data_versions[DATA],)
        before, self._key = self._key, (*facts, self._model.layout, data)
        return before != self._key

    def renew(self, plan: Plan, tasks: dict[int, Task], streamed: bool) -> None:
        """`tasks` are by rank. Each worker hears of its own once it is idle."""
        self._plan, self._tasks, self.streamed = plan, tasks, streamed
        self.version += 1
        self.slots = self._model.layout.slots(next(iter(tasks.values())))

    def is_ready(self, peer: Peer, round: int) -> bool:
        """Whether it can be sent a step. An idle one that lacks its setup is sent that."""
        if not peer.busy and peer.version != self.version and self._has_room():
            self._send(peer, round)
        return not peer.busy and peer.version == self.version

    def shares(self, peer: Peer) -> bool:
        """Whether its weights and its sum go through memory. A route that the user names holds."""
        return peer.shares and self._options.route == "auto" and self._placement.on_cpu(peer)

    def task_of(self, peer: Peer) -> Task:
        return self._tasks[peer.rank]

    def _has_room(self) -> bool:
        self._flying = [(to, sent) for to, sent in self._flying if not (sent.done or to.lost)]
        return (
            len(self._flying) < 2 or sum(len(t.buffer) for _, t in self._flying) <= _MOST_IN_FLIGHT
        )

    def _send(self, peer: Peer, round: int) -> None:
        model, options = self._model, self._options
        assignment = Assignment(
            task=self._tasks[peer.rank],
            workers=len(self._tasks),
            streamed=self.streamed,
            shares=self.shares(peer),
            seed=options.seed,
            inject=options.inject,
            resources=self._placement.resources(peer, injected=options.inject != "off"),
            loaders=self._holdings.loaders,
            repeated=options.verify or not self._plan.on_demand,
            group=self._loop.multiple_of,
            layout=None if peer.layout is model.layout else model.layout.spec,
            shipment=self._holdings.shipment(peer, model.mirror.data_versions.get(DATA, 0)),
        )
        changes = model.mirror.patch_for(peer.holding)
        setup = Setup(round, packed(assignment, UNSENDABLE), changes)
        self._flying.append((peer, self._inbox.send(peer, setup)[1]))
        peer.version = self.version
        peer.weights_version = 0
        if peer.layout is not model.layout:
            peer.tables_version = 0
        peer.layout = model.layout
