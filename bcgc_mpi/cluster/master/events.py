"""All that can happen to the members. Nothing but these changes them."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from bcgc_mpi.cluster.master.member import Member
    from bcgc_mpi.cluster.payloads import Greeting
    from bcgc_mpi.cluster.protocol import Timing
    from bcgc_mpi.passes.layout import Layout
    from bcgc_mpi.state.mirror import Holding


# ---- Who is there


class Joined(NamedTuple):
    """A worker's greeting has agreed with rank 0."""

    rank: int
    greeting: Greeting
    holding: Holding
    #: It can read rank 0's memory, and rank 0 its own.
    shares: bool
    is_guest: bool = False


class Reached(NamedTuple):
    """These two guests can send to each other."""

    member: Member
    other: Member


class GaveNotice(NamedTuple):
    """The guest is about to leave, so no new round is to count on it."""

    member: Member


class Refused(NamedTuple):
    """The guest has been sent away, for this cause."""

    member: Member
    cause: str


class BrokeDown(NamedTuple):
    """Its device has failed."""

    member: Member
    cause: str


class Departed(NamedTuple):
    """It has left the session in good order."""

    member: Member


class Ticked(NamedTuple):
    """Time has passed while the master listened."""

    #: The ranks that are known to have died, and those that are in the middle of a result.
    dead: Collection[int]
    sending: Collection[int] = ()


class Heard(NamedTuple):
    """Any message has come. Unless `working`, it was only from the worker's second thread."""

    member: Member
    working: bool


class RoundBegan(NamedTuple):
    """In this round, a worker that others depend on shows life every so many seconds."""

    heartbeat: float


class StepTook(NamedTuple):
    """A step, or the first worker to finish it, has taken so long."""

    seconds: float


class OthersFinished(NamedTuple):
    """Some worker is done with the step, so the silence of the busy ones begins to count."""


class EndedPass(NamedTuple):
    """It has ended a pass of so many seconds, during which it was to send heartbeats."""

    member: Member
    seconds: float


class Bypassed(NamedTuple):
    """The round goes on without it, since its heartbeats have stopped."""

    member: Member


# ---- What each has yet to answer


class Asked(NamedTuple):
    """It has been sent a request."""

    member: Member


class Answered(NamedTuple):
    """It has answered its oldest request."""

    member: Member
    timing: Timing


# ---- What each has


class SentSetup(NamedTuple):
    """It has been sent that version of the setups, with this layout and these spans of the data."""

    member: Member
    version: int
    layout: Layout
    spans: list[tuple[int, int]]
    data_version: int


class SentStep(NamedTuple):
    """It has been sent a step, with the sparse embeddings of that version."""

    member: Member
    tables_version: int
    #: It had the step's weights already.
    keeps_weights: bool


class UsedWeights(NamedTuple):
    """It has computed with that version of the weights, in that round."""

    member: Member
    round: int
    version: int


class Spoilt(NamedTuple):
    """A pass of that round has written to these nodes of its state."""

    member: Member
    round: int
    nodes: set[int]


class Unshared(NamedTuple):
    """Its memory has turned out to be out of rank 0's reach, or rank 0's out of its own."""

    member: Member
    #: What the user is to hear, if anything.
    cause: str = ""


# ---- What each has done


class Worked(NamedTuple):
    """It has made passes of a training step. Unless they are `telling`, their time is not used."""

    member: Member
    timing: Timing
    telling: bool


class Judged(NamedTuple):
    """So many of the samples that it was handed were `counted`, or else wasted."""

    member: Member
    samples: int
    counted: bool


class RanOutOfMemory(NamedTuple):
    """A pass of so many samples did not fit."""

    member: Member
    samples: int


Event: TypeAlias = (
    Joined
    | Reached
    | GaveNotice
    | Refused
    | BrokeDown
    | Departed
    | Ticked
    | Heard
    | RoundBegan
    | StepTook
    | OthersFinished
    | EndedPass
    | Bypassed
    | Asked
    | Answered
    | SentSetup
    | SentStep
    | UsedWeights
    | Spoilt
    | Unshared
    | Worked
    | Judged
    | RanOutOfMemory
)
