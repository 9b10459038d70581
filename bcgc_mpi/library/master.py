"""What rank 0 holds inside `connect`."""

from __future__ import annotations

import contextlib
import functools
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.gradients.contents import Contents, contents
from bcgc_mpi.gradients.data import WholeData
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.gradients.randomness import kept
from bcgc_mpi.gradients.ring import Epochs, Ring
from bcgc_mpi.library.selfcheck import SelfCheck
from bcgc_mpi.options import CONNECT_DEFAULTS, Options
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runs.recorder import Recorder
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.transport.channel import Channel
from bcgc_mpi.runtime.transport.notes import Kind

_MOST_LOADERS = 1024


class Master:
    """A stand-in for `loss.backward()`. `connect` makes it."""

    def __init__(self, coordinator: Coordinator, ring: Ring, seed: int) -> None:
        self._coordinator, self._ring = coordinator, ring
        self._epochs = Epochs(ring, seed)
        self._metrics: dict[str, float] = {}
        self._open = True

    def backward(self, indices: Any = None, **values: Any) -> float:
        """Add the exact gradient of the mean loss over `indices` to each `.grad`.

        With no indices it is the whole data set's. Returns that loss. `values` go to
        `loss_fn` as keyword arguments.
        """
        if not self._open:
            raise TrainingError("backward() works only inside the `with connect(...)` block.")
        positions = None if indices is None else self._ring.positions(indices)
        call, upcoming = Call.here(values, self._coordinator.model.layout.trained[0].device), None
        in_order = isinstance(indices, list) and indices == self._epochs.latest
        if self._coordinator.setups.loaders and in_order and self._epochs.upcoming is not None:
            upcoming = self._ring.positions(self._epochs.upcoming)
        self._metrics = self._coordinator.backward(positions, call, upcoming)
        return self._metrics["loss"]

    @property
    def metrics(self) -> dict[str, float]:
        """The last step's loss and whatever else `loss_fn` returned, over the whole batch."""
        return dict(self._metrics)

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
    channel: Channel,
    objective: Callable[[], Objective],
    dataset: Any,
    given: Mapping[str, Any],
    loaders: int,
    check: bool,
) -> Iterator[Master]:
    """Rank 0's session. Whatever goes wrong in it, the workers are let go."""
    with contextlib.ExitStack() as closing:
        try:
            options = Options.from_mapping(CONNECT_DEFAULTS | dict(given))
            if not isinstance(loaders, numbers.Integral) or not 0 <= loaders <= _MOST_LOADERS:
                raise InputError(f"num_workers must be from 0 to {_MOST_LOADERS}, not {loaders!r}.")
            if not isinstance(check, bool):
                raise InputError(f"check must be True or False, not {check!r}.")
            own, data = objective(), WholeData(dataset)
            model = SharedModel(own, data)

            @functools.cache
            def described() -> Contents:
                with kept(model.mirror.generators):
                    return contents(data) if check else []

            coordinator = Coordinator(channel, model, options, described, int(loaders))
            if options.out is None and (options.resume or options.tensorboard):
                raise InputError("resume and tensorboard need a run folder. Pass out=DIR as well.")
            closing.enter_context(coordinator.assembled())
            model.mirror.overlook()
            coordinator.checks = SelfCheck(coordinator, check)
            if options.out is not None:
                recorder = Recorder(options, coordinator, own.model, data.ring.size)
                coordinator.observer = closing.enter_context(recorder)
            master = Master(coordinator, data.ring, options.seed)
            closing.callback(setattr, master, "_open", False)
            closing.callback(coordinator.inbox.await_leaving)
            yield master
        finally:
            for rank in range(1, channel.world.size):
                channel.tell(rank, Kind.STOP)
