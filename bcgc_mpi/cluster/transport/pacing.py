"""The rules about time: how long to nap, and how long silence may last.

Blocking MPI calls spin, and ranks may share cores. So all waiting is polling with naps, and each
nap is a sliver of the usual step. Ranks on one host also wake each other, and can nap for longer.
"""

from __future__ import annotations

import collections
import statistics

#: The nap while bytes flow, and the longest of all.
SHORTEST_NAP = 30e-6
LONGEST_NAP = 0.02
#: The longest sleep of a rank that every message wakes.
LONGEST_REST = 0.1
#: After news, the first nap has this share of its length. The next ones double.
AFTER_NEWS = 0.25
#: Bytes per second below which a transfer is not worth hurrying for: its other end may be frozen.
LEAST_HURRIED_RATE = 50e6
#: A worker that relays is bypassed when so many of its heartbeats fail to come.
MISSED_HEARTBEATS = 4
#: The default time-out is so many steps, and at least so many seconds.
TIMEOUT_STEPS = 5
LEAST_TIMEOUT = 10.0

_POLLS_PER_STEP = 150
_LONGEST_POLL = 0.003
# On a crowded machine, each rank that shares a core adds this much to the shortest poll.
_POLL_PER_RANK = 50e-6
_HEARTBEATS_PER_STEP = 8
_SHORTEST_HEARTBEAT = 0.05
_FIRST_HEARTBEAT = 0.5


class Pacing:
    """How often to look for news and to send a heartbeat, from the lengths of the latest steps."""

    def __init__(self) -> None:
        #: Workers on each of the master's cores.
        self.crowding = 1.0
        #: The median and the shortest of the latest steps, and the nap between two looks for news.
        self.usual = 0.01
        self.shortest = 0.01
        self.poll = 0.001
        self._steps: collections.deque[float] = collections.deque(maxlen=5)

    def step_took(self, seconds: float) -> None:
        self._steps.append(seconds)
        self.usual = statistics.median_low(self._steps)
        self.shortest = min(self._steps)
        poll = max(self.usual / _POLLS_PER_STEP, _POLL_PER_RANK * self.crowding)
        self.poll = min(poll, _LONGEST_POLL)

    @property
    def known(self) -> bool:
        """Whether a step has ended."""
        return bool(self._steps)

    def heartbeat(self, timeout: float) -> float:
        """Return the longest that a worker stays silent between its passes."""
        return min(timeout / 5, 1.0)

    @property
    def relay_heartbeat(self) -> float:
        """The same for a worker that others depend on, also during its passes."""
        return (
            max(self.usual / _HEARTBEATS_PER_STEP, _SHORTEST_HEARTBEAT)
            if self._steps
            else _FIRST_HEARTBEAT
        )

    @property
    def quiet(self) -> float:
        """A step is unlikely to end sooner than this."""
        return 0.7 * self.shortest if len(self._steps) > 1 else 0.0


def idle_nap(poll: float, waited: float) -> float:
    """A worker looks less often the longer the master stays away."""
    return max(poll, min(waited / 200, LONGEST_NAP))


def injected_nap(poll: float, until_news: float) -> float:
    """A worker that holds a block back must still notice that the step has ended."""
    return max(poll, min(until_news, 20 * poll))


def background_nap(poll: float, moving: bool) -> float:
    """A worker's second thread takes the interpreter's lock from the pass with each look."""
    return max(poll, 0.001) * (1 if moving else 4)


def stalled(seconds: float, length: int, rate: float) -> bool:
    """Return whether a transfer has taken far longer than its length explains."""
    return seconds > 0.1 + 20 * length / rate


def nothing_more_is_coming(elapsed: float, latest_news: float) -> bool:
    return elapsed > 2 * latest_news + 0.005
