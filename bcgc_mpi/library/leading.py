"""Rank 0's session: it checks the options, and starts the engine that computes the batches."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bcgc_mpi.cluster.job import Job
from bcgc_mpi.errors import InputError
from bcgc_mpi.library.one_process import OneProcess, one_process
from bcgc_mpi.library.step import Workers, workers
from bcgc_mpi.options import CONNECT_DEFAULTS, LoopOptions, Options
from bcgc_mpi.passes.objective import Objective
from bcgc_mpi.passes.samples.datasets import WholeData


@dataclass
class Leading:
    """What a `Master`, or a trainer's port, works with."""

    engine: Workers | OneProcess
    objective: Objective
    data: dict[str, WholeData]
    seed: int
    is_over: bool = False


@contextlib.contextmanager
def lead(
    job: Job | None,
    build: Callable[[], Objective],
    datasets: dict[str, Any],
    given: Mapping[str, Any],
) -> Iterator[Leading]:
    """Begin the session, with no job in one process. Whatever goes wrong, the workers are let go.

    `given` are the arguments of `connect` that only rank 0 reads.
    """
    with contextlib.ExitStack() as closing:
        if job:
            closing.callback(job.stop_session)
        others = dict(given)
        of_loop = [field.name for field in dataclasses.fields(LoopOptions) if field.name in others]
        loop = LoopOptions(**{name: others.pop(name) for name in of_loop})
        options = Options.from_mapping(CONNECT_DEFAULTS | others)
        objective = build()
        data = {name: WholeData(dataset) for name, dataset in datasets.items()}
        if options.out is None and (options.resume or options.tensorboard):
            raise InputError("resume and tensorboard need a run folder. Pass out=DIR as well.")
        engine: Workers | OneProcess
        if job:
            engine = closing.enter_context(workers(job, objective, data, options, loop))
        else:
            engine = closing.enter_context(one_process(objective, data, options, loop))
        session = Leading(engine, objective, data, options.seed)
        closing.callback(setattr, session, "is_over", True)
        yield session
