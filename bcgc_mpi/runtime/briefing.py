"""Turns a plan into each worker's brief, with the data and constants that it still lacks."""

from __future__ import annotations

import os
import pickle

import numpy as np
import torch

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log
from bcgc_mpi.gradients.data import Samples, WholeData, covered
from bcgc_mpi.gradients.layout import Layout, fingerprint
from bcgc_mpi.gradients.ring import marks
from bcgc_mpi.gradients.task import BlockTask, Task
from bcgc_mpi.options import Options
from bcgc_mpi.planning.costs import DEFAULT_MICRO_BATCH
from bcgc_mpi.planning.evaluate import work_done
from bcgc_mpi.planning.plan import Plan, codes_of, spans_held
from bcgc_mpi.runtime.messages import Brief
from bcgc_mpi.runtime.roster import Peer, Roster
from bcgc_mpi.runtime.wire import Kind, Transfer, Wire

# Each brief is a copy of a worker's data, so only so much of them exists at once.
_MOST_IN_FLIGHT = 256 << 20


class Briefing:
    plan: Plan
    ranks: tuple[int, ...]

    def __init__(self, wire: Wire, roster: Roster, data: WholeData, options: Options) -> None:
        self._wire, self._roster, self._data, self._options = wire, roster, data, options
        self.version = self._constants = 0
        self._key: object = None
        self._prints: object = None
        self._flying: list[tuple[Peer, Transfer]] = []
        self._warned: set[str] = set()
        self._anchored = False

    def update(self, plan: Plan, ranks: tuple[int, ...], layout: Layout) -> bool:
        """Note what the workers should know. True if that has changed."""
        prints = (layout.key, fingerprint(layout.constants()))
        if prints != self._prints:
            self._prints, self._constants = prints, self._constants + 1
        if (key := (plan, ranks, self._constants)) == self._key:
            return False
        self._key, self.plan, self.ranks, self._layout = key, plan, ranks, layout
        self.version += 1
        self._work = work_done(plan)
        peers = [self._roster.peers[rank] for rank in ranks]
        # All use the master's copy, or a random transform would differ between two workers.
        self._anchored |= any(peer.hello["samples"] is None for peer in peers)
        self._threads = {peer.rank: self._thread_share(peer) for peer in peers}
        if any(code.amplifies for code in codes_of(plan)):
            # Another number of threads sums in another order, and the code amplifies that.
            self._threads = dict.fromkeys(ranks, min(self._threads.values()))
            if len(kernels := {peer.hello["kernels"] for peer in peers}) > 1:
                self._warn(
                    f"The workers differ ({' / '.join(sorted(kernels))}), and the cyclic code "
                    "amplifies differences in rounding. Prefer --code repetition."
                )
        if self.version == 1 and self._anchored and self._data.is_random():
            self._warn(
                "The data set draws random numbers, but workers with dataset=None get each "
                "sample once. Augment in collate_fn or loss_fn, or give every rank the data set."
            )
        return True

    def task(self, worker: int | None) -> Task:
        """A worker's task, or for None the task of computing everything once."""
        blocks = []
        for block, code, work in zip(
            self.plan.blocks, codes_of(self.plan), self._work, strict=True
        ):
            if worker is None:
                weights = dict.fromkeys(range(len(code.edges) - 1), 1.0)
            else:
                weights = dict(zip(code.parts(worker), code.row(worker).tolist(), strict=True))
            own = float(work[worker or 0])
            blocks.append(BlockTask(block.size, code.edges, weights, code.amplifies, own))
        micro_batch = self._options.micro_batch or self.plan.micro_batch or DEFAULT_MICRO_BATCH
        plan, samples = self.plan, self._data.ring.size
        return Task(plan.split, tuple(blocks), micro_batch, samples, self._anchored, plan.on_demand)

    def take(self, positions: np.ndarray) -> Samples:
        """The samples as the workers see them."""
        if self._anchored:
            return self._data.fixed(positions, self._options.seed)
        return self._data.take(positions)

    def send(self, peer: Peer) -> None:
        """Brief an idle worker, unless too much is in flight already."""
        self._flying = [(to, sent) for to, sent in self._flying if not (sent.done or to.lost)]
        if len(self._flying) > 1 and sum(len(t.buffer) for _, t in self._flying) > _MOST_IN_FLIGHT:
            return
        worker, spans, fresh = self.ranks.index(peer.rank), [], None
        if self._anchored:
            ends = marks(spans_held(self.plan, worker), self._data.ring.size).tolist()
            spans = [(start, stop) for start, stop in ends]
            lacking = np.setdiff1d(covered(spans), covered(peer.spans), assume_unique=True)
            fresh = self.take(lacking) if len(lacking) else None
        brief = Brief(
            task=self.task(worker),
            workers=len(self.ranks),
            seed=self._options.seed,
            inject=self._options.inject,
            device=self._device(peer),
            threads=self._threads[peer.rank],
            core=self._roster.own_core(peer),
            give_way_to=os.getpriority(os.PRIO_PROCESS, 0) if self._crowds_master(peer) else None,
            trainable=self._layout.trainable,
            constants=None if peer.constants == self._constants else self._layout.constants(),
            spans=spans,
            fresh=fresh,
        )
        try:
            payload = brief.packed()
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(
                f"The samples cannot be sent to the workers ({error}). Make them of tensors, "
                "arrays, numbers and text, or give every rank the data set."
            ) from None
        round = self._wire.rounds
        sent = self._wire.tell(peer.rank, Kind.BRIEF, round, self.version, payloads=[payload])
        self._flying.append((peer, sent[-1]))
        peer.busy, peer.spans = True, spans
        peer.version, peer.constants = self.version, self._constants

    def _thread_share(self, peer: Peer) -> int:
        share = peer.hello["core_count"] // self._roster.sharing(peer)
        return max(min(share, peer.hello["threads"]), 1)

    def _crowds_master(self, peer: Peer) -> bool:
        own = self._roster.master
        return own.overlaps(peer) and self._roster.sharing(own) > own.hello["core_count"]

    def _device(self, peer: Peer) -> str | None:
        neighbours = [
            p for p in self._roster.peers.values() if p.hello["host"] == peer.hello["host"]
        ]
        local_rank = sum(other.rank < peer.rank for other in neighbours)
        return device_for(self._options.device, local_rank, peer.hello["gpus"], str(peer))

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s", text)


def device_for(wanted: str | None, local_rank: int, gpus: int, who: str) -> str | None:
    if wanted is None:
        return None
    try:
        device = torch.device(wanted)
    except RuntimeError:
        raise InputError(f"--device {wanted} is unknown. Use cpu, cuda or cuda:INDEX.") from None
    if device.type != "cuda":
        return wanted
    if (device.index or 0) >= gpus:
        raise InputError(f"--device {wanted}: {who} sees {gpus} GPUs. Use --device cpu.")
    return f"cuda:{local_rank % gpus if device.index is None else device.index}"
