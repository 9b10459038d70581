"""What coded and balanced steps have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bcgc_mpi.backend.packing import packed
from bcgc_mpi.gradients.batch import Batch, Piece
from bcgc_mpi.gradients.outputs import Output
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.master.holdings import Holdings
from bcgc_mpi.runtime.master.inbox import Inbox
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.master.pass_sizes import PassSizes
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.master.setups import Setups
from bcgc_mpi.runtime.master.workloads import Workloads
from bcgc_mpi.runtime.payloads import StepInputs
from bcgc_mpi.runtime.protocol import ForStep, Step
from bcgc_mpi.runtime.transport.buffers import Buffer
from bcgc_mpi.runtime.transport.interface import Clock
from bcgc_mpi.runtime.transport.pacing import Pacing
from bcgc_mpi.samples.cuts import Cuts

UNSENDABLE = (
    "The batch or the values of backward() cannot be sent to the workers ({}). Pass numbers, text "
    "and tensors."
)


@dataclass
class Round:
    """One attempt at a step. Another follows if too many workers are lost during it."""

    number: int
    step: int
    plan: Plan
    ranks: tuple[int, ...]
    batch: Batch
    weights: Buffer
    weights_version: int
    #: What each rank is slowed down by on purpose.
    delays: dict[int, float]
    #: Every pass is to report its loss.
    reported: bool
    #: The code amplifies rounding errors, and two workers may round the same pass differently.
    rounds_unlike: bool
    #: The rules about naps and heartbeats. All sides of the round follow this one.
    pacing: Pacing
    clock: Clock
    started: float
    #: When each rank was sent the step, and when each block of the gradient was complete.
    sent: dict[int, float] = field(default_factory=dict)
    decoded: dict[int, float] = field(default_factory=dict)
    #: The pickled inputs of the latest worker.
    inputs: bytes = b""
    #: A worker has done all that it was asked, so the silence of the others counts.
    someone_finished: bool = False
    #: It has failed in a way that another attempt will not.
    abandoned: bool = False

    @property
    def elapsed(self) -> float:
        return self.clock.now() - self.started

    @property
    def decoded_at(self) -> float:
        return max(self.decoded.values())


@dataclass
class Steps(ABC):
    """The master's side of one kind of step, coded or balanced, for a whole session.

    For each round the coordinator calls `prepare` and `begin`, then `advance` and `nap` in turn
    until the gradient is complete, and last `end`. The other methods describe the latest round.
    """

    inbox: Inbox
    model: SharedModel
    setups: Setups
    holdings: Holdings
    sizes: PassSizes
    pacing: Pacing
    work: Workloads
    round: Round = field(init=False)
    _reports: list[tuple[Peer, ForStep]] = field(init=False, default_factory=list)

    @abstractmethod
    def prepare(self, plan: Plan, ranks: tuple[int, ...]) -> None:
        """Renew the workers' setups, if anything that they rest on has changed."""

    @abstractmethod
    def begin(self, round: Round) -> None: ...

    @abstractmethod
    def advance(self) -> bool:
        """Act on the inbox's reports. True once the model's `total` has the whole gradient."""

    @abstractmethod
    def nap(self) -> None: ...

    @abstractmethod
    def end(self) -> None:
        """The round is over, whether or not it succeeded."""

    @abstractmethod
    def survives(self, lost: set[int]) -> bool:
        """Whether the round can end without these ranks."""

    @abstractmethod
    def passes(self) -> Iterator[np.ndarray]:
        """The slots of each pass that the gradient is the sum of."""

    @abstractmethod
    def outputs(self) -> list[Output]:
        """What those passes have given besides the gradient, if anything."""

    @abstractmethod
    def seconds_in_passes(self) -> tuple[float, float]:
        """Over all workers: in those passes, and in any others."""

    @abstractmethod
    def contributors(self) -> list[int]:
        """The ranks whose work is in the gradient."""

    @abstractmethod
    def timeline(self) -> dict[str, Any]:
        """What each worker did in the round, as `timeline.jsonl` keeps it."""

    def figures(self) -> dict[str, float]:
        """What `steps.jsonl` keeps of this kind of step alone."""
        return {}

    def sending(self) -> set[int]:
        """The ranks that are in the middle of a result."""
        return set()

    def _news(self) -> list[tuple[Peer, ForStep]]:
        """The reports since the last call, of any round."""
        news = list(self._reports)
        self._reports.clear()
        return news

    def _send_step(
        self,
        peer: Peer,
        delay: float,
        coded: tuple[Cuts | None, Piece | None] | None = None,
        chunk: int = 0,
        shared: str = "",
        transfer: float = 0.0,
        early_start: bool = False,
    ) -> None:
        """Begin the round on one worker.

        A coded step has its cuts and the samples that travel. With a `chunk` size, the weights
        follow in a stream, or lie in the `shared` file. For the rest, see `protocol.Step`.
        """
        round = self.round
        pacing = round.pacing
        cuts, carried = coded or (None, None)
        if not round.inputs or carried:
            inputs = StepInputs(
                call=round.batch.call,
                source=round.batch.source,
                size=round.batch.cuts.size,
                whole=round.batch.cuts.whole,
                rules=self.model.rules,
                reported=round.reported,
                cuts=cuts,
                carried=carried,
            )
            round.inputs = packed(inputs, UNSENDABLE)
        if not (kept := self._has_weights(peer)):
            peer.weights_version = 0
        step = Step(
            round=round.number,
            number=round.batch.number,
            coded=coded is not None,
            delay=delay,
            poll=pacing.poll,
            heartbeat=pacing.relay_heartbeat
            if chunk
            else pacing.heartbeat(self.inbox.liveness.timeout),
            quiet=pacing.quiet,
            usual=pacing.usual,
            chunk=chunk,
            shared=shared,
            kept=kept,
            transfer=transfer,
            weights=b"" if chunk or kept else round.weights.raw,
            inputs=round.inputs,
            changes=self.model.mirror.patch_for(peer.holding),
            gated=self.model.gated if early_start and transfer else b"",
            rows=self.model.tables.changes_since(peer.tables_version),
        )
        reports = self._reports
        peer.requests.route_to(lambda report: reports.append((peer, report)))
        round.weights.transfers += self.inbox.send(peer, step)
        round.sent[peer.rank] = round.elapsed
        peer.tables_version = self.model.tables.version

    def _has_weights(self, peer: Peer) -> bool:
        """Return whether the worker holds this round's trained weights from an earlier one."""
        return peer.weights_version == self.round.weights_version

    def _someone_finished(self, seconds: float) -> None:
        if not self.round.someone_finished:
            self.round.someone_finished = True
            self.inbox.liveness.step_took(seconds)
