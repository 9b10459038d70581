"""What a worker's greeting must agree with, before the worker becomes a member."""

from __future__ import annotations

from dataclasses import dataclass

from bcgc_mpi.backend.devices import device_for
from bcgc_mpi.cluster.payloads import Greeting
from bcgc_mpi.errors import InputError
from bcgc_mpi.passes.samples.contents import Contents, differences


@dataclass(frozen=True)
class Expected:
    """Rank 0's side of what a `Greeting` describes."""

    model: list[str]
    samples: dict[str, int]
    contents: dict[str, Contents]
    #: The user's --device.
    device: str | None

    def check(self, name: str, greeting: Greeting) -> None:
        """Raise `InputError` if the worker of that name disagrees with rank 0."""
        if greeting.error:
            raise InputError(f"{name}: {greeting.error}")
        for theirs, ours in zip(greeting.model, self.model, strict=False):
            if theirs != ours:
                raise InputError(
                    f"{name} has another model: `{theirs}` where rank 0 has `{ours}`. "
                    "Build the same model on every rank before connect(), and pass the same sync."
                )
        if self.device:
            device_for(self.device, 0, greeting.accelerators, name[0].lower() + name[1:])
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
        contents = (described.get(source, []) for described in (self.contents, greeting.contents))
        differing, compared = differences(*contents)
        if differing:
            raise InputError(
                f"{name} has other {kind} than rank 0: {differing} of the {compared} places "
                "compared differ. Seed any random split, sort lists of files, and give every rank "
                f"the same copy of the data; or pass {source}=None on the workers."
            )
