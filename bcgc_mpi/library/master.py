"""What rank 0 gets from `start` and `connect`."""

from __future__ import annotations

import dataclasses
import itertools
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch

from bcgc_mpi.backend.devices import outside_inference_mode
from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.library.leading import Leading
from bcgc_mpi.library.plain import Computed
from bcgc_mpi.library.roster import WorkerRecord
from bcgc_mpi.library.step import Workers
from bcgc_mpi.notices import Notices
from bcgc_mpi.passes.batch import Batch
from bcgc_mpi.passes.objective import Call
from bcgc_mpi.passes.outputs import Output, Sums, added_up, assembled, means
from bcgc_mpi.passes.samples.ring import Epochs, Ring
from bcgc_mpi.planning.plan import Plan
from bcgc_mpi.state.patch import DATA

# So many of a loader's batches for each worker are evaluated side by side.
_BATCHES_PER_WORKER = 8


class Master:
    """What rank 0 uses in place of `loss.backward()`. `start` and `connect` make it.

    `backward` takes one batch for the whole job, and `accumulate` several smaller ones. Either adds
    the gradient that one process would compute to each `.grad`. `evaluate` computes no gradient.
    """

    def __init__(self, session: Leading) -> None:
        self._session = session
        self._engine = engine = session.engine
        self._objective = session.objective
        data = session.data
        self._batches = engine.batches
        self._ring = data[DATA].ring if DATA in data else None
        self._epochs = Epochs(self._ring or Ring(1), session.seed)
        self._metrics: dict[str, float] = {}
        self._outputs: dict[str, Any] = {}
        #: The loss has been seen to take a derivative in an evaluation.
        self._derives = False
        self._notices = Notices()

    def backward(self, batch: Any = None, *, indices: Any = None, **values: Any) -> float:
        """Add the exact gradient of a batch's mean loss to each `.grad`, and return that loss.

        Without a data set, pass the `batch` itself, as a `DataLoader` yields it. With one, pass its
        `indices`, which may also come first, or nothing for all. `values` go to `loss_fn` as
        keyword arguments.

        The batch is cut into passes for the workers as the session's `cut` says, and by default is
        one pass. Raises `InputError` for a batch that cannot be used or contradicts that `cut`, and
        `TrainingError` if `loss_fn` raises on a worker. The gradient is then not applied.
        """
        if batch is not None and indices is not None:
            raise InputError("backward() takes a batch or its indices, and got both. Pass one.")
        given = indices if batch is None else batch
        call = self._call(values, gradient=True)
        epochs = self._epochs
        in_order = (
            self._engine.loop.num_workers and isinstance(given, list) and given == epochs.latest
        )
        upcoming = epochs.upcoming if in_order else None
        step = self._batches.for_backward(given, call, self._batches.step + 1, upcoming)
        self._metrics = self._conclude([self._compute(step)])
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
        batch = self._batches.for_accumulate(batches, call, self._batches.step + 1)
        self._metrics = self._conclude([self._compute(batch)])
        return self._metrics["loss"]

    def evaluate(self, data: Any = None, **values: Any) -> dict[str, float]:
        """Return the loss and the metrics over `data`, with no gradient, in the model's own mode.

        `data` is what `backward` takes, a data set, or a `DataLoader` or iterator of batches, each
        of which stays whole. With none, it is all of `validation`. Every sample counts once.
        `values` go to `loss_fn` as keyword arguments. It raises what `backward` does.
        """
        call = self._call(values, gradient=False)
        if not self._batches.is_loader(data):
            batches = self._batches.for_evaluation(data, call, self._batches.step)
            return self._conclude(map(self._evaluate, batches))
        size = (
            _BATCHES_PER_WORKER * self._batches.workers if isinstance(self._engine, Workers) else 1
        )
        loader = map(self._batches.uncut, data)
        groups = iter(lambda: list(itertools.islice(loader, size)), [])
        return self._conclude(
            self._evaluate(self._batches.of_several(group, call, 0)) for group in groups
        )

    def _evaluate(self, batch: Batch) -> tuple[Computed, int]:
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
        if self._session.is_over:
            raise TrainingError("The master works only inside the `with connect(...)` block.")
        return self._batches.call(values, gradient)

    def _compute(self, batch: Batch) -> tuple[Computed, int]:
        """Count and compute one step or evaluation. Returns its result and its number of slots."""
        with outside_inference_mode():
            return self._engine.compute(self._batches.numbered(batch)), batch.cuts.size

    def _conclude(self, results: Iterable[tuple[Computed, int]]) -> dict[str, float]:
        """Put the results of one call together: set `outputs`, and return the means."""
        sums: Sums = {}
        outputs = []
        size = 0
        for result, slots in results:
            sums = added_up([sums, result.sums])
            outputs += [
                Output(output.slots + size, {}, output.entries) for output in result.outputs
            ]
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
        """Return one shuffled epoch of index lists, each balanced over the workers' subsets.

        Each has `size` indices, but for the last, which `drop_last` leaves out if it has fewer.
        Raises `InputError` if the session has no data set, or the size gives no batch.
        """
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
        return self._batches.step

    @property
    def epoch(self) -> int:
        """How many epochs `batches` has handed out in full."""
        return self._epochs.epoch

    @property
    def plan(self) -> Plan:
        """The plan in use."""
        return self._engine.plan

    @property
    def workers(self) -> list[WorkerRecord]:
        """A record for each worker that is in the job now. In one process there is none.

        It has the worker's `name` and `host`, and its `state`: "working", "lost" while it is
        silent, or "leaving". Its `speed` is over the median worker's, and None until it has been
        measured. Its `share` is its part of all recent work.
        """
        return self._engine.workers()

    def log(self, **metrics: float) -> None:
        """Record figures such as `test_accuracy` in the run folder, if there is one."""
        values = {name: float(value) for name, value in metrics.items()}
        if self._engine.recorder:
            self._engine.recorder.event({"event": "metrics", "values": values})

    def state_dict(self) -> dict[str, int]:
        """Return the step, which seeds dropout and injection, and the place in the data order."""
        return {"step": self.step} | self._epochs.state()

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Carry on from a `state` that `state_dict` has returned.

        The next call of `batches` finishes the epoch that was under way.
        """
        self._batches.step = int(state["step"])
        self._epochs.restore(int(state["epoch"]), int(state["used"]), bool(state.get("strided")))


def engine_of(master: Master) -> Workers:
    """For this package's own training loop."""
    assert isinstance(master._engine, Workers)
    return master._engine
