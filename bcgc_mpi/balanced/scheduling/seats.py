"""The scheduler's arrays with an entry for each worker, and how a new worker gets its entry."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np


class Seats:
    """Where each worker stands. A worker's number is its place in every array."""

    def __init__(self, workers: int) -> None:
        #: The most rows that fit into its memory, and that a pass of this step has.
        self.fits = np.full(workers, np.inf)
        self.largest = np.ones(workers)
        #: How many passes it has, of any step, and the rows of the second in line.
        self.depth = np.zeros(workers, int)
        self.next_rows = np.zeros(workers)
        #: For the first in line: since when, the seconds predicted, and whether that was a guess.
        self.since = np.zeros(workers)
        self.predicted = np.zeros(workers)
        self.guessed = np.ones(workers, bool)
        #: Whether it takes part in this step, or is expected to, and how long joining last took.
        self.joined = np.zeros(workers, bool)
        self.coming = np.zeros(workers, bool)
        self.joining = np.zeros(workers)
        #: How much sooner than the last of a chain it has to end.
        self.leads = np.zeros(workers)
        #: Whether it has had a pass in this step, and whether all of those are written off.
        self.served = np.zeros(workers, bool)
        self.given_up = np.zeros(workers, bool)


def reseat(table: object, fresh: object, names: Iterable[str], worker: int) -> None:
    """Give these arrays of the table the length of `fresh`'s, and its entry for `worker`."""
    for name in names:
        before = getattr(table, name)
        others = np.flatnonzero(np.arange(before.shape[-1]) != worker)
        after = getattr(fresh, name)
        after[..., others] = before[..., others]
        setattr(table, name, after)
