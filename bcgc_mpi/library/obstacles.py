"""Tells the user what keeps the steps from being shared, or makes them slow."""

from __future__ import annotations

import collections
import re

from bcgc_mpi.notices import Notices, log
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.records import Obstacle

# The workers are tried again after so many steps on rank 0 at most.
_LONGEST_REST = 64
_UNSETTLED = Obstacle(
    "the passes keep writing to new places, or a worker cannot take on rank 0's state",
    "keep what they record in one list, and pass what they read as backward(batch, name=value)",
)


class Obstacles:
    """The steps that have gone to rank 0. The more there are in a row, the rarer the attempts."""

    def __init__(self, notices: Notices) -> None:
        self._causes: set[str] = set()
        self._notices = notices
        self._next_rest = 0
        self._resting = 0

    def rests(self) -> bool:
        """Return whether the present step goes to rank 0 with no attempt on the workers."""
        self._resting -= 1
        return self._resting >= 0

    def passed(self) -> None:
        """The workers have computed a step."""
        self._next_rest = 0

    def met(self, obstacle: Obstacle | None) -> None:
        """A step goes to rank 0. What happens once, as when a cache fills, is worth no warning.

        With no obstacle, it has run out of attempts.
        """
        obstacle = obstacle or _UNSETTLED
        if obstacle.cause in self._causes or self._next_rest > 1:
            self._notices.warn(
                f"Rank 0 computes such steps itself, at one process's speed, since "
                f"{obstacle.cause}. To share the work again, {obstacle.remedy}.",
                about=obstacle.remedy,
            )
        else:
            log.info("Rank 0 computes this step itself, since %s.", obstacle.cause)
        self._causes.add(obstacle.cause)
        self._resting = self._next_rest
        self._next_rest = min(2 * self._next_rest + 1, _LONGEST_REST)


def slow_looks(graph: Graph, seconds: float, looking: float) -> str:
    """Return the notice that of a step's seconds, so many go on looks.

    It names the largest object.
    """
    sizes: dict[str, float] = collections.defaultdict(float)
    for node in graph.nodes.values():
        if not (node.frozen or node.carried):
            variable = re.match(r"(model\.)?[^.\[]*", node.name)
            sizes[variable[0] if variable else node.name] += node.size
    largest = max(sizes, key=sizes.__getitem__)
    return (
        f"Looking for changes takes {looking:.2g} s of each step's {seconds:.2g} s, mostly in "
        f"{largest}. If that stays as it is during the session, pass frozen=[{largest}] on "
        "every rank."
    )
