"""The schemes. Each is a function from a `Problem` to the share at each redundancy."""

from collections.abc import Callable
from dataclasses import dataclass

from bcgc_mpi.planning.partition import Shares
from bcgc_mpi.planning.problem import Problem
from bcgc_mpi.planning.schemes import baselines, closed_form, deadline, optimal, ssca, subgradient


@dataclass(frozen=True)
class Scheme:
    solve: Callable[[Problem], Shares]
    needs_deadline: bool = False
    #: False where the plan is the same for all stragglers.
    adapts: bool = True
    #: Set where the scheme is defined for one split only.
    split: str | None = None


SCHEMES = {
    "optimal": Scheme(optimal.optimal),
    "subgradient": Scheme(subgradient.subgradient),
    "mean-times": Scheme(closed_form.mean_times),
    "mean-speeds": Scheme(closed_form.mean_speeds),
    "deadline": Scheme(deadline.deadline, needs_deadline=True),
    "ssca": Scheme(ssca.ssca, needs_deadline=True),
    "large-deadline": Scheme(closed_form.large_deadline, adapts=False),
    "single-block": Scheme(baselines.single_block),
    "tandon-partial": Scheme(baselines.tandon_partial, split="samples"),
    "ferdinand": Scheme(baselines.ferdinand, adapts=False),
    "ferdinand-half": Scheme(baselines.ferdinand_half, adapts=False),
    "uncoded": Scheme(baselines.uncoded, adapts=False),
}
