"""`connect`: the library's way in."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from bcgc_mpi.runtime import job as jobs

if TYPE_CHECKING:
    from torch import nn

    from bcgc_mpi.library.master import Master


@contextlib.contextmanager
def connect(
    model: nn.Module,
    loss_fn: Callable[..., Any],
    dataset: Any,
    *,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    sync: Sequence[Any] = (),
    num_workers: int = 0,
    check: bool = True,
    **options: Any,
) -> Iterator[Master | None]:
    """Yield the master on rank 0. The other ranks work until it leaves, and then get None.

    `loss_fn(model, batch, **values)` returns the batch's mean loss, `(sum, count)`, or a dict of
    those with a "loss". Workers may pass `dataset=None`. `sync` lists more modules, tensors and
    objects that are to follow rank 0's. `num_workers` processes load each worker's samples.
    `check=False` turns the self-check off. `options` are the flags of `bcgc train`, with
    underscores. For these three, rank 0's count.
    """
    from bcgc_mpi.gradients.objective import Objective

    job, objective = jobs.start(), functools.partial(Objective, model, loss_fn, collate_fn, sync)
    job.sessions += 1
    # Imported here, so that workers never load the planner and SciPy.
    if job.is_master:
        from bcgc_mpi.library.master import lead

        with lead(job, objective, dataset, options, num_workers, check) as master:
            yield master
    else:
        from bcgc_mpi.runtime.worker.session import serve

        serve(job, objective, dataset)
        yield None
