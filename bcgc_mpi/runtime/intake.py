"""The master's intake: takes in the results that it needs, and decodes them as they come."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from bcgc_mpi.gradients.layout import Slot
from bcgc_mpi.gradients.total import Total
from bcgc_mpi.planning.plan import Plan, codes_of
from bcgc_mpi.runtime.dispatch import Dispatcher
from bcgc_mpi.runtime.wire import (
    GRANTED_TAG,
    NOTHING_LEFT,
    Kind,
    Note,
    Parcel,
    Pool,
    Transfer,
    Wire,
)
from bcgc_mpi.timing import Timing

# More large transfers at once would share the same link, and cost a buffer each.
_MOST_GRANTED = 3


@dataclass
class Arrival:
    """One result, for the timeline."""

    rank: int
    block: int
    #: When the master heard of it, from the start of the round.
    seconds: float
    used: bool = False
    parcel: Parcel | None = None


@dataclass
class Round:
    """One attempt at a step."""

    number: int
    version: int
    ranks: tuple[int, ...]
    plan: Plan
    slots: list[Slot]
    total: Total
    #: Only for a plan on demand.
    dispatcher: Dispatcher | None
    started: float = field(default_factory=time.monotonic)
    arrivals: list[Arrival] = field(default_factory=list)
    #: When each block was decoded.
    decoded: dict[int, float] = field(default_factory=dict)
    #: When each worker was given its order, and when it had sent everything.
    ordered: dict[int, float] = field(default_factory=dict)
    finished: dict[int, float] = field(default_factory=dict)
    #: In a plan on demand: when each rank was asked for each block after its first.
    asked: dict[int, list[float]] = field(default_factory=dict)
    #: Messages and bytes over the master's link, and the seconds in which it had none to move.
    messages: int = 0
    traffic: int = 0
    idle: float = 0.0

    def __post_init__(self) -> None:
        self.workers = {rank: worker for worker, rank in enumerate(self.ranks)}
        self.decoders = [code.decoder() for code in codes_of(self.plan)]
        #: For each block, the results that are in and wait for their weights.
        self.kept: list[dict[int, Arrival]] = [{} for _ in self.slots]

    @property
    def done(self) -> bool:
        return len(self.decoded) == len(self.slots)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started


class Intake:
    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self.pool = Pool()
        self._round: Round | None = None
        self._offers: list[Arrival] = []
        self._flights: list[tuple[Arrival, Transfer]] = []
        self._bandwidth = 100e6

    def begin(self, round: Round) -> None:
        self._round = round

    def end(self) -> None:
        """What is still in flight lands in its own buffer, and is never looked at."""
        assert self._round is not None
        for arrival in self._round.arrivals:
            if arrival.parcel is not None:
                arrival.parcel.held, arrival.parcel = False, None
        self._round, self._offers, self._flights = None, [], []

    @property
    def sending(self) -> set[int]:
        return {arrival.rank for arrival, _ in self._flights}

    def heard(self, note: Note) -> None:
        """A RESULT or an OFFER. A stale offer needs no answer: its worker was told to drop."""
        round = self._round
        if round is None or (note.round, note.version) != (round.number, round.version):
            self._wire.payloads(note)
            return
        arrival = Arrival(note.source, note.block, round.elapsed)
        round.arrivals.append(arrival)
        if round.dispatcher:
            worker, timing = round.workers[note.source], Timing(*note.values)
            round.dispatcher.computed(worker, note.block, timing, arrival.seconds)
        if note.kind == Kind.OFFER:
            self._offers.append(arrival)
        else:
            self._receive(round, arrival, granted=False)

    def advance(self) -> None:
        round = self._round
        assert round is not None
        if self._offers:
            self._answer(round)
        while landed := [flight for flight in self._flights if flight[1].done]:
            self._flights = [flight for flight in self._flights if not flight[1].done]
            for arrival, transfer in landed:
                self._land(round, arrival, transfer)
            self._answer(round)
        if round.arrivals and round.elapsed > 2 * round.arrivals[-1].seconds + 0.005:
            for block, decoder in enumerate(round.decoders):  # No better result is coming.
                self._add(round, block, decoder.settle())
        if round.dispatcher and not round.done:
            for worker, block in round.dispatcher.orders(now := round.elapsed):
                rank = round.ranks[worker]
                self._wire.tell(rank, Kind.NEXT, round.number, round.version, block)
                if block != NOTHING_LEFT:
                    round.asked.setdefault(rank, []).append(now)

    def _answer(self, round: Round) -> None:
        """A spare offer is held while an equal result is on its way, in case that one stalls."""
        now, held = time.monotonic(), []
        moving = [
            arrival
            for arrival, transfer in self._flights
            if now - transfer.started < 0.1 + 20 * len(transfer.buffer) / self._bandwidth
        ]
        for offer in self._offers:
            decoder, worker = round.decoders[offer.block], round.workers[offer.rank]
            expected = [round.workers[other.rank] for other in moving if other.block == offer.block]
            if not decoder.wants(worker, ()):
                self._wire.tell(offer.rank, Kind.DECLINE, round.number, round.version, offer.block)
            elif len(moving) < _MOST_GRANTED and decoder.wants(worker, expected):
                self._receive(round, offer, granted=True)
                moving.append(offer)
            else:
                held.append(offer)
        self._offers = held

    def _receive(self, round: Round, arrival: Arrival, granted: bool) -> None:
        arrival.parcel = parcel = self.pool.take(round.slots[arrival.block].nbytes)
        if granted:
            transfer = self._wire.receive(parcel.raw, arrival.rank, GRANTED_TAG)
            self._wire.tell(arrival.rank, Kind.GRANT, round.number, round.version, arrival.block)
        else:
            transfer = self._wire.receive(parcel.raw, arrival.rank)
        parcel.transfers = [transfer]
        self._flights.append((arrival, transfer))
        round.messages += 1
        round.traffic += len(parcel.raw)

    def _land(self, round: Round, arrival: Arrival, transfer: Transfer) -> None:
        assert arrival.parcel is not None
        decoder, worker = round.decoders[arrival.block], round.workers[arrival.rank]
        if len(transfer.buffer) > 1 << 20:
            rate = len(transfer.buffer) / (time.monotonic() - transfer.started)
            self._bandwidth += (rate - self._bandwidth) / 4
        if transfer.failed or not decoder.wants(worker, ()):
            arrival.parcel.held, arrival.parcel = False, None
        else:
            round.kept[arrival.block][worker] = arrival
            self._add(round, arrival.block, decoder.add(worker))

    def _add(self, round: Round, block: int, weights: dict[int, float]) -> None:
        if not weights:
            return
        results = []
        for worker, weight in weights.items():
            arrival = round.kept[block].pop(worker)
            assert arrival.parcel is not None
            results.append((arrival.parcel.raw, weight))
            arrival.used, arrival.parcel.held, arrival.parcel = True, False, None
            if round.dispatcher:
                round.dispatcher.received(worker, block)
        round.total.add(round.slots[block], results)
        if round.decoders[block].done:
            round.decoded[block] = round.elapsed
