"""A worker as the master knows it, and what its greeting must agree with."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from bcgc_mpi.errors import InputError
from bcgc_mpi.samples.contents import differences
from bcgc_mpi.version import __version__


@dataclass(eq=False)
class Peer:
    rank: int
    hello: dict[str, Any]
    #: How many of its requests it has not answered yet.
    owed: int = 0
    lost: bool = False
    #: When its latest message came.
    heard: float = 0.0
    #: Since when, on the clock of `Liveness`, it has been silent while others were done.
    suspect: float | None = None
    #: How often in a row it was lost, and the silence that it is allowed for being so slow.
    strikes: int = 0
    patience: float = 0.0
    #: What it has been sent: the versions of the setup, of rank 0's changes and of the data set,
    #: the layout, and its stretches of the data.
    version: int = 0
    changes: int = 0
    data_version: int = 0
    layout: object = None
    spans: list[tuple[int, int]] = field(default_factory=list)
    #: Where its reports wait for the kind of step that it took part in last.
    reports: list[tuple[Peer, Any]] = field(default_factory=list)
    #: It can read rank 0's memory, and rank 0 its own.
    shares: bool = False
    #: The address and the bytes of its sum there.
    shared_sum: tuple[str, Any] = ("", None)

    def __str__(self) -> str:
        return f"rank {self.rank} on {self.hello['host']}"


def check_hello(peer: Peer, expected: dict[str, Any]) -> None:
    """Refuse a worker that disagrees with rank 0."""
    hello, name = peer.hello, str(peer).capitalize()
    model = expected["model"]
    if hello["version"] != __version__:
        raise InputError(
            f"{name} runs bcgc-mpi {hello['version']}, and rank 0 runs {__version__}. "
            "Install the same version everywhere."
        )
    if "error" in hello:
        raise InputError(f"{name}: {hello['error']}")
    for theirs, ours in zip(hello["model"], model, strict=False):
        if theirs != ours:
            raise InputError(
                f"{name} has another model: `{theirs}` where rank 0 has `{ours}`. "
                "Build the same model on every rank before connect(), and pass the same sync."
            )
    for source in hello["samples"].keys() & expected["samples"].keys():
        theirs, ours = hello["samples"][source], expected["samples"][source]
        kind = "samples" if source == "dataset" else f"{source} samples"
        if theirs != ours:
            raise InputError(
                f"{name} has {theirs} {kind}, and rank 0 has {ours}. Give every rank the whole "
                f"data set, or pass {source}=None on the workers."
            )
        differing, compared = differences(expected["contents"](source), hello["contents"][source])
        if differing:
            raise InputError(
                f"{name} has other {kind} than rank 0: {differing} of the {compared} places "
                "compared differ. Seed any random split, sort lists of files, and give every rank "
                f"the same copy of the data; or pass {source}=None on the workers."
            )
