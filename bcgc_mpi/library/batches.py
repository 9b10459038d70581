"""Turns the arguments of `backward`, `accumulate` and `evaluate` into batches."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import DataLoader, Dataset, IterableDataset

from bcgc_mpi.backend.nested import tensors_in
from bcgc_mpi.backend.randomness import LOADING, borrowed, reseed
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.errors import InputError
from bcgc_mpi.notices import Notices
from bcgc_mpi.options import LoopOptions
from bcgc_mpi.passes.batch import Batch, Cuts
from bcgc_mpi.passes.objective import Call, Objective
from bcgc_mpi.passes.samples.collated import BatchReader, Collated, Unreadable
from bcgc_mpi.passes.samples.datasets import Samples, WholeData
from bcgc_mpi.passes.samples.lengths import Lengths
from bcgc_mpi.passes.samples.uncut import Uncut, UncutBatch, copied, pickled_batch
from bcgc_mpi.state.patch import DATA, VALIDATION

# An evaluation that may be cut takes so many samples in one go, and a step with no indices so many.
_MOST_EVALUATED = 1 << 16
_MOST_READ_HERE = 1 << 12
_MOST_WHOLE = 1 << 31
# One call of `accumulate` takes at most so many batches.
_MOST_BATCHES = 1 << 16
# Evaluations are numbered downwards, from the step times this.
_EVALUATIONS_PER_STEP = 1 << 24

_BY_NUMBER = (
    "pass a number such as cut=32 to start() or connect(): that is gradient accumulation over "
    "pieces of so many samples, which suits any loss"
)
_ANYWHERE = '. If the loss is a mean over samples that do not affect each other, pass cut="always"'
_OWN_BATCHES = "pass several smaller batches to accumulate(), since this one cannot be cut by rows"


class Batches:
    """Reads what the user passes: a batch, indices, a list of either, a loader or a data set."""

    def __init__(
        self,
        objective: Objective,
        data: dict[str, WholeData],
        loop: LoopOptions,
        members: Members | None,
    ) -> None:
        """With no `members`, the batches are computed in this process, and need not travel."""
        #: The number of the latest step.
        self.step = 0
        #: How many steps were done when the latest step or evaluation began.
        self.began_after = 0
        self._evaluations = 0
        self._members = members
        self._placed = loop.placed
        self._objective = objective
        self._data = data
        self._loop = loop
        self._reader = BatchReader()
        self._notices = Notices()
        self._all: Cuts | None = None
        self._lengths = None if loop.lengths is None else Lengths(loop.lengths, data.get(DATA))

    @property
    def workers(self) -> int:
        """How many workers there are to share a batch among."""
        return max(self._members.seats, 1) if self._members else 1

    def call(self, values: dict[str, Any], gradient: bool) -> Call:
        """Return how the loss is to be called, with these values and the present autocast."""
        for data in self._data.values():
            data.check_length()
        return Call.here(values, self._objective.device, gradient)

    def numbered(self, batch: Batch) -> Batch:
        """Count one step or evaluation. An evaluation gets its number here."""
        self.began_after = self.step
        if batch.call.gradient:
            self.step = batch.number
            self._evaluations = 0
            return batch
        self._evaluations += 1
        number = -self.step * _EVALUATIONS_PER_STEP - self._evaluations
        return dataclasses.replace(batch, number=number)

    def count_own(self, step: int) -> None:
        """Count a step that a trainer has computed by itself."""
        self.began_after = step - 1
        self.step = step

    def for_backward(self, given: Any, call: Call, step: int, upcoming: Any) -> Batch:
        """`upcoming` are the next step's indices, if they are known."""
        if DATA not in self._data:
            if given is None:
                raise InputError("There is no data set, so backward() needs a batch.")
            return self._of_one(given, call, step)
        ring = self._data[DATA].ring
        if given is None and ring.size > _MOST_WHOLE:
            raise InputError(f"All {ring.size} samples are too many for one step. Pass indices.")
        if given is None and self._placed:
            self._all = self._all or Cuts.of_all(ring)
            return Batch(step, self._all, call, DATA, all_data=True)
        following = None if upcoming is None else self._cuts(DATA, upcoming)
        cuts = self._cuts(DATA, np.arange(ring.size) if given is None else given)
        return Batch(step, cuts, call, DATA, upcoming=following)

    def for_accumulate(self, given: Any, call: Call, step: int) -> Batch:
        """Each batch is read before the next is drawn, since a generator may refill one buffer."""
        lone = isinstance(given, torch.Tensor | np.ndarray | Mapping | str | bytes)
        if lone or not isinstance(given, Iterable):
            raise InputError(
                f"accumulate() takes a list of batches, not one {type(given).__name__}. For a "
                "single batch, use backward(), or put it in a list."
            )
        drawn = enumerate(itertools.islice(given, _MOST_BATCHES + 1))
        read: list[Any]
        if DATA in self._data:
            read = [self._positions(indices, number) for number, indices in drawn]
        else:
            lasts = isinstance(given, Sequence)
            read = [self.uncut(batch, f"batches[{number}]", lasts) for number, batch in drawn]
        if not read:
            raise InputError("accumulate() got an empty list. Pass one batch at least.")
        if len(read) > _MOST_BATCHES:
            raise InputError(f"accumulate() takes up to {_MOST_BATCHES} batches. Pass one step's.")
        call = dataclasses.replace(call, batches=len(read))
        if DATA not in self._data:
            return self.of_several(read, call, step)
        sizes = list(map(len, read))
        cuts = Cuts.of_batches(np.concatenate(read), sizes, float(np.mean(sizes)))
        return Batch(step, cuts, call, DATA)

    def _positions(self, indices: Any, number: int) -> np.ndarray:
        try:
            return self._data[DATA].ring.positions(indices)
        except (InputError, TypeError, ValueError) as error:
            cause = str(error).replace("backward()", "accumulate()")
            raise InputError(f"batches[{number}]: {cause}") from None

    def uncut(self, batch: Any, name: str = "the batch", lasts: bool = True) -> UncutBatch:
        """Return a batch of any kind as one pass. Unless it `lasts`, its memory may be refilled."""
        return self._uncut(batch, name, lasts, self._size_of(batch), self._lists(batch))

    def _uncut(self, batch: Any, name: str, lasts: bool, size: int, listed: bool) -> UncutBatch:
        if self._members is None:
            return UncutBatch(batch if lasts else copied(batch), False, (), size, listed)
        content, leaves = pickled_batch(batch, name)
        return UncutBatch(content, True, leaves, size, listed)

    def of_several(self, batches: list[UncutBatch], call: Call, number: int) -> Batch:
        """Return a step or an evaluation of whole batches."""
        samples = sum(batch.samples for batch in batches)
        cuts = Cuts.of_batches(np.arange(len(batches)), [1] * len(batches), samples / len(batches))
        return Batch(number, cuts, dataclasses.replace(call, samples=samples), DATA, Uncut(batches))

    def _lists(self, batch: Any) -> bool:
        """Return whether the batch is a list of samples for the `collate_fn`."""
        if not (self._objective.collate_fn and type(batch) is list and batch):
            return False
        if not isinstance(batch[0], torch.Tensor | np.ndarray):
            return True
        with contextlib.suppress(InputError):
            return self._reader.read(batch)[0].cut == {()}
        return False

    def _size_of(self, batch: Any) -> int:
        """Return a batch's number of samples, or the best guess at it."""
        if self._lists(batch):
            return len(batch)
        if isinstance(graphs := getattr(batch, "num_graphs", None), int):  # PyTorch Geometric
            return max(graphs, 1)
        return self._reader.likely_size(batch)

    def is_loader(self, given: Any) -> bool:
        """Return whether `evaluate` is to take its batches from this, and keep each whole."""
        is_known = any(given is data.dataset for data in self._data.values())
        return isinstance(given, DataLoader | IterableDataset | Iterator) and not is_known

    def for_evaluation(self, given: Any, call: Call, step: int) -> Iterator[Batch]:
        """Return the batches of anything but a loader. They still need their numbers."""
        source = next((name for name, data in self._data.items() if given is data.dataset), None)
        if given is None or source:
            source = source or (VALIDATION if VALIDATION in self._data else DATA)
            if source not in self._data:
                raise InputError(
                    "evaluate() needs a batch, or validation= in start() or connect()."
                )
            for indices in self._stretches(self._data[source].ring.size, _MOST_EVALUATED):
                yield Batch(0, self._cuts(source, indices), call, source)
        elif isinstance(given, Dataset):
            data = WholeData(given)
            for indices in self._stretches(data.ring.size, _MOST_READ_HERE):
                with borrowed():
                    reseed(step, int(indices[0]), purpose=LOADING)
                    samples = data.take(data.ring.positions(indices))
                yield Batch(0, self._cuts_of(samples), call, DATA, samples)
        elif DATA in self._data and _are_indices(given):
            yield Batch(0, self._cuts(DATA, given), call, DATA)
        else:
            yield self._of_one(given, call, 0)

    def _stretches(self, size: int, most: int) -> Iterator[np.ndarray]:
        cut = self._loop.cut
        unit = cut if isinstance(cut, int) else self._loop.multiple_of if cut == "always" else size
        most = max(most - most % unit, unit)
        return (np.arange(start, min(start + most, size)) for start in range(0, size, most))

    def _cuts(self, source: str, indices: Any) -> Cuts:
        data = self._data[source]
        positions = data.ring.positions(indices)
        if self._loop.cut != "always":
            return self._in_pieces(positions)
        if self._placed:
            return Cuts.by_position(positions)
        cuts = Cuts.in_groups(positions, self._loop.multiple_of)
        lengths = self._lengths.in_data(data, positions) if self._lengths else None
        return cuts if lengths is None else cuts.by_length(lengths, self.workers)

    def _cuts_of(self, samples: Samples | Collated) -> Cuts:
        if self._loop.cut != "always":
            return self._in_pieces(np.arange(samples.size))
        cuts = Cuts.in_groups(np.arange(samples.size), self._loop.multiple_of)
        return cuts.by_length(self._lengths.of(samples), self.workers) if self._lengths else cuts

    def _in_pieces(self, positions: np.ndarray) -> Cuts:
        """Return pieces of as many samples as the script has said, or else just one."""
        size = len(positions)
        piece = self._loop.cut if isinstance(self._loop.cut, int) else size
        self._tell_how_to_cut(size)
        sizes = [min(piece, size - start) for start in range(0, size, piece)]
        return Cuts.of_batches(positions, sizes, size / len(sizes))

    def _of_one(self, given: Any, call: Call, step: int) -> Batch:
        """Return one batch of the user's, cut as the script has said."""
        cut = self._loop.cut
        if cut in ("auto", "never"):
            uncut = self.uncut(given)
            self._tell_how_to_cut(uncut.samples, given)
            return self.of_several([uncut], call, step)
        samples, clear = self._read(given)
        if isinstance(cut, int):
            return self.of_several(self._pieces(given, samples, clear, cut), call, step)
        if clear and not any(tensor.requires_grad for tensor in tensors_in(given)):
            return Batch(step, self._cuts_of(samples), call, DATA, samples)
        if self.workers > 1:
            cause = "has a tensor that requires a gradient. Pass a number such as cut=32"
            if not clear:
                cause = "has a list that can be read as fields or as samples. Make it a dict"
            self._notices.warn(
                f"One worker computes the whole of a batch that {cause} to share it."
            )
        return self.of_several([self.uncut(given)], call, step)

    def _read(self, given: Any) -> tuple[Samples | Collated, bool]:
        return (Samples(None, given), True) if self._lists(given) else self._reader.read(given)

    def _pieces(
        self, given: Any, samples: Samples | Collated, clear: bool, cut: int
    ) -> list[UncutBatch]:
        if not clear and self._size_of(given) > cut:
            raise Unreadable(
                "One of the batch's lists can be read as fields or as samples",
                "Put its fields in a dict, or pass the pieces to accumulate().",
            )
        listed = isinstance(samples, Samples)
        pieces = []
        for rows in np.split(np.arange(samples.size), range(cut, samples.size, cut)):
            part = samples.take(rows)
            batch = part.items if isinstance(part, Samples) else part.batch
            pieces.append(self._uncut(batch, "the batch", True, len(rows), listed))
        return pieces

    def _tell_how_to_cut(self, size: int, batch: Any = None) -> None:
        """Say once that only one worker is busy, if the script has not said how to cut."""
        if self._loop.cut != "auto" or self.workers < 2 or self._notices.gave("cut"):
            return
        normalises = any(
            isinstance(layer, _BatchNorm) for layer in self._objective.network.modules()
        )
        remedy = _BY_NUMBER if normalises else _BY_NUMBER + _ANYWHERE
        try:
            has_rows = size > 1 and (batch is None or self._read(batch)[1])
        except InputError:
            has_rows = False
        remedy = remedy if has_rows else _OWN_BATCHES
        self._notices.warn(
            f"Each batch is one pass, so only 1 of {self.workers} workers is busy. To share the "
            f"work, {remedy}.",
            about="cut",
        )


def _are_indices(given: Any) -> bool:
    if isinstance(given, torch.Tensor | np.ndarray):
        return given.ndim == 1
    if isinstance(given, list | tuple):
        return all(
            hasattr(entry, "__index__") and not getattr(entry, "ndim", 0) for entry in given[:2]
        )
    return isinstance(given, range | slice | set)
