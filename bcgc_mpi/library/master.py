"""What rank 0 holds inside `connect`."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.gradients.data import WholeData
from bcgc_mpi.gradients.passes import Objective
from bcgc_mpi.gradients.ring import Epochs, Ring
from bcgc_mpi.options import CONNECT_DEFAULTS, Options
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runs.recorder import Recorder
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.notes import Kind


class Master:
    """A stand-in for `loss.backward()`. `connect` makes it."""

    def __init__(self, coordinator: Coordinator, ring: Ring, seed: int) -> None:
        self._coordinator, self._ring = coordinator, ring
        self._epochs = Epochs(ring, seed)
        self._open = True

    def backward(self, indices: Any = None) -> float:
        """Add the exact gradient of the mean loss over `indices` to each `.grad`.

        With no indices it is the whole data set's. Returns that loss.
        """
        if not self._open:
            raise TrainingError("backward() works only inside the `with connect(...)` block.")
        return self._coordinator.backward(
            None if indices is None else self._ring.positions(indices)
        )

    def batches(self, size: int, drop_last: bool = False) -> Iterator[list[int]]:
        """One shuffled epoch of index lists, each balanced over the workers' subsets."""
        if not isinstance(size, numbers.Integral) or size < 1:
            raise InputError(f"The batch size must be a whole number above 0, not {size!r}.")
        if drop_last and size > self._ring.size:
            raise InputError(
                f"With drop_last, {self._ring.size} samples give no batch of {size}. Lower it."
            )
        return self._epochs.next_epoch(int(size), drop_last)

    @property
    def step(self) -> int:
        """How many times `backward` has been called."""
        return self._coordinator.step

    @property
    def epoch(self) -> int:
        """How many epochs `batches` has handed out in full."""
        return self._epochs.epoch

    @property
    def plan(self) -> Plan:
        """The plan in use."""
        return self._coordinator.plans.current

    def log(self, **metrics: float) -> None:
        """Record figures such as `test_accuracy` in the run folder, if there is one."""
        values = {name: float(value) for name, value in metrics.items()}
        self._coordinator.observer.event({"step": self.step, "event": "metrics", "values": values})

    def state_dict(self) -> dict[str, int]:
        """The step, which seeds dropout and injection, and the place in the data order."""
        return {"step": self.step, "epoch": self._epochs.epoch, "used": self._epochs.used}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Carry on from there: the next `batches` finishes the epoch that was under way."""
        self._coordinator.step = int(state["step"])
        self._epochs.restore(int(state["epoch"]), int(state["used"]))


def coordinator_of(master: Master) -> Coordinator:
    """For this package's own training loop and benchmarks."""
    return master._coordinator


@contextlib.contextmanager
def lead(
    channel: Channel, objective: Objective, dataset: Any, given: Mapping[str, Any]
) -> Iterator[Master]:
    """Rank 0's session. Whatever goes wrong in it, the workers are let go."""
    with contextlib.ExitStack() as closing:
        try:
            options = Options.from_mapping(CONNECT_DEFAULTS | dict(given))
            if not callable(objective.loss_fn):
                raise InputError("connect() takes the model, the loss function, then the data set.")
            data = WholeData(dataset)
            coordinator = Coordinator(channel, objective, data, options)
            if options.out is None and (options.resume or options.tensorboard):
                raise InputError("resume and tensorboard need a run folder. Pass out=DIR as well.")
            closing.enter_context(coordinator.assembled())
            if options.out is not None:
                recorder = Recorder(options, coordinator, objective.model, data.ring.size)
                coordinator.observer = closing.enter_context(recorder)
            master = Master(coordinator, data.ring, options.seed)
            closing.callback(setattr, master, "_open", False)
            closing.callback(coordinator.inbox.await_leaving)
            yield master
        finally:
            for rank in range(1, channel.world.size):
                channel.tell(rank, Kind.STOP)
