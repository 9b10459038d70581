"""Rank 0's model as the workers are to see it: its layout, its weights, and what else changed."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping

import torch

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log
from bcgc_mpi.gradients.layout import Layout, buffer_places, signature
from bcgc_mpi.gradients.objective import Objective
from bcgc_mpi.gradients.rows import TableHistory
from bcgc_mpi.gradients.total import Total
from bcgc_mpi.mirroring.mirror import DATA, Original
from bcgc_mpi.mirroring.walking import Path
from bcgc_mpi.runtime.transport.buffers import Buffer, Pool
from bcgc_mpi.runtime.transport.shared_files import shareable
from bcgc_mpi.samples.datasets import WholeData

_MOST_METRICS = 1000


class SharedModel:
    """Rank 0's model, with all that carries it to the workers and their gradient back.

    The `layout` places the trained weights in flat buffers, which travel with each step. Large
    sparse embeddings go by rows, which `tables` finds. The `mirror` sends any other change.
    The `total` collects the gradient.
    """

    def __init__(self, objective: Objective, data: dict[str, WholeData]) -> None:
        """`data` has the data sets that there are, by name."""
        self.objective, self.data = objective, data
        self.signature = signature(objective.whole)
        datasets = {name: own.dataset for name, own in data.items()}
        self.mirror = Original(objective.whole, objective.objects, datasets)
        #: It stays the same from one `pack_weights` to the next while the trained weights do.
        self.weights_version = 0
        #: What the latest `follow` has found changed.
        self.changed: Collection[Path] = ()
        #: While this is set, a round computes with the model as it was in the one before.
        self.pinned = False
        #: The names of the weights that are to travel by rows, from the next `follow` on.
        self.by_rows = frozenset[str]()
        #: By table, in how many steps in a row sending it whole would have been quicker.
        self._heavy_steps: collections.Counter[int] = collections.Counter()
        self._adopt(Layout(objective.whole))
        self.mirror.begin()
        #: As of the latest `follow`: a byte for each module, which says whether it is training.
        self.modes = self._modes()

    @property
    def samples(self) -> int:
        """How many the training set has, or 0 if there is none."""
        return self.data[DATA].ring.size if DATA in self.data else 0

    def follow(self) -> None:
        """Find what the user's code has changed since the last step."""
        changed = self.changed = self.mirror.scan()
        for name in {path[0] for path in changed} & self.data.keys():
            self.data[name].refresh()
        rebuilt = (path[-2] for path, in_place in changed.items() if not in_place and path[1:])
        outdated = self.layout.outdated() or self.by_rows != self.layout.by_rows
        if outdated or not {"_modules", "_parameters"}.isdisjoint(rebuilt):
            if signature(self.objective.whole) != self.signature:
                raise InputError(
                    "The model's layers or types have changed since connect(). Leave the with "
                    "block, change the model on every rank, and connect again."
                )
            self.revise({}, ())
        self.modes = self._modes()

    def _modes(self) -> bytes:
        return bytes(module.training for module in self.layout.modules)

    def revise(self, written: Mapping[str, str], metrics: Iterable[str]) -> None:
        """Make room for more buffers that a pass writes, each with its rule, and more metrics."""
        names = tuple(dict.fromkeys([*self.layout.metrics, *metrics]))
        if len(names) > _MOST_METRICS:
            raise InputError(
                f"loss_fn has returned over {_MOST_METRICS} metrics, such as {names[-1]!r}. Use "
                "the same names in every step."
            )
        before = self.layout.written
        self._adopt(Layout(self.objective.whole, before | dict(written), names, self.by_rows))
        self.resend([name for name in written if name not in before])
        self.mirror.scan()

    def reconsider_tables(self, copies: int) -> None:
        """After a step: have a table travel whole from now on, if most of it travels anyway.

        Its changed rows are sent so many times as often as the whole table would be.
        """
        for number, name in self.layout.tables.items():
            heavy = copies * self.tables.changed_share.pop(number, 0) > 1 / 2
            self._heavy_steps[number] = self._heavy_steps[number] + 1 if heavy else 0
            if self._heavy_steps[number] > 1:
                log.info("So many rows of %s change in each step that it now travels whole.", name)
                self.by_rows -= {name}

    def resend(self, buffers: Collection[str]) -> None:
        """A worker's copy of these may no longer be rank 0's."""
        places = buffer_places(self.objective.whole)
        shared = (name for name in buffers if self.layout.written.get(name) != "local")
        self.mirror.resend([places[name] for name in shared if name in places])

    def _adopt(self, layout: Layout) -> None:
        self.layout, self.total, self._weights = layout, Total(layout), Pool(shareable)
        self._views: dict[Buffer, list[torch.Tensor]] = {}
        self.tables = TableHistory(layout)
        self.mirror.carry(layout.state())
        self._last_packed: Buffer | None = None
        self._counters: list[int] = []

    def pack_weights(self) -> tuple[Buffer, list[torch.Tensor]]:
        """Return a held buffer with the packed weights, and a copy of the layout's state."""
        if self.pinned and self._last_packed is not None:
            self._last_packed.held = True
            return self._last_packed, self.views_of(self._last_packed)
        self.weights_version += not self._has_packed_weights()
        buffer = self._last_packed = self._weights.take(self.layout.state_bytes)
        self._counters = self._weight_counters()
        if buffer not in self._views:
            self._views[buffer] = self.layout.views(buffer.raw)
        with torch.no_grad():
            for view, tensor in zip(self._views[buffer], self.layout.packed(), strict=True):
                view.copy_(tensor)
        self.tables.update()
        return buffer, self.views_of(buffer)

    def changes_since_round(self, thoroughly: bool) -> list[Path]:
        """Return what differs from the latest round's model, and leave it for `follow` to find.

        Weights are judged by torch's version counters, and `thoroughly` also by their values.
        """
        changed = list(self.mirror.unscanned())
        if self._modes() != self.modes:
            changed.append(("model", "training"))
        if self._weight_counters() != self._counters or (
            thoroughly and (not self._has_packed_weights() or self.tables.outdated())
        ):
            changed.append(("model", "parameters"))
        return changed

    def _weight_counters(self) -> list[int]:
        return [tensor._version for tensor in self.layout.trained]

    @contextlib.contextmanager
    def as_in_latest_round(self) -> Iterator[None]:
        """Meanwhile the workers compute as if the latest round had not been, and nothing since."""
        assert self._last_packed is not None
        for buffer, before in zip(
            self.layout.statistics(), self._views[self._last_packed], strict=False
        ):
            buffer.data.copy_(before)
        self.pinned = True
        try:
            yield
        finally:
            self.pinned = False

    def _has_packed_weights(self) -> bool:
        """After an optimizer's step this ends at the first tensor, and so costs next to nothing."""
        if self._last_packed is None:
            return False
        packed = self._views[self._last_packed][len(self.layout.rules) :]
        pairs = zip(packed, self.layout.packed()[len(self.layout.rules) :], strict=True)
        return all(torch.equal(view, tensor.detach().cpu()) for view, tensor in pairs)

    def views_of(self, buffer: Buffer) -> list[torch.Tensor]:
        """Return a copy of each tensor of the layout's state, as that buffer was packed."""
        copies = list(self._views[buffer])
        for number, table in self.tables.copies.items():
            copies.insert(len(self.layout.rules) + number, table)
        return copies
