"""`connect`: the library's way in."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from bcgc_mpi.runtime.transport import job as jobs

if TYPE_CHECKING:
    from torch import nn

    from bcgc_mpi.library.master import Master


@contextlib.contextmanager
def connect(
    model: nn.Module,
    loss_fn: Callable[[Any, Any], Any],
    dataset: Any,
    *,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    **options: Any,
) -> Iterator[Master | None]:
    """Yield the master on rank 0. The other ranks work until it leaves, and then get None.

    `loss_fn(model, batch)` returns the batch's mean loss, or `(sum, count)`. Workers may pass
    `dataset=None`. `options` are the flags of `bcgc train`, with underscores; rank 0's count.
    """
    from bcgc_mpi.gradients.passes import Objective

    job, objective = jobs.start(), Objective(model, loss_fn, collate_fn)
    job.channel.sessions += 1
    # Imported here, so that workers never load the planner and SciPy.
    if job.is_master:
        from bcgc_mpi.library.master import lead

        with lead(job.channel, objective, dataset, options) as master:
            yield master
    else:
        from bcgc_mpi.runtime.worker.session import serve

        serve(job, objective, dataset)
        yield None
