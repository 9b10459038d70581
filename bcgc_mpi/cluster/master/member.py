"""What rank 0 knows of one worker. Anyone may read it, and only `Members` writes it."""

from __future__ import annotations

import collections
import enum
import functools
from dataclasses import dataclass, field

from bcgc_mpi.cluster.payloads import Greeting
from bcgc_mpi.cluster.protocol import Timing
from bcgc_mpi.passes.layout import Layout
from bcgc_mpi.state.mirror import Holding

# A member remembers the timings of so many requests.
_REMEMBERED = 48


class State(enum.StrEnum):
    """Whether a step can count on a worker."""

    WORKING = "working"
    #: It has run out of time. It is working again once it has answered all that it was asked.
    LOST = "lost"
    #: These two are final.
    DEAD = "dead"
    LEFT = "left"


@dataclass(eq=False)
class Member:
    """One worker, from its greeting on."""

    #: Its address, which no other worker of the job ever has.
    rank: int
    #: Its place in arrays with an entry for each worker. A later one may take a seat that is free.
    seat: int
    #: What messages call it, such as "rank 3 on node-1".
    name: str
    greeting: Greeting
    #: The mirror's record of what it has of rank 0's state.
    holding: Holding
    #: It can read rank 0's memory, and rank 0 its own.
    shares: bool
    #: It has joined from outside MPI, and may have given notice that it is `leaving`.
    is_guest: bool
    #: The workers of one circle can send to each other. Those that MPI has launched are circle 0.
    circle: int
    leaving: bool = False
    state: State = State.WORKING
    #: How many requests it has not answered yet.
    outstanding: int = 0

    #: When its latest message came, and the longest gap between two in its present step.
    heard: float = 0.0
    longest_silence: float = 0.0
    #: Since when, in seconds of the master's listening, it has been silent while others were done.
    awaited_since: float | None = None
    #: How often in a row it was lost, and the silence that it is allowed for being so slow.
    strikes: int = 0
    patience: float = 0.0
    #: How often the present round has bypassed it.
    bypasses: int = 0

    #: What it has been sent: a version of the setups, a layout, and spans of a version of the data.
    setup_version: int = 0
    layout: Layout | None = None
    spans: list[tuple[int, int]] = field(default_factory=list)
    data_version: int = 0
    #: The versions of the trained weights and of the sparse embeddings that it holds, or 0.
    weights_version: int = 0
    tables_version: int = 0
    #: The latest round in which a pass of its own has written to its tensors.
    spoilt_in: int = 0

    #: Its "passes", and in balanced steps the samples that were "counted" and "wasted".
    counts: collections.Counter[str] = field(default_factory=collections.Counter)
    #: The sums over the passes whose time tells its speed, and the latest timings of those.
    seconds: float = 0.0
    samples: float = 0.0
    timings: collections.deque[Timing] = field(
        default_factory=functools.partial(collections.deque, maxlen=_REMEMBERED)
    )
    #: The samples of its passes, of which those of earlier rounds count less and less.
    recent_samples: float = 0.0
    #: Its latest timing, telling or not.
    latest: Timing | None = None
    #: The most samples that fit into its memory, or None if all have so far.
    fits: int | None = None
