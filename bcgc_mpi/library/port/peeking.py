"""A loader whose next batches can be looked at before their turn."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator, Sized
from typing import Any

from bcgc_mpi.passes.samples.uncut import copied


class Peeking:
    """Stands in for a loader, and passes everything but iteration on to it.

    Nothing is loaded early unless `upcoming` asks for it. Each batch is a copy, since a loader
    may refill one buffer.
    """

    def __init__(self, loader: Any) -> None:
        vars(self).update(
            _loader=loader, _iterator=iter(()), _ahead=collections.deque(), _latest=[]
        )

    def __getattr__(self, name: str) -> Any:
        if name == "_loader":  # While it is being copied.
            raise AttributeError(name)
        return getattr(self._loader, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._loader, name, value)

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        vars(self).update(_iterator=map(copied, self._loader), _ahead=collections.deque())
        return self._batches(self._iterator, self._ahead)

    def _batches(self, iterator: Iterator[Any], ahead: collections.deque[Any]) -> Iterator[Any]:
        while True:
            ahead.extend(itertools.islice(iterator, 0 if ahead else 1))
            self._latest[:] = [ahead.popleft()] if ahead else []
            if not self._latest:
                return
            yield self._latest[0]

    def upcoming(self, count: int, with_latest: bool = False) -> list[Any]:
        """Return up to so many of the next batches, or those from the latest one on."""
        before = self._latest[:] if with_latest else []
        self._fetch(count - len(before) - len(self._ahead))
        return [*before, *self._ahead][:count]

    def _fetch(self, count: int) -> None:
        self._ahead.extend(itertools.islice(self._iterator, max(count, 0)))

    @property
    def is_sized(self) -> bool:
        try:
            return isinstance(self._loader, Sized) and len(self._loader) >= 0
        except (TypeError, NotImplementedError):
            return False


class AcceleratePeeking(Peeking):
    """For Accelerate's loaders, whose flag `end_of_dataloader` marks their last batch.

    Figures are cut to the last batch's size while it is set. So it is set only in that one's turn.
    """

    def __iter__(self) -> Iterator[Any]:
        vars(self).update(_has_last=False)
        for batch in super().__iter__():
            if self._has_last and not self._ahead:
                self._loader.end_of_dataloader = True
            yield batch

    def _fetch(self, count: int) -> None:
        for _ in range(count):
            if self._has_last or getattr(self._loader, "end_of_dataloader", False):
                return
            super()._fetch(1)
            if getattr(self._loader, "end_of_dataloader", False):
                self._loader.end_of_dataloader = False
                vars(self).update(_has_last=True)
