"""The sizes that a step's passes may have, in rows."""

from __future__ import annotations

from typing import NamedTuple

from bcgc_mpi.balanced.scheduling.routes import NO_LINKS, Route

#: A pass may be so many times an even share, so that a somewhat faster worker needs no second one.
HEADROOM = 1.25


class Sizes(NamedTuple):
    """Limits on the size of one step's passes, which the scheduler keeps to."""

    largest: int
    #: The smallest to aim for.
    least: int = 1
    #: Sizes are multiples of this where they can be, since each new shape may have a price.
    grain: int = 1
    #: What a row costs, in any unit that stays the same from step to step.
    row_cost: float = 1.0
    #: A row is a whole batch. Its cost includes that of a pass, and a stretch adds little to it.
    whole: bool = False
    #: How long weights and sums travel. A worker's last pass is to be long enough to hide its sum.
    route: Route = NO_LINKS
