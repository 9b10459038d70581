"""Takes in the coded results that a round needs, and decodes them as they come."""

from __future__ import annotations

from dataclasses import dataclass

from bcgc_mpi.gradients.layout import Slot
from bcgc_mpi.gradients.total import Total
from bcgc_mpi.planning.plan import codes_of
from bcgc_mpi.runtime.mailbox import Mailbox
from bcgc_mpi.runtime.master.steps import Round
from bcgc_mpi.runtime.protocol import Grant, Offer, Result
from bcgc_mpi.runtime.transport import pacing
from bcgc_mpi.runtime.transport.buffers import Buffer, Pool, Transfer
from bcgc_mpi.runtime.transport.channel import BARE_TAG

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
    buffer: Buffer | None = None


class Decoding:
    """Collects one round's coded results, and adds each block to the total once it can be decoded.

    A small result arrives whole. A large one is first offered, and is granted only if it is needed.
    """

    def __init__(
        self, mailbox: Mailbox, round: Round, slots: list[Slot], total: Total, pool: Pool
    ) -> None:
        self._mailbox, self._round, self._slots = mailbox, round, slots
        self._total, self._pool = total, pool
        self.arrivals: list[Arrival] = []
        self._workers = {rank: worker for worker, rank in enumerate(round.ranks)}
        self._decoders = [code.decoder() for code in codes_of(round.plan)]
        for decoder in self._decoders:
            decoder.careful = round.rounds_unlike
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
        return float(self._round.plan.shares @ [decoder.residual for decoder in self._decoders])

    @property
    def unsettled(self) -> bool:
        """Whether time alone may change something."""
        return bool(self._offers or self._flights)

    def heard(self, rank: int, message: Result | Offer) -> None:
        self.arrivals.append(arrival := Arrival(rank, message.block, self._round.elapsed))
        if isinstance(message, Offer):
            self._offers.append(arrival)
        else:
            arrival.buffer = Buffer(message.data)
            self._decode(arrival)

    def advance(self) -> bool:
        """True once every block is decoded."""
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
                arrival.buffer.held, arrival.buffer = False, None
        self._flights = []

    def _answer(self) -> None:
        """A spare offer is held while an equal result is on its way, in case that one stalls."""
        now, held = self._round.clock.now(), []
        moving = [
            arrival
            for arrival, transfer in self._flights
            if not pacing.stalled(now - transfer.started, len(transfer.buffer), self._rate)
        ]
        for offer in self._offers:
            decoder, worker = self._decoders[offer.block], self._workers[offer.rank]
            expected = [self._workers[other.rank] for other in moving if other.block == offer.block]
            if not decoder.wants(worker, ()):
                self._mailbox.send(offer.rank, Grant(self._round.number, offer.block, False))
            elif len(moving) < _MOST_GRANTED and decoder.wants(worker, expected):
                self._grant(offer)
                moving.append(offer)
            else:
                held.append(offer)
        self._offers = held

    def _grant(self, offer: Arrival) -> None:
        offer.buffer = buffer = self._pool.take(self._slots[offer.block].nbytes)
        buffer.transfers = [self._mailbox.channel.receive(buffer.raw, offer.rank, BARE_TAG)]
        self._mailbox.send(offer.rank, Grant(self._round.number, offer.block, True))
        self._flights.append((offer, buffer.transfers[0]))

    def _land(self, arrival: Arrival, transfer: Transfer) -> None:
        if len(transfer.buffer) > 1 << 20:
            rate = len(transfer.buffer) / (self._round.clock.now() - transfer.started)
            self._rate += (rate - self._rate) / 4
        self._decode(arrival, transfer.failed)

    def _decode(self, arrival: Arrival, failed: bool = False) -> None:
        assert arrival.buffer is not None
        decoder, worker = self._decoders[arrival.block], self._workers[arrival.rank]
        if failed or not decoder.wants(worker, ()):
            arrival.buffer.held, arrival.buffer = False, None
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
            arrival.used, arrival.buffer.held, arrival.buffer = True, False, None
        self._total.add(self._slots[block], results)
        if self._decoders[block].done:
            self._round.decoded[block] = self._round.elapsed
