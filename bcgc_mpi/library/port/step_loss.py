"""A framework's step as a loss function. What the step does besides is noted, for rank 0."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import nn

from bcgc_mpi.backend.randomness import reseed
from bcgc_mpi.passes.objective import Objective, PerPass
from bcgc_mpi.passes.samples.datasets import WholeData
from bcgc_mpi.state.graph import Reach
from bcgc_mpi.state.stand_ins import Facts, Powers, StandIn
from bcgc_mpi.state.tape import Tape

#: On rank 0, the list under this name gets what a step has returned.
RETURNED = "returned"


@dataclass
class Item:
    """A whole batch, with the arguments that are its own."""

    batch: Any
    own: dict[str, Any]
    #: Its place among the batches that are computed together.
    place: int = 0
    #: If these replace stale ones of the same step, how many they are. Their draws must be new.
    among: int = 0


class Window(NamedTuple):
    """Where a training batch stands among those of one optimizer's step."""

    #: How many batches have been trained on before it, over the whole run.
    done: int
    #: How many batches a step usually has, and how many more this one has after it.
    usual: int
    left: int
    #: What the framework's gradient scaler multiplies by, or 1.
    scale: float


class StepLoss(ABC):
    """The loss function of a trainer's session. A subclass runs the framework's step."""

    #: The framework's words for the batch size and the accumulation, with a {} for each.
    settings: ClassVar[str]
    #: By an object's name, the attributes that the framework changes between two batches.
    unread: ClassVar[Mapping[str, Sequence[str]]] = {}
    #: By name, more objects in which the user's variables are found.
    roots: dict[str, Any]
    #: See `Reach`.
    own: dict[str, Any]
    absent: list[Any]
    followed: list[Any]
    #: The tape of the pass that is running.
    tape: Tape

    @abstractmethod
    def step(self, batch: Any, **values: Any) -> tuple[torch.Tensor | None, Any]:
        """Run the framework's step. Return its loss to backpropagate, and what else it gives."""

    def outside(self) -> dict[str, Any]:
        """On rank 0: return the objects that the step has had a `stand_in` for, by name."""
        return {}

    def stand_in(self, name: str, powers: Powers = Powers.ANY_CALL) -> Any:
        """Return a stand-in for an object that is outside the state."""
        return StandIn(Facts(self.tape, f"reads {name}", powers, name))

    def __call__(
        self, _: nn.Module, item: Item, weights: Sequence[float], **values: Any
    ) -> dict[str, Any]:
        """Weigh each loss as the framework will, or float16 gradients would underflow."""
        if item.among:
            reseed(int(torch.randint(2**62, (), device="cpu")), item.among)
        loss, returned = self.step(item.batch, **values | item.own)
        self.stand_in(RETURNED, Powers.WRITING).append(returned)
        if loss is None:
            return {"loss": 0.0, "value": PerPass(None)}
        return {"loss": loss * weights[item.place], "value": PerPass(loss.detach())}


class TrainerObjective(Objective):
    """Its loss is a `StepLoss`, which leads to more of the state, and writes on the pass's tape."""

    loss_fn: StepLoss

    def reach(self, data: Mapping[str, WholeData]) -> Reach:
        reach = super().reach(data)
        loss = self.loss_fn
        reach.roots |= {name: (loss.roots, name) for name in loss.roots}
        reach.own |= loss.own
        reach.absent = loss.absent
        reach.followed = [*self.sync, *loss.followed]
        return reach

    def watched_by(self, tape: Tape) -> None:
        self.loss_fn.tape = tape


def mean_of(loss: Any) -> Any:
    """Return the mean of a loss that is given as (sum, count), and any other as it is."""
    if not (type(loss) is tuple and len(loss) == 2):
        return loss
    total, count = loss
    return total / (count if count else 1)
