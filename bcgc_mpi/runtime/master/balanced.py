"""A balanced step: the scheduler hands out stretches of the batch until each row is counted.

A small model's gradient comes with each pass's report. A large one is summed on the workers and
gathered at the end, and then `streaming.py` moves the weights and the sums.
"""

from __future__ import annotations

import collections
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from bcgc_mpi.balancing.scheduler import Scheduler, Stretch
from bcgc_mpi.balancing.zones import Span, homes, zones_of
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.links import Links
from bcgc_mpi.runtime.master.steps import Round, Steps
from bcgc_mpi.runtime.master.streaming import Streaming
from bcgc_mpi.runtime.transport.buffers import Buffer
from bcgc_mpi.runtime.transport.messages import Timing
from bcgc_mpi.runtime.transport.notes import Kind, Note

# Batch statistics need several samples.
_LEAST_NORMALISED = 16


class BalancedSteps(Steps):
    def __init__(self, links: Links, normalised: bool, *common: Any) -> None:
        super().__init__(*common)
        self._links = links
        least = _LEAST_NORMALISED if normalised else 1
        #: Its worker n is rank n + 1.
        self._scheduler = Scheduler(self._channel.world.size - 1, least, self._setups.loaders > 0)
        self._streaming: Streaming | None = None
        self._running = False
        #: The workers that this round can use and has not yet, and those that take part.
        self._waiting: list[Peer] = []
        self._members: set[Peer] = set()
        #: Each rank's reports, in order. One waits here until its gradient has arrived.
        self._reports: dict[Peer, collections.deque[tuple[Note, Buffer | None]]] = {}

    def begin(self, round: Round) -> None:
        setups, ranks = self._setups, round.ranks
        held = setups.rows_held(round.positions)
        self.round, self._running, self._members, self._streaming = round, True, set(), None
        if setups.streamed:
            ranks = self._links.usable(held, len(round.weights.raw))
            # An accelerator's kernels run behind the hooks that would say what has finished.
            on_cpu = all(setups.computes_on_cpu(self._peers[rank]) for rank in ranks)
            may_overlap = on_cpu and self._scheduler.steady
            self._streaming = Streaming(
                self._channel, round, setups.slots[0], self._links, may_overlap
            )
        self._waiting = [self._peers[rank] for rank in ranks]
        rows = len(round.positions)
        self._largest = setups.largest_pass(rows)
        self._scheduler.begin(time.monotonic(), rows, self._by_worker(held), self._largest)
        self._ahead: dict[int, Span] = {}
        if round.upcoming is not None and setups.loaders:
            spans = self._by_worker(setups.rows_held(round.upcoming))
            self._ahead = homes(zones_of(len(round.upcoming), spans))

    def _by_worker(self, held: dict[int, list[Span]]) -> list[list[Span]]:
        usable = {peer.rank for peer in self._waiting}
        return [held[r] if r in usable else [] for r in range(1, self._channel.world.size)]

    def heard(self, peer: Peer, note: Note) -> None:
        current = self._running and note.round == self.round.number
        if note.kind in (Kind.DONE, Kind.SKIPPED):
            buffer = self._setups.pool.take(note.lengths[0]) if note.lengths[0] else None
            if buffer:
                buffer.transfers = [self._channel.receive(buffer.raw, peer.rank)]
            self._reports.setdefault(peer, collections.deque()).append((note, buffer))
        elif note.kind == Kind.NO_MEMORY:
            self._setups.out_of_memory(peer, note.item)
            self._scheduler.limit(peer.rank - 1, note.item // 2)
        elif note.kind == Kind.PROBE:
            self._links.heard(note)
        elif current and note.kind == Kind.JOINED and note.item and peer in self._members:
            self._scheduler.join(peer.rank - 1, time.monotonic())
            assert self._streaming is not None
            self._streaming.joined(peer)
        elif current and note.kind == Kind.SUM and self._streaming:
            self._streaming.heard(note)
        else:
            self._channel.payloads(note)

    def advance(self) -> bool:
        scheduler, streaming, round = self._scheduler, self._streaming, self.round
        now = time.monotonic()
        reporters = self._read_reports(now)
        for peer in [p for p in self._members if p.lost or (streaming and streaming.is_silent(p))]:
            self._leave_out(peer, now)
        if not scheduler.done:
            for peer in [peer for peer in self._waiting if self._is_free(peer)]:
                self._admit(peer, now)
            for stretch in scheduler.assign(now):
                self._hand_out(stretch)
        if any(not peer.owed for peer in reporters & self._members):
            self._someone_finished(round.elapsed)
        if streaming and not streaming.advance(scheduler):
            return False
        if scheduler.done:
            round.decoded[0] = round.elapsed
        return scheduler.done

    def _is_free(self, peer: Peer) -> bool:
        """A worker that is still in a stale pass joins the step late."""
        return not peer.lost and peer not in self._reports and self._is_set_up(peer)

    def _admit(self, peer: Peer, now: float) -> None:
        self._waiting.remove(peer)
        self._members.add(peer)
        if self._streaming:
            self._start(peer)
            self._streaming.add(peer)
            peer.owed += 1
        else:
            self._scheduler.join(peer.rank - 1, now)

    def _start(self, peer: Peer) -> None:
        round, delay = self.round, self.round.delays[peer.rank]
        if self._setups.options.inject == "paper":  # From a subset's time to a sample's.
            delay *= len(round.ranks) / len(round.positions)
        how = (self._streaming.chunk, self._streaming.overlap) if self._streaming else ()
        self._send_step(peer, delay, *how)

    def _hand_out(self, stretch: Stretch) -> None:
        peer = self._peers[stretch.worker + 1]
        if peer.rank not in self.round.sent:
            self._start(peer)
        payloads = [self.round.positions[stretch.start : stretch.stop].tobytes()]
        start, stop = self._ahead.pop(stretch.worker, (0, 0))
        if self.round.upcoming is not None:
            payloads.append(self.round.upcoming[start:stop].tobytes())
        values = (len(stretch) == self._largest, stretch.start, start)
        self._tell(peer, Kind.PASS, stretch.number, values=values, payloads=payloads)
        peer.owed += 1

    def _read_reports(self, now: float) -> set[Peer]:
        reporters = set(self._reports)
        for peer in reporters:
            reports = self._reports[peer]
            while reports and (not (buffer := reports[0][1]) or buffer.transfers[0].done):
                self._judge(peer, *reports.popleft(), now)
            if not reports:
                del self._reports[peer]
                if peer.lost and not peer.owed:  # It rejoins with its answer.
                    self._reset(peer)
        return reporters

    def _judge(self, peer: Peer, note: Note, buffer: Buffer | None, now: float) -> None:
        """Count a pass unless another has been counted for one of its rows."""
        if buffer:
            buffer.held = False
        if note.kind == Kind.SKIPPED or (buffer and buffer.transfers[0].failed):
            self._scheduler.abandon(peer.rank - 1, now)
            return
        timing = Timing.of(note)
        stretch = self._scheduler.finish(
            peer.rank - 1, timing.seconds, now, not timing.compiled, timing.elapsed
        )
        self._work.add(peer.rank, timing)
        if note.round == self.round.number and peer in self._members:
            if self._streaming:
                self._streaming.computed(peer, timing.elapsed)
                self._tell(peer, Kind.KEEP if stretch.counted else Kind.DISCARD, note.item)
            elif buffer and stretch.counted:
                self.round.total.add(self._setups.slots[0], [(buffer.raw, 1.0)])

    def _leave_out(self, peer: Peer, now: float) -> None:
        """Its work goes to the others, and so does the sum that it holds. It may come back."""
        self._members.remove(peer)
        self._waiting.append(peer)
        self._scheduler.leave(peer.rank - 1, now, with_results=bool(self._streaming))
        if self._streaming:
            self._streaming.remove(peer)
        self.round.sent.pop(peer.rank, None)
        self._reset(peer)

    def _reset(self, peer: Peer) -> None:
        self._tell(peer, Kind.RESET)
        peer.owed += 1

    def nap(self) -> None:
        scheduler, poll, now = self._scheduler, self._pacing.poll, time.monotonic()
        if self._streaming or self._channel.pending or self._reports:
            self._channel.nap(poll)
        else:
            quiet = 0 if self._waiting else scheduler.quiet_until - now
            self._channel.await_note(poll, quiet, scheduler.review_at - now)

    def end(self) -> None:
        self._running = False
        for peer in self._members:
            if peer.rank in self.round.sent and (self._streaming or peer.owed):
                self._tell(peer, Kind.DROP)
        if self.round.decoded:
            self._liveness.step_took(self.round.elapsed)
            for stretch in self._scheduler.stretches:
                self._work.handed_out(stretch.worker + 1, len(stretch), stretch.counted)

    def survives(self, lost: set[int]) -> bool:
        return self._scheduler.can_end_without([rank - 1 for rank in lost])

    @property
    def sending(self) -> set[int]:
        return {peer.rank for peer in self._reports}

    def passes(self) -> Iterator[np.ndarray]:
        return (np.arange(one.start, one.stop) for one in self._scheduler.stretches if one.counted)

    def contributors(self) -> list[int]:
        return sorted({one.worker + 1 for one in self._scheduler.stretches if one.counted})

    def timeline(self) -> dict[str, Any]:
        round = self.round
        lanes: dict[int, list[dict[str, Any]]] = {rank: [] for rank in round.ranks}
        for one in self._scheduler.stretches:
            end = None if one.ended is None else one.ended - round.started
            start = max(one.begun - round.started, 0.0)
            lanes[one.worker + 1].append(
                {"start": start, "seconds": end, "samples": len(one), "used": one.counted}
            )
        return {
            "route": "relay" if self._streaming and self._streaming.relayed else "direct",
            "lanes": [{"rank": rank, "passes": passes} for rank, passes in lanes.items()],
        }
