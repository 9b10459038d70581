"""What travels from rank 0's state to a worker's."""

from __future__ import annotations

from typing import Any, NamedTuple

from bcgc_mpi.state.stand_ins import Powers

DATA, VALIDATION = DATA_SETS = ("dataset", "validation")


class NewObject(NamedTuple):
    """An object that the worker lacks."""

    key: int
    #: Its pickled recipe, or else the powers of the stand-in that takes its place.
    recipe: bytes | Powers
    #: It is a tensor that belongs on the worker's device.
    on_device: bool


class Refill(NamedTuple):
    """New parts for a node."""

    key: int
    length: int
    #: The slots that are given, or None for all.
    slots: list[int] | None
    #: Pickled: what goes into them.
    parts: bytes
    #: If the worker has built this object itself: the slots that rank 0 has changed since the
    #: start. The others may keep what is each rank's own.
    changed_since_start: list[int] | None


class Patch(NamedTuple):
    """Brings one worker up to date."""

    new: list[NewObject]
    refills: list[Refill]
    #: By key, what `Node.load` takes.
    contents: dict[int, Any]
    forgotten: list[int]
    #: By the name of each data set, how often it has changed.
    data_versions: dict[str, int]
