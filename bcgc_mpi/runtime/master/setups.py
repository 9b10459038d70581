"""Turns a plan into each worker's setup, with the data that it still lacks."""

from __future__ import annotations

import math
import os
import pickle

import numpy as np

from bcgc_mpi.balancing.zones import Span
from bcgc_mpi.errors import InputError
from bcgc_mpi.files import Notices, log
from bcgc_mpi.gradients.data import Samples, covered
from bcgc_mpi.gradients.devices import device_for, hardware
from bcgc_mpi.gradients.layout import Slot
from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.gradients.packing import packed
from bcgc_mpi.gradients.randomness import borrowed
from bcgc_mpi.gradients.ring import marks
from bcgc_mpi.gradients.task import BlockTask, Task
from bcgc_mpi.options import Options
from bcgc_mpi.planning.costs import DEFAULT_MICRO_BATCH
from bcgc_mpi.planning.evaluate import work_done
from bcgc_mpi.planning.plan import Plan, codes_of, spans_held
from bcgc_mpi.runtime.master.cores import Cores
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.transport.buffers import Pool, Transfer
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.messages import Batch, Setup
from bcgc_mpi.runtime.transport.notes import MOST_PUSHED, Kind

# Each setup is a copy of a worker's data, so only so much of them exists at once.
_MOST_IN_FLIGHT = 256 << 20
# A worker with no data set of its own is sent all the data if that is no larger than this.
_MOST_HELD = 256 << 20
_UNPICKLABLE = (pickle.PicklingError, TypeError, AttributeError)


class Setups:
    plan: Plan
    ranks: tuple[int, ...]
    #: The shape of each block's result, and buffers to receive them in.
    slots: list[Slot]
    pool: Pool

    def __init__(
        self,
        channel: Channel,
        peers: dict[int, Peer],
        cores: Cores,
        model: SharedModel,
        options: Options,
        loaders: int,
    ) -> None:
        self._channel, self._peers, self._cores = channel, peers, cores
        self._model, self._data, self.options, self.loaders = model, model.data, options, loaders
        #: The scheduler hands out the work; and weights and sums travel in streams of chunks.
        self.balanced = self.streamed = False
        self.version = 0
        self._key: object = None
        self._batches: dict[int, bytes] = {}
        self._flying: list[tuple[Peer, Transfer]] = []
        self._fresh: tuple[object, Samples | None] = (None, None)
        self._notices = Notices()
        self.threads: dict[int, int] = {}
        self._anchored, self._fits = False, math.inf

    def greeted(self, plan: Plan) -> None:
        """Settle what holds for the whole session."""
        options = self.options
        for peer in self._peers.values():
            self._device(peer)
        relays = options.route == "relay" or (options.route == "auto" and options.inject != "paper")
        uncoded = plan.scheme == "uncoded" and plan.levels == [0]
        self.balanced = plan.on_demand or (uncoded and relays and self._streams())
        self.plan, self._anchored = (
            plan,
            any(p.hello["samples"] is None for p in self._peers.values()),
        )

    def _streams(self) -> bool:
        peers, route = self._peers.values(), self.options.route
        if not (self._channel.world.threads_allowed and all(p.hello["threaded"] for p in peers)):
            if route == "relay":
                raise InputError(
                    "--route relay needs MPI_THREAD_MULTIPLE, and MPI was started without it. "
                    "Leave mpi4py.rc.thread_level as it is, or use --route direct."
                )
            return False
        layout = self._model.layout
        large = 8 * layout.tally + layout.size * layout.dtype.itemsize > MOST_PUSHED
        return large or route == "relay" or not all(map(self.computes_on_cpu, peers))

    def computes_on_cpu(self, peer: Peer) -> bool:
        return (self.options.device or peer.hello["device"]).startswith("cpu")

    def is_alike(self, peer: Peer) -> bool:
        """Whether it draws the same random numbers as rank 0, and rounds as that does."""
        own = hardware(self._model.objective.device)
        return self.computes_on_cpu(peer) and peer.hello["kernels"] == own

    def share_that_fits(self) -> float:
        """How much of the data a worker can be given."""
        if not self._anchored:
            return 1.0
        size = self._data.ring.size
        some = self._data.fixed(np.arange(min(size, 16)), self.options.seed)
        return min(_MOST_HELD * min(size, 16) / (size * len(self._packed(some))), 1.0)

    def update(self, plan: Plan, ranks: tuple[int, ...]) -> bool:
        """Note what the workers should know. True if the plan or its workers are new."""
        self._fresh, self._batches, layout = (None, None), {}, self._model.layout
        fits = None if self.balanced else self._fits
        shipped = self._model.mirror.data_version if self._anchored else None
        if (key := (plan, ranks, layout, fits, shipped)) == self._key:
            return False
        new = not self.version or (plan, ranks) != (self.plan, self.ranks)
        self._key, self.plan, self.ranks = key, plan, ranks
        self.version += 1
        self._work = work_done(plan)
        self._spans = {rank: spans_held(plan, worker) for worker, rank in enumerate(ranks)}
        peers = [self._peers[rank] for rank in ranks]
        # All use the master's copy, or a random transform would differ between two workers.
        self._anchored |= any(peer.hello["samples"] is None for peer in peers)
        self.streamed = self.balanced and self._streams()
        self.slots, self.pool = layout.slots(self.task(0)), Pool()
        self.threads = {p.rank: p.hello["threads"] or self._cores.threads(p) for p in peers}
        if any(code.amplifies for code in codes_of(plan)):
            # Another number of threads sums in another order, and the code amplifies that.
            self.threads = dict.fromkeys(ranks, min(self.threads.values()))
            self._warn_of_rounding(peers)
        if self.version == 1 and self._anchored and self._data.is_random():
            self._notices.warn(
                "The data set draws random numbers, but workers with dataset=None get each "
                "sample once. Augment in collate_fn or loss_fn, or give every rank the data set."
            )
        return new

    def task(self, worker: int | None) -> Task:
        """A worker's task, or for None the task of computing everything once."""
        plan, samples = self.plan, self._data.ring.size
        micro_batch = int(min(self._micro_batch or DEFAULT_MICRO_BATCH, self._fits))
        if self.balanced:
            whole = BlockTask(plan.parameters, np.array([0.0, 1.0]), {0: 1.0}, False, 0.0)
            return Task("samples", (whole,), micro_batch, samples, self._anchored, balanced=True)
        blocks = []
        for block, code, work in zip(plan.blocks, codes_of(plan), self._work, strict=True):
            if worker is None:
                weights = dict.fromkeys(range(len(code.edges) - 1), 1.0)
            else:
                weights = dict(zip(code.parts(worker), code.row(worker).tolist(), strict=True))
            own = float(work[worker or 0])
            blocks.append(BlockTask(block.size, code.edges, weights, code.amplifies, own))
        return Task(plan.split, tuple(blocks), micro_batch, samples, self._anchored)

    @property
    def _micro_batch(self) -> int | None:
        return self.options.micro_batch or self.plan.micro_batch

    def largest_pass(self, rows: int) -> int:
        """In a balanced step. By default it fits wherever a pass of DDP does."""
        # A fixed share of the data has a few rows more or less than an even share of the batch.
        even = math.ceil(rows / (self._channel.world.size - 1)) if self.plan.on_demand else rows
        return self._micro_batch or min(even, DEFAULT_MICRO_BATCH)

    def out_of_memory(self, peer: Peer, samples: int) -> bool:
        """True if passes must now be smaller than they were."""
        if self._fits == math.inf:
            log.warning(
                "A pass of %d samples ran out of memory on %s. Passes are halved until they fit; "
                "--micro-batch sets their size from the start.",
                *(samples, peer),
            )
        smaller, self._fits = samples // 2 < self._fits, min(self._fits, samples // 2)
        return smaller

    def rows_held(self, positions: np.ndarray) -> dict[int, list[Span]]:
        """The rows of this batch that each rank may compute."""
        rows: dict[tuple[tuple[float, float], ...], list[Span]] = {}
        for spans in set(map(tuple, self._spans.values())):
            if self._anchored or self.plan.on_demand:
                ends = positions.searchsorted(marks(spans, self._data.ring.size))
            else:
                ends = marks(spans, len(positions))
            rows[spans] = [(start, stop) for start, stop in ends.tolist() if start < stop]
        return {rank: rows[tuple(spans)] for rank, spans in self._spans.items()}

    def take(self, positions: np.ndarray) -> Samples:
        """The samples as the workers see them."""
        if self._anchored:
            return self._data.fixed(positions, self.options.seed)
        return self._data.take(positions)

    def take_as_in(self, step: int, rows: np.ndarray, positions: np.ndarray) -> Samples:
        """The same, drawn as in that step."""
        if self.loaders and not (self._anchored or self._data.plain):
            with borrowed():
                return self._data.singly((self.options.seed, step), rows, positions)
        return self.take(positions)

    def send(self, peer: Peer) -> None:
        """Set up an idle worker, unless too much is in flight already."""
        self._flying = [(to, sent) for to, sent in self._flying if not (sent.done or to.lost)]
        if len(self._flying) > 1 and sum(len(t.buffer) for _, t in self._flying) > _MOST_IN_FLIGHT:
            return
        mirror, layout = self._model.mirror, self._model.layout
        spans: list[Span] = []
        if outdated := peer.data_version != mirror.data_version:
            peer.spans = []
        if self._anchored:
            ends = marks(self._spans[peer.rank], self._data.ring.size).tolist()
            spans = [(start, stop) for start, stop in ends]
        if self._fresh[0] != (spans, peer.spans):  # Neighbours often lack the same samples.
            lacking = np.setdiff1d(covered(spans), covered(peer.spans), assume_unique=True)
            self._fresh = (spans, peer.spans), self.take(lacking) if len(lacking) else None
        crowds = self._cores.crowds_master(peer)
        setup = Setup(
            task=self.task(self.ranks.index(peer.rank)),
            workers=len(self.ranks),
            streamed=self.streamed,
            seed=self.options.seed,
            inject=self.options.inject,
            device=self._device(peer),
            threads=self.threads[peer.rank],
            core=self._cores.own_core(peer),
            give_way_to=os.getpriority(os.PRIO_PROCESS, 0) if crowds else None,
            loaders=self.loaders,
            repeated=self.options.verify or not self.plan.on_demand,
            layout=None if peer.layout is layout else layout.spec,
            spans=spans,
            fresh=self._fresh[1],
            outdated=outdated,
        )
        head = (peer.rank, Kind.SETUP, self._channel.rounds, self.version)
        payloads = [self._packed(setup), self._changes_for(peer)]
        self._flying.append((peer, self._channel.tell(*head, payloads=payloads)[1]))
        peer.owed, peer.spans, peer.layout = peer.owed + 1, spans, layout
        peer.version, peer.data_version = self.version, mirror.data_version

    def batch_for(self, peer: Peer, positions: np.ndarray | None, call: Call) -> bytes:
        """A STEP's last payload. The same serves all workers that lack the same changes."""
        known, changes = peer.changes, self._changes_for(peer)
        if known not in self._batches:
            modes = bytes(module.training for module in self._model.layout.modules)
            batch = Batch(None if self.balanced else positions, modes, call, changes)
            try:
                self._batches[known] = packed(batch)
            except _UNPICKLABLE as error:
                peer.changes = known
                raise InputError(
                    f"The values of backward() cannot be sent to the workers ({error}). Pass "
                    "numbers, text and tensors."
                ) from None
        return self._batches[known]

    def _changes_for(self, peer: Peer) -> bytes:
        mirror = self._model.mirror
        changes, peer.changes = mirror.since(peer.changes), mirror.version
        return changes

    def _packed(self, value: object) -> bytes:
        try:
            return packed(value)
        except _UNPICKLABLE as error:
            raise InputError(
                f"The samples cannot be sent to the workers ({error}). Make them of tensors, "
                "arrays, numbers and text, or give every rank the data set."
            ) from None

    def _device(self, peer: Peer) -> str | None:
        wanted, seen = self.options.device, peer.hello["accelerators"]
        return wanted and device_for(wanted, self._cores.local_rank(peer), seen, str(peer))

    def _warn_of_rounding(self, peers: list[Peer]) -> None:
        cause = ""
        if not all(map(self.computes_on_cpu, peers)):
            cause = "An accelerator may round the same pass differently each time"
        elif len(kernels := {peer.hello["kernels"] for peer in peers}) > 1:
            cause = f"The workers differ ({' / '.join(sorted(kernels))})"
        if cause:
            self._notices.warn(
                f"{cause}, and the cyclic code amplifies differences in rounding. Prefer "
                "--scheme auto or --code repetition."
            )
