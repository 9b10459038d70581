"""Rank 0's model as the workers are to see it: its layout, its weights, and what else changed."""

from __future__ import annotations

import collections
from collections.abc import Hashable

import numpy as np
import torch

from bcgc_mpi.backend import devices
from bcgc_mpi.backend.lending import Lendable
from bcgc_mpi.cluster.host import shared_files
from bcgc_mpi.cluster.transport.buffers import Buffer, Pool
from bcgc_mpi.errors import InputError
from bcgc_mpi.notices import log
from bcgc_mpi.passes.arriving import gated_weights
from bcgc_mpi.passes.layout import Layout, signature
from bcgc_mpi.passes.objective import Objective
from bcgc_mpi.passes.rows import TableHistory
from bcgc_mpi.passes.samples.datasets import WholeData
from bcgc_mpi.passes.sums import Total
from bcgc_mpi.state.mirror import Mirror
from bcgc_mpi.state.patch import DATA
from bcgc_mpi.state.records import Records
from bcgc_mpi.state.watch import Rules


class PackedWeights:
    """The trained weights at one moment, in one buffer where the model is."""

    def __init__(self, version: int, packed: Buffer | Lendable, pool: Pool) -> None:
        """If they are on a device, the `pool` has memory for their copy on the host."""
        #: It stays the same from one packing to the next while the weights do.
        self.version = version
        self._packed = packed
        self._pool = pool
        self._on_host = packed if isinstance(packed, Buffer) else None

    @property
    def buffer(self) -> Buffer:
        """Their bytes on the host. A device's cross only once a worker needs them there."""
        if self._on_host is None:
            assert isinstance(self._packed, Lendable)
            self._on_host = self._pool.take(len(self._packed.raw))
            torch.from_numpy(self._on_host.raw).copy_(self._packed.raw)
        return self._on_host

    def address(self, reader: Hashable) -> str:
        """Return where a worker on this host finds them. Raises `Unshareable` on a device."""
        if isinstance(self._packed, Lendable):
            return self._packed.address(reader)
        return shared_files.address(self._packed.raw)

    def release(self) -> None:
        if self._on_host:
            self._on_host.held = False


class SharedModel:
    """Rank 0's model, with all that carries it to the workers and their gradient back.

    The `layout` places the trained weights in flat buffers, which travel with each step. Large
    sparse embeddings go by rows, which `tables` finds. The `mirror` sends any other change.
    The `total` collects the gradient.
    """

    def __init__(self, objective: Objective, data: dict[str, WholeData]) -> None:
        """`data` has the data sets that there are, by name."""
        self.objective = objective
        self.data = data
        self.signature = signature(objective.network)
        self.mirror = Mirror(objective.reach(data))
        self.records = Records(self.mirror)
        #: What the passes of the next round may write.
        self.rules = Rules()
        self._weights_version = 0
        #: The names of the weights that are to travel by rows, from the next `follow` on.
        self.by_rows = frozenset[str]()
        #: By table, in how many steps in a row sending it whole would have been quicker.
        self._heavy_steps: collections.Counter[int] = collections.Counter()
        self._structure = self.mirror.graph.structure
        self._gated: bytes | None = None
        self._adopt(Layout(objective.network))

    @property
    def samples(self) -> int:
        """How many the training set has, or 0 if there is none."""
        return self.data[DATA].ring.size if DATA in self.data else 0

    def follow(self) -> None:
        """Find what the user's code has changed, apart from what only a slow look shows."""
        mirror = self.mirror
        mirror.follow()
        rebuilt = self._structure != mirror.graph.structure
        if rebuilt:
            self._gated = None
        if self.layout.outdated(rebuilt) or self.by_rows != self.layout.by_rows:
            if signature(self.objective.network) != self.signature:
                raise InputError(
                    "The model's layers or types have changed since connect(). Leave the with "
                    "block, change the model on every rank, and connect again."
                )
            self._adopt(Layout(self.objective.network, self.by_rows))
        self._structure = mirror.graph.structure

    def renew_rules(self, cut: bool) -> None:
        """Set the next round's `rules`. A pass gets only copies of a plain data set's rows."""
        rules = Rules(cut=cut) if self.records.is_blank else self.records.rules(cut)
        plain = [name for name, dataset in self.data.items() if dataset.plain]
        self.rules = rules._replace(out_of_reach=self.mirror.reached_only_from(plain))

    @property
    def gated(self) -> bytes:
        """The numbers of the weights that may arrive during a worker's first pass."""
        if self._gated is None:
            numbers = gated_weights(self.layout, self.mirror.graph)
            self._gated = np.array(numbers, np.int64).tobytes()
        return self._gated

    def reconsider_tables(self, copies: int) -> None:
        """After a step: have a table travel whole from now on, if most of it travels anyway.

        Its changed rows are sent so many times as often as the whole table would be.
        """
        assert self.tables is not None
        for number, name in self.layout.tables.items():
            heavy = copies * self.tables.changed_share.pop(number, 0) > 1 / 2
            self._heavy_steps[number] = self._heavy_steps[number] + 1 if heavy else 0
            if self._heavy_steps[number] > 1:
                log.info("So many rows of %s change in each step that it now travels whole.", name)
                self.by_rows -= {name}

    def _adopt(self, layout: Layout) -> None:
        self.layout = layout
        self.total = Total(layout)
        self.tables = TableHistory(layout) if layout.tables else None
        self.mirror.carry(layout.trained)
        on_cpu = layout.device.type == "cpu"
        self._pool = Pool(shared_files.shareable if on_cpu else devices.pinned)
        self._on_device = None if on_cpu else Lendable(layout.state_bytes, layout.device)
        self._views: dict[Buffer | Lendable, list[torch.Tensor]] = {}
        self._latest: PackedWeights | None = None
        self._latest_views: list[torch.Tensor] = []
        self._gated = None

    def pack_weights(self) -> PackedWeights:
        """Return the weights as they are now. Their buffer is left alone until the next call."""
        self._weights_version += not self._has_packed_weights()
        if self._latest:
            self._latest.release()
        packed = self._on_device or self._pool.take(self.layout.state_bytes)
        if packed not in self._views:
            self._views[packed] = self.layout.views(packed.raw)
        self._latest_views = self._views[packed]
        with torch.no_grad():
            for view, tensor in zip(self._latest_views, self.layout.packed(), strict=True):
                view.copy_(tensor)
        devices.synchronize(self.layout.device)  # Other processes are about to read them.
        if self.tables:
            self.tables.update()
        self._latest = PackedWeights(self._weights_version, packed, self._pool)
        return self._latest

    def _has_packed_weights(self) -> bool:
        """After an optimizer's step this ends at the first tensor, and so costs next to nothing."""
        if self._latest is None:
            return False
        pairs = zip(self._latest_views, self.layout.packed(), strict=True)
        return all(torch.equal(view, tensor.detach().to(view.device)) for view, tensor in pairs)
