"""The master's half of block coordinate gradient coding. The other is `worker/coded.py`.

It sends the weights to all N workers, and decodes each block of redundancy s from the first N − s
results. Once every block is decoded, it tells the workers that are still busy to stop.
"""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.batch import Piece
from bcgc_mpi.gradients.outputs import Output
from bcgc_mpi.gradients.task import Task, schedule
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.master.coded.decoding import Decoding
from bcgc_mpi.runtime.master.coded.tasks import blocks_of
from bcgc_mpi.runtime.master.peers import Peer
from bcgc_mpi.runtime.master.steps import Round, Steps
from bcgc_mpi.runtime.protocol import Drop, Offer, OutOfMemory, Outputs, Ready, Result
from bcgc_mpi.runtime.transport.buffers import Pool


class CodedSteps(Steps):
    """Steps under a fixed plan with a gradient code: the algorithm of the paper."""

    _decoding: Decoding

    def begin(self, round: Round) -> None:
        self.round, self._waiting = round, [self.inbox.peers[rank] for rank in round.ranks]
        slots, total = self.setups.slots, self.model.total
        self._decoding = Decoding(self.inbox.mailbox, round, slots, total, self._pool)
        self._outputs: dict[int, Output] = {}

    def advance(self) -> bool:
        round, decoding = self.round, self._decoding
        for peer, message in self._news():
            match message:
                case Result() | Offer() if message.round == round.number:
                    decoding.heard(peer.rank, message)
                case Outputs() if message.round == round.number:  # Several workers make each pass.
                    self._take(pickle.loads(message.pickled))
                case Ready():
                    if message.timing.samples and not peer.lost:
                        self.work.add(peer.rank, message.timing)
                    if message.finished and message.round == round.number:
                        peer.has_weights_of(round.number, round.weights_version)
                        self._someone_finished(message.elapsed)
                case OutOfMemory():
                    round.abandoned |= self.sizes.out_of_memory(peer, message.samples)
        # A worker that is still busy with an earlier step gets this one when it has answered.
        for peer in [peer for peer in self._waiting if self.setups.is_ready(peer, round.number)]:
            self._waiting.remove(peer)
            cuts = None if round.batch.all_data else round.batch.cuts
            self._send_step(peer, round.delays[peer.rank], (cuts, self._carried(peer)))
        return decoding.advance()

    def _take(self, outputs: list[Output]) -> None:
        for output in outputs:
            if self.round.plan.approximate and (output.entries or output.slopes):
                raise InputError(
                    "An approximate code leaves samples out, so it cannot give per_sample outputs "
                    "or a batch's gradient, or serve a trainer. Use an exact code."
                )
            # Each worker computes only the tensors of its own blocks.
            self._outputs.setdefault(output.slots[0], output).rows.update(output.rows)

    def end(self) -> None:
        self._decoding.end()
        for rank in self.round.sent:
            if self.inbox.peers[rank].busy:
                self.inbox.send(self.inbox.peers[rank], Drop(self.round.number))

    def survives(self, lost: set[int]) -> bool:
        return len(lost) <= self.round.plan.levels[0] and not self.round.rounds_unlike

    def prepare(self, plan: Plan, ranks: tuple[int, ...]) -> None:
        if self.setups.outdated(plan, ranks, self.sizes.coded(plan)):
            tasks = {rank: self._task(plan, worker) for worker, rank in enumerate(ranks)}
            self.setups.renew(plan, tasks, streamed=False)
            self._pool = Pool()

    def _task(self, plan: Plan, worker: int | None) -> Task:
        data = (self.model.samples, self.holdings.shipped)
        return Task(plan.split, blocks_of(plan, worker), self.sizes.coded(plan), *data)

    def _carried(self, peer: Peer) -> Piece | None:
        """The samples of this worker's passes, if they travel."""
        if (batch := self.round.batch).carried is None:
            return None
        passes = itertools.chain(*schedule(self.setups.task_of(peer), batch.cuts))
        slots = np.concatenate([np.zeros(0, np.int64), *(one.rows for one in passes)])
        return batch.piece(np.unique(slots))

    def nap(self) -> None:
        round = self.round
        pacing = round.pacing
        decoding = self._decoding
        channel, blocks = self.inbox.mailbox.channel, len(round.plan.blocks)
        if self._waiting or decoding.unsettled or channel.pending:
            channel.nap(pacing.poll)
        elif blocks - len(round.decoded) > 1:  # No one result is urgent yet.
            round.clock.sleep(pacing.poll)
        else:
            quiet = 0 if decoding.arrivals or blocks > 1 else pacing.quiet - round.elapsed
            channel.await_frame(pacing.poll, quiet, pacing.usual / 4)

    def figures(self) -> dict[str, float]:
        return {"decoding_residual": self._decoding.residual}

    def sending(self) -> set[int]:
        return self._decoding.sending

    def passes(self) -> Iterator[np.ndarray]:
        blocks = schedule(self._task(self.round.plan, None), self.round.batch.cuts)
        return (one.rows for passes in blocks for one in passes)

    def outputs(self) -> list[Output]:
        return list(self._outputs.values())

    def seconds_in_passes(self) -> tuple[float, float]:
        """A worker's time counts up to its last result that was used."""
        round, arrivals = self.round, self._decoding.arrivals
        used = {one.rank: one.seconds - round.sent[one.rank] for one in arrivals if one.used}
        last = {one.rank: one.seconds for one in arrivals if one.block == len(round.decoded) - 1}
        busy = sum(last.get(rank, round.decoded_at) - sent for rank, sent in round.sent.items())
        return sum(used.values()), max(busy - sum(used.values()), 0.0)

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
