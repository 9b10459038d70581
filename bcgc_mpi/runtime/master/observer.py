"""What the master tells whoever keeps a record of the run, and whoever checks it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from bcgc_mpi.gradients.objective import Call
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.master.greetings import Peer
from bcgc_mpi.runtime.master.steps import Round, Steps


class Observer:
    """Keeps none."""

    active = False

    def planned(self, step: int, plan: Plan, ranks: tuple[int, ...]) -> None: ...

    def step(self, record: dict[str, Any], steps: Steps) -> None: ...

    def event(self, record: dict[str, Any]) -> None: ...

    def waiting(self) -> None:
        """Called often while a step is under way, before it has changed the model."""


class Checks(ABC):
    @abstractmethod
    def before(self, positions: np.ndarray, call: Call) -> None:
        """A step begins. Bring the shared model up to date."""

    @abstractmethod
    def revise(self, positions: np.ndarray, call: Call, written: Collection[str]) -> None:
        """A worker's pass has written these buffers, for which the layout has no rule."""

    @abstractmethod
    def after(self, round: Round, workers: list[Peer]) -> bool:
        """The gradient is complete, and these workers have its weights. False to do it again."""

    @abstractmethod
    def verify(
        self, round: Round, passes: Iterable[np.ndarray], workers: list[Peer]
    ) -> dict[str, float]:
        """The `gradient_error` against plain autograd, where that can be told."""
