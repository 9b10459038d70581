"""What rank 0 holds inside `connect`."""

from __future__ import annotations

import contextlib
import functools
import numbers
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bcgc_mpi.backend.randomness import kept
from bcgc_mpi.checking.selfcheck import SelfCheck
from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.options import CONNECT_DEFAULTS, Options
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runs.recorder import Recorder
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.runtime.master.coordinator import Coordinator
from bcgc_mpi.runtime.master.model import SharedModel
from bcgc_mpi.runtime.master.steps import Batch
from bcgc_mpi.runtime.protocol import Stop
from bcgc_mpi.samples.contents import Contents, contents
from bcgc_mpi.samples.datasets import WholeData
from bcgc_mpi.samples.ring import Epochs

_MOST_LOADERS = 1024


class Master:
    """A stand-in for `loss.backward()`. `connect` makes it."""

    def __init__(
        self, coordinator: Coordinator, checks: SelfCheck, recorder: Recorder | None
    ) -> None:
        self._coordinator, self._checks, self._recorder = coordinator, checks, recorder
        self._ring = coordinator.model.data.ring
        self._epochs = Epochs(self._ring, coordinator.options.seed)
        self._metrics: dict[str, float] = {}
        self._open = True

    def backward(self, indices: Any = None, **values: Any) -> float:
        """Add the exact gradient of the mean loss over `indices` to each `.grad`.

        With no indices it is the whole data set's. Returns that loss. `values` go to
        `loss_fn` as keyword arguments.
        """
        if not self._open:
            raise TrainingError("backward() works only inside the `with connect(...)` block.")
        coordinator, batch, started = (
            self._coordinator,
            self._batch(indices, values),
            time.monotonic(),
        )
        for _ in self._checks.run(batch):
            if self._recorder:
                self._recorder.waiting()
        seconds = time.monotonic() - started
        verdict = self._checks.verify() if coordinator.options.verify else {}
        started, record = time.monotonic(), coordinator.finish()
        if self._recorder:
            self._recorder.step(
                record | verdict | {"seconds": seconds + time.monotonic() - started}
            )
        coordinator.inbox.events.clear()
        self._metrics = {"loss": record["loss"]} | record.get("metrics", {})
        return record["loss"]

    def _batch(self, indices: Any, values: dict[str, Any]) -> Batch:
        ring, upcoming = self._ring, None
        positions = np.arange(ring.size) if indices is None else ring.positions(indices)
        in_order = isinstance(indices, list) and indices == self._epochs.latest
        if self._coordinator.holdings.loaders and in_order and self._epochs.upcoming is not None:
            upcoming = ring.positions(self._epochs.upcoming)
        call = Call.here(values, self._coordinator.model.layout.trained[0].device)
        return Batch(positions, indices is None, call, upcoming)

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
        if self._recorder:
            self._recorder.event({"event": "metrics", "values": values})

    def state_dict(self) -> dict[str, int]:
        """The step, which seeds dropout and injection, and the place in the data order."""
        return {"step": self.step, "epoch": self._epochs.epoch, "used": self._epochs.used}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Carry on from there: the next `batches` finishes the epoch that was under way."""
        self._coordinator.step = int(state["step"])
        self._epochs.restore(int(state["epoch"]), int(state["used"]))


def parts_of(master: Master) -> tuple[Coordinator, Recorder | None]:
    """For this package's own training loop."""
    return master._coordinator, master._recorder


@contextlib.contextmanager
def lead(
    job: Job,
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

            coordinator = Coordinator(job, model, options, described, int(loaders))
            if options.out is None and (options.resume or options.tensorboard):
                raise InputError("resume and tensorboard need a run folder. Pass out=DIR as well.")
            closing.enter_context(coordinator.assembled())
            model.mirror.overlook()
            checks, recorder = SelfCheck(coordinator, check), None
            if options.out is not None:
                recorder = closing.enter_context(Recorder(coordinator))
            master = Master(coordinator, checks, recorder)
            closing.callback(setattr, master, "_open", False)
            closing.callback(coordinator.inbox.await_leaving)
            yield master
        finally:
            for rank in range(1, job.channel.world.size):
                job.mailbox.send(rank, Stop(job=False))
