"""A coded step: every worker computes its blocks, and each is decoded from the first results."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from bcgc_mpi.gradients.task import schedule
from bcgc_mpi.runtime.master.decoding import Decoding
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.steps import Round, Steps
from bcgc_mpi.runtime.transport.messages import Timing
from bcgc_mpi.runtime.transport.notes import Kind, Note


class CodedSteps(Steps):
    _decoding: Decoding
    _running = False

    def begin(self, round: Round) -> None:
        self.round, self._running = round, True
        self._decoding = Decoding(self._channel, round, self._setups.slots, self._setups.pool)
        self._waiting = [self._peers[rank] for rank in round.ranks]

    def heard(self, peer: Peer, note: Note) -> None:
        current = self._running and note.round == self.round.number
        if note.kind == Kind.READY:
            timing = Timing.of(note)
            if timing.samples and not peer.lost:
                self._work.add(peer.rank, timing)
            if current and timing.finished:
                self._someone_finished(timing.elapsed)
        elif note.kind == Kind.NO_MEMORY:
            # Workers that share data must cut it alike, so all get smaller passes.
            if self._setups.out_of_memory(peer, note.item) and self._running:
                self.round.abandoned = True
        elif current and note.kind in (Kind.RESULT, Kind.OFFER):
            self._decoding.heard(note)
        else:  # A stale offer needs no answer: its worker was told to drop.
            self._channel.payloads(note)

    def advance(self) -> bool:
        for peer in [peer for peer in self._waiting if self._is_set_up(peer)]:
            self._waiting.remove(peer)
            self._send_step(peer, self.round.delays[peer.rank])
            peer.owed += 1
        return self._decoding.advance()

    def nap(self) -> None:
        round, pacing, arrivals = self.round, self._pacing, self._decoding.arrivals
        if self._waiting or self._decoding.unsettled or self._channel.pending:
            self._channel.nap(pacing.poll)
        elif len(round.plan.blocks) - len(round.decoded) > 1:  # No one result is urgent yet.
            time.sleep(pacing.poll)
        else:
            quiet = 0 if arrivals or len(round.plan.blocks) > 1 else pacing.quiet - round.elapsed
            self._channel.await_note(pacing.poll, quiet, pacing.usual / 4)

    def end(self) -> None:
        self._running = False
        self._decoding.end()
        for peer in map(self._peers.__getitem__, self.round.sent):
            if peer.owed:
                self._tell(peer, Kind.DROP)

    def survives(self, lost: set[int]) -> bool:
        return len(lost) <= self.round.plan.levels[0]

    @property
    def sending(self) -> set[int]:
        return self._decoding.sending if self._running else set()

    def passes(self) -> Iterator[np.ndarray]:
        blocks = schedule(self._setups.task(None), self.round.positions)
        return (one.rows for passes in blocks for one in passes)

    def contributors(self) -> list[int]:
        return sorted({one.rank for one in self._decoding.arrivals if one.used})

    def timeline(self) -> dict[str, Any]:
        lanes: dict[int, list[dict[str, Any]]] = {rank: [] for rank in self.round.ranks}
        for one in self._decoding.arrivals:
            lanes[one.rank].append({"block": one.block, "seconds": one.seconds, "used": one.used})
        return {
            "lanes": [
                {"rank": rank, "start": self.round.sent.get(rank), "results": results}
                for rank, results in lanes.items()
            ]
        }
