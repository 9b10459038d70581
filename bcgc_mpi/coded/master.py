"""The master's half of block coordinate gradient coding. The other is `worker.py`.

It sends the weights to all N workers, and decodes each block of redundancy s from the first N − s
results. Once every block is decoded, it tells the workers that are still busy to stop.
"""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcgc_mpi.cluster.channel import BARE_TAG
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.member import Member, State
from bcgc_mpi.cluster.master.rounds import MasterHalf, MasterSide, Round
from bcgc_mpi.cluster.protocol import (
    Drop,
    ForStep,
    Grant,
    Offer,
    OutOfMemory,
    Outputs,
    Ready,
    Result,
)
from bcgc_mpi.cluster.transport import pacing
from bcgc_mpi.cluster.transport.buffers import Buffer, Pool, Transfer
from bcgc_mpi.coded.blocks import Coding, Task, block_task, slots_of
from bcgc_mpi.coded.tasks import schedule
from bcgc_mpi.errors import InputError
from bcgc_mpi.options import DEFAULT_MICRO_BATCH
from bcgc_mpi.passes.batch import Piece
from bcgc_mpi.passes.layout import Slot
from bcgc_mpi.passes.outputs import Output

# More large transfers at once would share the same link, and cost a buffer each.
_MOST_GRANTED = 3


class CodedMaster(MasterHalf):
    """Steps under a fixed plan with a gradient code: the algorithm of the paper."""

    _decoding: Decoding

    def follow(self, coding: Coding, ranks: tuple[int, ...]) -> None:
        """Give each of these ranks its task. They are the code's workers, in this order."""
        self._coding = coding
        # Workers that share data must cut it alike, so the smallest memory counts for all.
        self.side.largest_pass = int(
            min(coding.micro_batch or DEFAULT_MICRO_BATCH, self._members.fits)
        )
        self._tasks = {rank: self._task(worker) for worker, rank in enumerate(ranks)}
        self._slots = slots_of(self._tasks[ranks[0]], self.side.model.layout)
        self._pool = Pool()
        self.side.setups.renew(self._tasks, streamed=False, repeated=True)

    def _task(self, worker: int | None) -> Task:
        return Task(
            split=self._coding.split,
            blocks=tuple(block_task(block, worker) for block in self._coding.blocks),
            micro_batch=self.side.largest_pass,
            samples=self.side.model.samples,
            shipped=self.side.holdings.shipped,
        )

    def begin(self, round: Round) -> None:
        self.round = round
        self._waiting = [self._members.everyone[rank] for rank in round.ranks]
        self._decoding = Decoding(self.side, round, self._coding, self._slots, self._pool)
        self._outputs: dict[int, Output] = {}
        self._first_outputs: dict[int, Output] = {}

    def advance(self) -> bool:
        for member, message in self._news():
            self._heard(member, message)
        # A worker that is still busy with an earlier step gets this one when it has answered.
        for member in [member for member in self._waiting if self._is_ready(member)]:
            self._waiting.remove(member)
            cuts = None if self.round.batch.all_data else self.round.batch.cuts
            step = self._step_for(member, cuts, self._carried(member))
            step.coded = step.answered = True
            self._send_step(member, step)
        return self._decoding.advance()

    def _heard(self, member: Member, message: ForStep) -> None:
        current = message.round == self.round.number
        match message:
            case Result() | Offer() if current:
                self._decoding.heard(member.rank, message)
            case Outputs() if current:  # Several workers make each pass.
                self._take(member, pickle.loads(message.pickled))
            case Ready():
                if message.timing.samples and member.state is State.WORKING:
                    self._note_work(member, message.timing)
                if message.finished and current:
                    self._note_weights(member)
                    self._someone_finished(message.elapsed)
            case OutOfMemory():  # All workers need smaller passes, unless they have those by now.
                self.round.abandoned |= message.samples // 2 < self._members.fits
                self._members.handle(events.RanOutOfMemory(member, message.samples))

    def _take(self, member: Member, outputs: list[Output]) -> None:
        self._first_outputs.setdefault(member.rank, outputs[0])
        for output in outputs:
            if self._coding.approximate and (output.entries or output.slopes):
                raise InputError(
                    "An approximate code leaves samples out, so it cannot give per_sample outputs "
                    "or a batch's gradient, or serve a trainer. Use an exact code."
                )
            # Each worker computes only the tensors of its own blocks.
            self._outputs.setdefault(output.slots[0], output).rows.update(output.rows)

    def end(self) -> None:
        self._decoding.end()
        for member in map(self._members.everyone.__getitem__, self.round.sent):
            if member.outstanding:
                self.side.inbox.send(member, Drop(self.round.number))

    def survives(self, lost: set[int]) -> bool:
        return len(lost) <= self._coding.blocks[0].redundancy and not self._coding.rounds_unlike

    def _carried(self, member: Member) -> Piece | None:
        """Return the samples of this worker's passes, if they travel."""
        if (batch := self.round.batch).carried is None:
            return None
        passes = itertools.chain(*schedule(self._tasks[member.rank], batch.cuts))
        slots = np.concatenate([np.zeros(0, np.int64), *(due.rows for due in passes)])
        return batch.piece(np.unique(slots))

    def nap(self) -> None:
        poll = self.pacing.poll
        blocks = len(self._slots)
        if self._waiting or self._decoding.unsettled or self._channel.pending:
            self._channel.nap(poll)
        elif blocks - len(self.round.decoded) > 1:  # No one result is urgent yet.
            self._clock.sleep(poll)
        else:
            has_begun = self._decoding.arrivals or blocks > 1
            quiet = 0 if has_begun else self.pacing.quiet - self.round.elapsed
            self._channel.await_frame(poll, quiet, self.pacing.usual / 4)

    def figures(self) -> dict[str, float]:
        return {"decoding_residual": self._decoding.residual}

    def sending(self) -> set[int]:
        return self._decoding.sending

    def passes(self) -> Iterator[np.ndarray]:
        blocks = schedule(self._task(None), self.round.batch.cuts)
        return (due.rows for passes in blocks for due in passes)

    def outputs(self) -> list[Output]:
        return list(self._outputs.values())

    def output_of(self, rank: int) -> Output | None:
        return self._first_outputs.get(rank)

    def seconds_in_passes(self) -> tuple[float, float]:
        """A worker's time counts up to its last result that was used."""
        round = self.round
        arrivals = self._decoding.arrivals
        used = {
            arrival.rank: arrival.seconds - round.sent[arrival.rank]
            for arrival in arrivals
            if arrival.used
        }
        last = {
            arrival.rank: arrival.seconds
            for arrival in arrivals
            if arrival.block == len(round.decoded) - 1
        }
        busy = sum(last.get(rank, round.decoded_at) - sent for rank, sent in round.sent.items())
        return sum(used.values()), max(busy - sum(used.values()), 0.0)

    def contributors(self) -> list[int]:
        return sorted({arrival.rank for arrival in self._decoding.arrivals if arrival.used})

    def timeline(self) -> dict[str, Any]:
        lanes: dict[int, list[dict[str, Any]]] = {rank: [] for rank in self.round.ranks}
        for arrival in self._decoding.arrivals:
            lanes[arrival.rank].append(
                {"block": arrival.block, "seconds": arrival.seconds, "used": arrival.used}
            )
        return {
            "lanes": [
                {"rank": rank, "start": self.round.sent.get(rank), "results": results}
                for rank, results in lanes.items()
            ]
        }


@dataclass
class Arrival:
    """One result, for the timeline."""

    rank: int
    block: int
    #: When the master heard of it, from the start of the round.
    seconds: float
    used: bool = False
    buffer: Buffer | None = None


class Decoding:
    """Collects one round's coded results, and adds each block to the total once it can be decoded.

    A small result arrives whole. A large one is first offered, and is granted only if it is needed.
    """

    def __init__(
        self, side: MasterSide, round: Round, coding: Coding, slots: list[Slot], pool: Pool
    ) -> None:
        self._channel = side.job.channel
        self._total = side.model.total
        self._round = round
        self._sizes = [block.size for block in coding.blocks]
        self._slots = slots
        self._pool = pool
        self.arrivals: list[Arrival] = []
        self._workers = {rank: worker for worker, rank in enumerate(round.ranks)}
        self._decoders = [block.code.decoder() for block in coding.blocks]
        for decoder in self._decoders:
            decoder.careful = coding.rounds_unlike
        #: For each block, the results that are in and wait for their weights.
        self._kept: list[dict[int, Arrival]] = [{} for _ in slots]
        self._offers: list[Arrival] = []
        self._flights: list[tuple[Arrival, Transfer]] = []
        self._rate = pacing.LEAST_HURRIED_RATE

    @property
    def sending(self) -> set[int]:
        return {arrival.rank for arrival, _ in self._flights}

    @property
    def residual(self) -> float:
        """The blocks' residuals, weighted by their sizes. An exact code's is zero, to rounding."""
        return float(
            np.average([decoder.residual for decoder in self._decoders], weights=self._sizes)
        )

    @property
    def unsettled(self) -> bool:
        """Whether offers or transfers are pending, so that polling must go on."""
        return bool(self._offers or self._flights)

    def heard(self, rank: int, message: Result | Offer) -> None:
        self.arrivals.append(arrival := Arrival(rank, message.block, self._round.elapsed))
        if isinstance(message, Offer):
            self._offers.append(arrival)
        else:
            arrival.buffer = Buffer(message.data)
            self._decode(arrival)

    def advance(self) -> bool:
        """Return True once every block is decoded."""
        if self._offers:
            self._answer()
        while landed := [flight for flight in self._flights if flight[1].done]:
            self._flights = [flight for flight in self._flights if not flight[1].done]
            for arrival, transfer in landed:
                self._land(arrival, transfer)
            self._answer()
        round = self._round
        if self.arrivals and pacing.nothing_more_is_coming(
            round.elapsed, self.arrivals[-1].seconds
        ):
            for block, decoder in enumerate(self._decoders):
                self._add(block, decoder.settle())
        return len(round.decoded) == len(self._slots)

    def end(self) -> None:
        """What is still in flight lands in its own buffer, and is never looked at."""
        for arrival in self.arrivals:
            if arrival.buffer is not None:
                arrival.buffer.held = False
                arrival.buffer = None
        self._flights = []

    def _answer(self) -> None:
        """A spare offer is held while an equal result is on its way, in case that one stalls."""
        now = self._round.clock.now()
        held = []
        moving = [
            arrival
            for arrival, transfer in self._flights
            if not pacing.stalled(now - transfer.started, len(transfer.buffer), self._rate)
        ]
        for offer in self._offers:
            decoder = self._decoders[offer.block]
            worker = self._workers[offer.rank]
            expected = [self._workers[other.rank] for other in moving if other.block == offer.block]
            if not decoder.wants(worker, ()):
                self._channel.send(offer.rank, Grant(self._round.number, offer.block, False))
            elif len(moving) < _MOST_GRANTED and decoder.wants(worker, expected):
                self._grant(offer)
                moving.append(offer)
            else:
                held.append(offer)
        self._offers = held

    def _grant(self, offer: Arrival) -> None:
        offer.buffer = buffer = self._pool.take(self._slots[offer.block].nbytes)
        buffer.transfers = [self._channel.receive_bytes(buffer.raw, offer.rank, BARE_TAG)]
        self._channel.send(offer.rank, Grant(self._round.number, offer.block, True))
        self._flights.append((offer, buffer.transfers[0]))

    def _land(self, arrival: Arrival, transfer: Transfer) -> None:
        if len(transfer.buffer) > 1 << 20:
            rate = len(transfer.buffer) / (self._round.clock.now() - transfer.started)
            self._rate += (rate - self._rate) / 4
        self._decode(arrival, transfer.failed)

    def _decode(self, arrival: Arrival, failed: bool = False) -> None:
        assert arrival.buffer is not None
        decoder = self._decoders[arrival.block]
        worker = self._workers[arrival.rank]
        if failed or not decoder.wants(worker, ()):
            arrival.buffer.held = False
            arrival.buffer = None
        else:
            self._kept[arrival.block][worker] = arrival
            self._add(arrival.block, decoder.add(worker))

    def _add(self, block: int, weights: dict[int, float]) -> None:
        if not weights:
            return
        results = []
        for worker, weight in weights.items():
            arrival = self._kept[block].pop(worker)
            assert arrival.buffer is not None
            results.append((arrival.buffer.raw, weight))
            arrival.used = True
            arrival.buffer.held = False
            arrival.buffer = None
        self._total.add(self._slots[block], results)
        if self._decoders[block].done:
            self._round.decoded[block] = self._round.elapsed
