"""What rank 0 gets from `start` and `connect`."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import Notices
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.gradients.outputs import Output, assembled
from bcgc_mpi.gradients.total import means
from bcgc_mpi.library.batches import Batches
from bcgc_mpi.library.engines import OneProcess, Workers, workers
from bcgc_mpi.mirroring.mirror import DATA
from bcgc_mpi.options import CONNECT_DEFAULTS, LoopOptions, Options
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.samples.datasets import WholeData
from bcgc_mpi.samples.ring import Epochs, Ring

# Evaluations are numbered downwards, from the step times this.
_EVALUATIONS_PER_STEP = 1 << 24


class Master:
    """A stand-in for `loss.backward()`. `start` and `connect` make it."""

    def __init__(
        self,
        engine: Workers | OneProcess,
        objective: Objective,
        data: dict[str, WholeData],
        seed: int,
        loop: LoopOptions,
    ) -> None:
        self._engine, self._objective, self._loaders = engine, objective, loop.num_workers
        self._batches = Batches(data, loop, objective.collate_fn is not None, engine.count)
        self._ring = data[DATA].ring if DATA in data else None
        self._epochs = Epochs(self._ring or Ring(1), seed)
        self._metrics: dict[str, float] = {}
        self._outputs: dict[str, Any] = {}
        self._step = self._evaluations = 0
        self._open, self._notices = True, Notices()

    def backward(self, indices: Any = None, **values: Any) -> float:
        """Add the exact gradient of a batch's mean loss to each `.grad`, and return that loss.

        Without a data set, pass the batch itself, as a `DataLoader` yields it. With one, pass its
        indices, or nothing for all. `values` go to `loss_fn` as keyword arguments.
        """
        call, epochs = self._call(values, gradient=True), self._epochs
        in_order = self._loaders and isinstance(indices, list) and indices == epochs.latest
        batch = self._batches.for_backward(
            indices, call, self._step + 1, epochs.upcoming if in_order else None
        )
        self._step, self._evaluations = self._step + 1, 0
        self._engine.reach(self._step)
        self._metrics = self._compute([batch])
        return self._metrics["loss"]

    def evaluate(self, data: Any = None, **values: Any) -> dict[str, float]:
        """As `backward`, with no gradient, in the model's present mode. Returns the metrics.

        `data` may also be a `DataLoader` or a data set. With none, it is all of `validation`.
        """
        call, first = (
            self._call(values, gradient=False),
            -self._step * _EVALUATIONS_PER_STEP - self._evaluations - 1,
        )
        return self._compute(self._batches.for_evaluation(data, call, first))

    def _call(self, values: dict[str, Any], gradient: bool) -> Call:
        if not self._open:
            raise TrainingError("The master works only inside the `with connect(...)` block.")
        return Call.here(values, self._objective.device, gradient)

    def _compute(self, batches: Iterable[Batch]) -> dict[str, float]:
        sums: dict[str, tuple[float, float]] = {}
        outputs, size = [], 0
        for batch in batches:
            self._evaluations += not batch.call.gradient
            # Tensors that were made in inference mode could not be used in a later step.
            with (
                torch.inference_mode(False)
                if torch.is_inference_mode_enabled()
                else contextlib.nullcontext()
            ):
                result = self._engine.compute(batch)
            for name, (total, count) in result.sums.items():
                before = sums.get(name, (0.0, 0.0))
                sums[name] = before[0] + total, before[1] + count
            outputs += [Output(slots + size, entries) for slots, entries in result.outputs]
            size += batch.cuts.size
        if not size:
            raise InputError("evaluate() got no batch. Pass one sample at least.")
        if sums["loss"][0] and not sums["loss"][1]:
            self._notices.warn(
                "loss_fn counted nothing in a whole batch, and its sum is not 0. The sum is taken "
                "as the loss, as if the count were 1."
            )
        self._outputs = assembled(outputs, size, self._objective.device, self._notices)
        return means(sums)

    @property
    def metrics(self) -> dict[str, float]:
        """The last step's loss and the other figures of `loss_fn`, over the whole batch."""
        return dict(self._metrics)

    @property
    def outputs(self) -> dict[str, torch.Tensor]:
        """The `per_sample` entries of the last `backward` or `evaluate`, in the batch's order."""
        return dict(self._outputs)

    def batches(self, size: int, drop_last: bool = False) -> Iterator[list[int]]:
        """One shuffled epoch of index lists, each balanced over the workers' subsets."""
        if self._ring is None:
            raise InputError(
                "batches() needs a data set. Pass one to start(), or use a DataLoader."
            )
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
        return self._step

    @property
    def epoch(self) -> int:
        """How many epochs `batches` has handed out in full."""
        return self._epochs.epoch

    @property
    def plan(self) -> Plan:
        """The plan in use."""
        return self._engine.plan

    def log(self, **metrics: float) -> None:
        """Record figures such as `test_accuracy` in the run folder, if there is one."""
        values = {name: float(value) for name, value in metrics.items()}
        if self._engine.recorder:
            self._engine.recorder.event({"event": "metrics", "values": values})

    def state_dict(self) -> dict[str, int]:
        """The step, which seeds dropout and injection, and the place in the data order."""
        return {"step": self.step} | self._epochs.state()

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Carry on from there: the next `batches` finishes the epoch that was under way."""
        self._step = int(state["step"])
        self._engine.reach(self._step)
        self._epochs.restore(int(state["epoch"]), int(state["used"]), bool(state.get("strided")))


def engine_of(master: Master) -> Workers:
    """For this package's own training loop."""
    assert isinstance(master._engine, Workers)
    return master._engine


@contextlib.contextmanager
def lead(
    job: Job | None,
    objective: Callable[[], Objective],
    datasets: dict[str, Any],
    given: Mapping[str, Any],
    for_loop: Mapping[str, Any],
) -> Iterator[Master]:
    """Rank 0's session, with no job in one process. Whatever goes wrong, the workers are let go."""
    with contextlib.ExitStack() as closing:
        if job:
            closing.callback(job.stop_session)
        options, loop = (
            Options.from_mapping(CONNECT_DEFAULTS | dict(given)),
            LoopOptions(**for_loop),
        )
        own, data = objective(), {name: WholeData(dataset) for name, dataset in datasets.items()}
        engine = (
            closing.enter_context(workers(job, own, data, options, loop))
            if job
            else OneProcess(own, data, options)
        )
        master = Master(engine, own, data, options.seed, loop)
        closing.callback(setattr, master, "_open", False)
        yield master
