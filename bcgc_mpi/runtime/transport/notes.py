"""Every message starts with a note of fixed size. Up to two payloads follow it."""

from __future__ import annotations

import enum
import struct
from collections.abc import Sequence
from typing import NamedTuple

MASTER = 0
#: A larger result is not sent unasked, so that the master takes in only what it needs.
MOST_PUSHED = 128 << 10
_VALUES = 8
_LAYOUT = struct.Struct(f"<6q{_VALUES}d")
NOTE_BYTES = _LAYOUT.size


class Kind(enum.IntEnum):
    """docs/architecture.md says what each means."""

    # From the master: in any session, for a coded plan, and for a balanced one.
    JOB = enum.auto()
    SETUP = enum.auto()
    STEP = enum.auto()
    TRIAL = enum.auto()
    DROP = enum.auto()
    STOP = enum.auto()
    CLOSING = enum.auto()
    EXIT = enum.auto()
    GRANT = enum.auto()
    DECLINE = enum.auto()
    PASS = enum.auto()
    KEEP = enum.auto()
    DISCARD = enum.auto()
    FEED = enum.auto()
    GATHER = enum.auto()
    RESET = enum.auto()
    # From a worker, likewise.
    HELLO = enum.auto()
    READY = enum.auto()
    PULSE = enum.auto()
    NO_MEMORY = enum.auto()
    REVISE = enum.auto()
    TRIED = enum.auto()
    FAILED = enum.auto()
    LEFT = enum.auto()
    BYE = enum.auto()
    RESULT = enum.auto()
    OFFER = enum.auto()
    JOINED = enum.auto()
    DONE = enum.auto()
    SKIPPED = enum.auto()
    ALIVE = enum.auto()
    # Between any two ranks.
    WEIGHTS = enum.auto()
    SUM = enum.auto()
    PROBE = enum.auto()


class Note(NamedTuple):
    kind: int
    #: Counts the attempts at steps, over the whole job.
    round: int
    #: Of the setup; in HELLO and LEFT of the session; in GATHER and SUM of the gathering.
    version: int
    #: What it is about: a block, a pass, a chunk or a rank.
    item: int
    #: The sizes of the payloads that follow.
    lengths: tuple[int, ...]
    values: tuple[float, ...]
    source: int

    @staticmethod
    def packed(head: Sequence[int], lengths: Sequence[int], values: Sequence[float]) -> bytes:
        """`head` is the kind, the round, the version and the item."""
        padding = [0.0] * (_VALUES - len(values))
        return _LAYOUT.pack(*head, *[*lengths, 0, 0][:2], *values, *padding)

    @classmethod
    def unpacked(cls, raw: bytearray, source: int) -> Note:
        fields = _LAYOUT.unpack(raw)
        return cls._make((*fields[:4], fields[4:6], fields[6:], source))
