"""What the master tells whoever keeps a record of the run."""

from __future__ import annotations

from typing import Any

from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.master.steps import Steps


class Observer:
    """Keeps none."""

    active = False

    def planned(self, step: int, plan: Plan, ranks: tuple[int, ...]) -> None: ...

    def step(self, record: dict[str, float], steps: Steps) -> None: ...

    def event(self, record: dict[str, Any]) -> None: ...

    def waiting(self) -> None:
        """Called often while a step is under way, before it has changed the model."""
