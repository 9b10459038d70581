"""What rank 0 gets from `start` and `connect`."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.files import Notices
from bcgc_mpi.gradients.batch import Batch
from bcgc_mpi.gradients.objective import Call, Objective
from bcgc_mpi.gradients.outputs import Output, Sums, added_up, assembled, means
from bcgc_mpi.library.batches import Batches
from bcgc_mpi.library.engines import Workers, workers
from bcgc_mpi.library.one_process import OneProcess, one_process
from bcgc_mpi.library.plain import Result
from bcgc_mpi.options import CONNECT_DEFAULTS, LoopOptions, Options
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.runtime.job import Job
from bcgc_mpi.samples.datasets import WholeData
from bcgc_mpi.samples.ring import Epochs, Ring
from bcgc_mpi.state.patch import DATA

# Evaluations are numbered downwards, from the step times this.
_EVALUATIONS_PER_STEP = 1 << 24
# So many of a loader's batches for each worker are evaluated side by side.
_BATCHES_PER_WORKER = 8


class Master:
    """What rank 0 uses in place of `loss.backward()`. `start` and `connect` make it.

    `backward` takes one batch for the whole job, and `accumulate` several smaller ones. Either adds
    the gradient that one process would compute to each `.grad`. `evaluate` computes no gradient.
    """

    def __init__(
        self,
        engine: Workers | OneProcess,
        objective: Objective,
        data: dict[str, WholeData],
        seed: int,
    ) -> None:
        self._engine = engine
        self._objective = objective
        self._data = data
        self._travel = isinstance(engine, Workers)
        self._batches = Batches(objective, data, engine.loop, engine.count, self._travel)
        self._ring = data[DATA].ring if DATA in data else None
        self._epochs = Epochs(self._ring or Ring(1), seed)
        self._metrics: dict[str, float] = {}
        self._outputs: dict[str, Any] = {}
        self._step = self._evaluations = 0
        #: The loss has been seen to take a derivative in an evaluation.
        self._derives = False
        self._open, self._notices = True, Notices()

    def backward(self, indices: Any = None, **values: Any) -> float:
        """Add the exact gradient of a batch's mean loss to each `.grad`, and return that loss.

        Without a data set, pass the batch itself, as a `DataLoader` yields it. With one, pass its
        indices, or nothing for all. `values` go to `loss_fn` as keyword arguments.

        The batch is cut into passes for the workers as the session's `cut` says, and by default is
        one pass. Raises `InputError` for a batch that cannot be used or contradicts that `cut`, and
        `TrainingError` if `loss_fn` raises on a worker. The gradient is then not applied.
        """
        call, epochs = self._call(values, gradient=True), self._epochs
        in_order = (
            self._engine.loop.num_workers and isinstance(indices, list) and indices == epochs.latest
        )
        batch = self._batches.for_backward(
            indices, call, self._step + 1, epochs.upcoming if in_order else None
        )
        self._metrics = self._conclude([self._compute(batch)])
        return self._metrics["loss"]

    def accumulate(self, batches: Iterable[Any], **values: Any) -> float:
        """Add the gradient of several batches' mean loss to each `.grad`, and return that loss.

        This is `for batch in batches: (loss_fn(model, batch) / len(batches)).backward()`. If
        `loss_fn` returns `(sum, count)`, the loss is the sum of the sums over that of the counts.

        No batch is cut: each is one pass on one worker, and faster workers take more of them. A
        batch is any object that can be pickled or, with a data set, a list of indices. `values` go
        to `loss_fn` as keyword arguments. It raises what `backward` does.
        """
        call = self._call(values, gradient=True)
        batch = self._batches.for_accumulate(batches, call, self._step + 1)
        self._metrics = self._conclude([self._compute(batch)])
        return self._metrics["loss"]

    def evaluate(self, data: Any = None, **values: Any) -> dict[str, float]:
        """Return the loss and the metrics over `data`, with no gradient, in the model's own mode.

        `data` is what `backward` takes, a data set, or a `DataLoader` or iterator of batches, each
        of which stays whole. With none, it is all of `validation`. Every sample counts once.
        """
        call = self._call(values, gradient=False)
        if not self._batches.is_loader(data):
            batches = self._batches.for_evaluation(data, call, self._step)
            return self._conclude(map(self._evaluate, batches))
        size = _BATCHES_PER_WORKER * self._engine.count if self._travel else 1
        loader = map(self._batches.uncut, data)
        groups = iter(lambda: list(itertools.islice(loader, size)), [])
        return self._conclude(
            self._evaluate(self._batches.of_several(group, call, 0)) for group in groups
        )

    def _evaluate(self, batch: Batch) -> tuple[Result, int]:
        """No graph is built, unless the loss fails for lack of one."""
        if not self._derives:
            try:
                return self._compute(batch)
            except RuntimeError as error:
                if "does not require grad" not in str(error):
                    raise
        with_graph = dataclasses.replace(batch.call, derives=True)
        result = self._compute(dataclasses.replace(batch, call=with_graph))
        self._derives = True
        return result

    def _call(self, values: dict[str, Any], gradient: bool) -> Call:
        if not self._open:
            raise TrainingError("The master works only inside the `with connect(...)` block.")
        for data in self._data.values():
            data.check_length()
        return Call.here(values, self._objective.device, gradient)

    def _numbered(self, batch: Batch) -> Batch:
        """Count one step or evaluation. An evaluation gets its number here."""
        if batch.call.gradient:
            self._step = batch.number
            self._evaluations = 0
            self._engine.reach(self._step)
            return batch
        self._evaluations += 1
        number = -self._step * _EVALUATIONS_PER_STEP - self._evaluations
        return dataclasses.replace(batch, number=number)

    def _compute(self, batch: Batch) -> tuple[Result, int]:
        """Count and compute one step or evaluation. Returns its result and its number of slots."""
        with outside_inference_mode():
            return self._engine.compute(self._numbered(batch)), batch.cuts.size

    def _conclude(self, results: Iterable[tuple[Result, int]]) -> dict[str, float]:
        """Put the results of one call together: set `outputs`, and return the means."""
        sums: Sums = {}
        outputs = []
        size = 0
        for result, slots in results:
            sums = added_up([sums, result.sums])
            outputs += [Output(one.slots + size, {}, one.entries) for one in result.outputs]
            size += slots
        if not size:
            raise InputError("evaluate() got no batch. Pass one sample at least.")
        if sums["loss"][0] and not sums["loss"][1]:
            self._notices.warn(
                "loss_fn counted nothing in a whole batch, and its sum is not 0. The sum is taken "
                "as the loss, as if the count were 1."
            )
        self._outputs = assembled(outputs, size, self._objective.device)
        return means(sums)

    @property
    def metrics(self) -> dict[str, float]:
        """The last step's loss and the other figures of `loss_fn`, over the whole batch."""
        return dict(self._metrics)

    @property
    def outputs(self) -> dict[str, torch.Tensor]:
        """The `per_sample` entries of the last call, in the order of its samples."""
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
        """How many steps `backward` and `accumulate` have made."""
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


def outside_inference_mode() -> contextlib.AbstractContextManager[Any]:
    """Tensors that were made in inference mode could not be used in a later step."""
    inferring = torch.is_inference_mode_enabled()
    return torch.inference_mode(False) if inferring else contextlib.nullcontext()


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
        if options.out is None and (options.resume or options.tensorboard):
            raise InputError("resume and tensorboard need a run folder. Pass out=DIR as well.")
        engine: Workers | OneProcess
        if job:
            engine = closing.enter_context(workers(job, own, data, options, loop))
        else:
            engine = closing.enter_context(one_process(own, data, options, loop))
        master = Master(engine, own, data, options.seed)
        closing.callback(setattr, master, "_open", False)
        yield master
