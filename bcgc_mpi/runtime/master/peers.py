"""A worker as the master knows it, and what its greeting must agree with."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bcgc_mpi.errors import InputError
from bcgc_mpi.gradients.layout import Layout
from bcgc_mpi.runtime.master.requests import Requests
from bcgc_mpi.runtime.payloads import Greeting
from bcgc_mpi.runtime.transport.interface import Machine
from bcgc_mpi.samples.contents import Contents, differences
from bcgc_mpi.state.mirror import Holding


@dataclass(eq=False)
class Peer:
    """All that the master remembers of one worker during a session."""

    rank: int
    greeting: Greeting
    #: What it has of rank 0's state.
    holding: Holding = field(default_factory=Holding)
    requests: Requests = field(default_factory=Requests)
    #: It has died or run out of time, and no plan counts on it.
    lost: bool = False
    #: When its latest message came, and the longest gap between two in its present step.
    heard: float = 0.0
    longest_silence: float = 0.0
    #: Since when, on the clock of `Liveness`, it has been silent while others were done.
    suspect: float | None = None
    #: How often in a row it was lost, and the silence that it is allowed for being so slow.
    strikes: int = 0
    patience: float = 0.0
    #: What it has been sent: the versions of the setup and of the data set, the layout, and its
    #: spans of the data.
    version: int = 0
    data_version: int = 0
    layout: Layout | None = None
    spans: list[tuple[int, int]] = field(default_factory=list)
    #: The version of the trained weights that it is known to hold in full, or 0.
    weights_version: int = 0
    #: The latest round in which a pass of its own has written to its tensors.
    spoilt_in: int = 0
    #: The version of the sparse embeddings that it has been sent, or 0.
    tables_version: int = 0
    #: It can read rank 0's memory, and rank 0 its own.
    shares: bool = False
    #: The address and the bytes of its sum there.
    shared_sum: tuple[str, np.ndarray | None] = ("", None)

    @property
    def machine(self) -> Machine:
        return self.greeting.machine

    @property
    def busy(self) -> bool:
        """Whether it has a request to answer."""
        return self.requests.outstanding > 0

    def has_weights_of(self, round: int, version: int) -> None:
        """Note that it has computed with these weights, and so has them unless it wrote them."""
        if round != self.spoilt_in:
            self.weights_version = version

    def __hash__(self) -> int:
        return self.rank  # So that a set of peers has the same order in every run.

    def __str__(self) -> str:
        return f"rank {self.rank} on {self.machine.host}"


@dataclass(frozen=True)
class Expected:
    """Rank 0's side of what a `Greeting` describes."""

    model: list[str]
    samples: dict[str, int]
    contents: dict[str, Contents]

    def check(self, peer: Peer) -> None:
        """Raise `InputError` if the worker disagrees with rank 0."""
        greeting = peer.greeting
        name = str(peer).capitalize()
        if greeting.error:
            raise InputError(f"{name}: {greeting.error}")
        for theirs, ours in zip(greeting.model, self.model, strict=False):
            if theirs != ours:
                raise InputError(
                    f"{name} has another model: `{theirs}` where rank 0 has `{ours}`. "
                    "Build the same model on every rank before connect(), and pass the same sync."
                )
        for source in sorted(greeting.samples.keys() & self.samples.keys()):
            self._check_samples(name, greeting, source)

    def _check_samples(self, name: str, greeting: Greeting, source: str) -> None:
        theirs = greeting.samples[source]
        ours = self.samples[source]
        kind = "samples" if source == "dataset" else f"{source} samples"
        if theirs != ours:
            raise InputError(
                f"{name} has {theirs} {kind}, and rank 0 has {ours}. Give every rank the whole "
                f"data set, or pass {source}=None on the workers."
            )
        contents = (own.get(source, []) for own in (self.contents, greeting.contents))
        differing, compared = differences(*contents)
        if differing:
            raise InputError(
                f"{name} has other {kind} than rank 0: {differing} of the {compared} places "
                "compared differ. Seed any random split, sort lists of files, and give every rank "
                f"the same copy of the data; or pass {source}=None on the workers."
            )
