"""Tells the user what keeps the steps from being shared, or makes them slow."""

from __future__ import annotations

import collections
import re

from bcgc_mpi.files import Notices, log
from bcgc_mpi.state.graph import Graph
from bcgc_mpi.state.records import Obstacle

# The workers are tried again after so many steps on rank 0 at most.
_LONGEST_REST = 64
# Looks are slow if they take over so many seconds, in so many steps in a row.
_NOTICEABLE, _SLOW_STEPS = 0.01, 3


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

    def met(self, obstacle: Obstacle) -> None:
        """A step goes to rank 0. What happens once, as when a cache fills, is worth no warning."""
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


class SlowLooks:
    """Names the largest object once, if looking takes longer than the rest of a step."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._in_a_row = 0
        self._told = False

    def step_took(self, seconds: float, looking: float) -> None:
        """Of a step's seconds, rank 0 has spent so many on looks. Each worker spends as many."""
        is_slow = looking > max(_NOTICEABLE, seconds / 2)
        self._in_a_row = self._in_a_row + 1 if is_slow else 0
        if self._in_a_row < _SLOW_STEPS or self._told:
            return
        self._told = True
        sizes: dict[str, float] = collections.defaultdict(float)
        for node in self._graph.nodes.values():
            if not (node.frozen or node.carried):
                variable = re.match(r"(model\.)?[^.\[]*", node.name)
                sizes[variable[0] if variable else node.name] += node.size
        largest = max(sizes, key=sizes.__getitem__)
        log.warning(
            "Looking for changes takes %.2g s of each step's %.2g s, mostly in %s. If that stays "
            "as it is during the session, pass frozen=[%s] on every rank.",
            *(looking, seconds, largest, largest),
        )
