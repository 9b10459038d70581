"""The sizes that a step's passes may have, in rows."""

from __future__ import annotations

import math
from typing import NamedTuple

from bcgc_mpi.balancing.routes import NO_LINKS, Route

# A ladder has so many even rungs, and powers of two below the lowest.
_RUNGS = 8
_GRAINS = 16
# A pass may be so many times an even share, so that a somewhat faster worker needs no second one.
_HEADROOM = 1.25


def with_headroom(even_share: int) -> int:
    """Return the largest pass for a worker whose memory has shown no limit."""
    return int(_HEADROOM * even_share)


def grain_of(usual: int) -> int:
    """Return the largest divisor of the usual size that still cuts it into `_GRAINS` parts."""
    return next(one for one in range(max(usual // _GRAINS, 1), 0, -1) if usual % one == 0)


class Sizes(NamedTuple):
    """Limits on the size of one step's passes, which the scheduler keeps to."""

    largest: int
    #: The smallest to aim for: batch statistics need several samples.
    least: int = 1
    #: Each new shape has a price, as under `torch.compile` or `cudnn.benchmark`.
    ladder: bool = False
    #: What a row costs, in any unit that stays the same from step to step.
    row_cost: float = 1.0
    #: A row is a whole batch. Its cost includes that of a pass, and a stretch adds little to it.
    whole: bool = False
    #: How long weights and sums travel. A worker's last pass is to be long enough to hide its sum.
    route: Route = NO_LINKS
    #: Sizes are multiples of this where they can be, so that there are few different ones.
    grain: int = 1

    def rung(self, count: int) -> int:
        """The largest size that is allowed, up to `count`."""
        if not self.ladder or count >= self.largest:
            return count
        step = math.ceil(self.largest / _RUNGS)
        rung = count - count % step or 1 << (count.bit_length() - 1)
        return rung if rung >= self.least else min(count, self.least)
