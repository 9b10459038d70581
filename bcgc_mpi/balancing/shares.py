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
    outlook: Outlook, horizon: float, speeds: Speeds, measured: np.ndarray
) -> np.ndarray:
    """Return what each worker can do by the `horizon`, or less if its pace is in doubt.

    `measured` says for each worker of the outlook whether its pace has been measured in this step.
    """
    room = outlook.samples(min(horizon, 1e100))
    overhead = outlook.overhead
    risk = np.where(measured, speeds.within_step.risk, speeds.of_guesses.risk)

    def shortened(factor: np.ndarray) -> np.ndarray:
        return np.maximum((room + overhead) / factor - overhead, overhead)

    # What a slow worker holds back costs little: a fast one adds it to a pass of its own.
    fastest = outlook.pace[room > 0].min(initial=math.inf)
    slow = outlook.pace > 2 * fastest
    # Two short passes also hide less of the transfers than one long one: about half as much.
    hidden = outlook.hidden / outlook.pace
    worthwhile = slow | (room - shortened(risk) > _WORTH_A_PASS * overhead + hidden / 2)
    cautious = shortened(np.where(measured, risk, risk**_CAUTION))
    sizes = np.where(worthwhile, np.minimum(cautious, room), room)

    # If one more pass is to follow, it is left enough rows to hide the sum.
    last = hidden / HIDING - overhead
    followed = measured & (np.minimum(sizes, outlook.largest) < room - 1) & (room > last + overhead)
    sizes = np.where(followed, np.minimum(sizes, room - last), sizes)

    # Round up for the fast and down for the slow, to whom one sample is a long time.
    whole = np.floor(sizes + (1 - 1e-9) * np.minimum(fastest / outlook.pace, 1))
    return np.minimum(whole, outlook.largest)
