"""How many rows each worker gets in its next pass."""

from __future__ import annotations

import math

import numpy as np

from bcgc_mpi.balancing.outlook import Outlook
from bcgc_mpi.balancing.routes import HIDING
from bcgc_mpi.balancing.speeds import Speeds

# Caution is worth one more pass only if it holds back this many times a pass's fixed cost.
_WORTH_A_PASS = 2.0
# Once a second pass will follow a guess anyway, more caution is free: the risk's power.
_CAUTION = 1.5


def next_passes(
    outlook: Outlook,
    horizon: float,
    speeds: Speeds,
    measured: np.ndarray,
    ready: np.ndarray,
    grain: int,
) -> np.ndarray:
    """Return what each `ready` worker can do by the `horizon`, or less if its pace is in doubt.

    `measured` says for each worker of the outlook whether its pace has been measured in this step.
    The sizes are multiples of the `grain`.
    """
    room = outlook.samples(min(horizon, 1e100))
    overhead = outlook.overhead
    risk = np.where(measured, speeds.within_step.risk, speeds.of_guesses.risk)

    def shortened(factor: np.ndarray) -> np.ndarray:
        return np.maximum((room + overhead) / factor - overhead, overhead)

    # Two short passes also hide less of the transfers than one long one: about half as much.
    hidden = outlook.hidden / outlook.pace
    worthwhile = room - shortened(risk) > _WORTH_A_PASS * overhead + hidden / 2
    # What a slow worker holds back costs little: a fast one adds it to a pass of its own.
    fastest = outlook.pace[room > 0].min(initial=math.inf)
    slow = outlook.pace > 2 * fastest
    cautious = shortened(np.where(measured, risk, risk**_CAUTION))
    sizes = np.where(worthwhile | slow, np.minimum(cautious, room), room)
    takers = np.where(ready & ~worthwhile & ~slow, sizes, 0)
    sizes += takers * (room - sizes)[ready & ~worthwhile].sum() / (takers.sum() or 1)

    # If one more pass is to follow, it is left enough rows to hide the sum.
    last = hidden / HIDING - overhead
    followed = measured & (worthwhile | (room > outlook.largest)) & (room > last + overhead)
    sizes = np.where(followed, np.minimum(sizes, room - last), sizes)

    sizes = np.where(ready, np.minimum(sizes, outlook.largest), 0)
    return grain * _rounded(sizes / grain, outlook.pace / fastest)


def _rounded(sizes: np.ndarray, slowness: np.ndarray) -> np.ndarray:
    """Round up as many as keep the sum, those first whom it delays least.

    None is rounded up by more than one row of the fastest worker would take.
    """
    whole = np.floor(sizes)
    delays = np.where(sizes > whole, (whole + 1 - sizes) * np.maximum(slowness, 1), np.inf)
    raised = np.argsort(delays, kind="stable")[: math.ceil((sizes - whole).sum() - 1e-9)]
    whole[raised] += delays[raised] < 1
    return whole
