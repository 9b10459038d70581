"""`start` and `connect`: the library's ways in."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from bcgc_mpi.cluster import process
from bcgc_mpi.cluster.host.environment import hide_launcher
from bcgc_mpi.errors import InputError
from bcgc_mpi.library.signals import signals_of_a_worker

if TYPE_CHECKING:
    from torch import nn

    from bcgc_mpi.library.leading import Leading
    from bcgc_mpi.library.master import Master
    from bcgc_mpi.passes.objective import Objective

#: The session of `start`, whose workers end when rank 0's script does. The exit handler must not
#: be its only holder: a forked process may drop its handlers, and would then close the session.
_started: contextlib.ExitStack | None = None
#: In one process, the sessions of `start` that have a run folder, by its path.
_recording: dict[str, contextlib.ExitStack] = {}


def start(
    model: nn.Module, loss_fn: Callable[..., Any], dataset: Any = None, **arguments: Any
) -> Master:
    """Return the master on rank 0. The other ranks work until rank 0's script ends, and then exit.

    It takes the arguments of `connect`, and raises what that does. With one rank, the master makes
    the passes itself.
    """
    from bcgc_mpi.library import leftovers

    global _started
    alone = process.alone()
    out = arguments.get("out")
    if not alone and process.start().is_master:
        leftovers.refuse_sharded_loaders()
        leftovers.refuse_process_group()
    if out is not None and (earlier := _recording.pop(os.path.abspath(out), None)):
        earlier.close()  # A notebook's cell is run again.
    session = contextlib.ExitStack()
    master = session.enter_context(connect(model, loss_fn, dataset, **arguments))
    if master is None:
        sys.exit(0)
    if alone and out is None:  # Only its being kept holds the session open.
        vars(master)["_exits"] = session
        return master
    if alone:
        _recording[os.path.abspath(out or "")] = session
    else:
        _started = session
    atexit.register(_finish, session, os.getpid())
    return master


def _finish(session: contextlib.ExitStack, pid: int) -> None:
    """End the session as Python exits. A run that has failed is not recorded as complete."""
    if os.getpid() != pid:
        return
    outcome = process.outcome()
    try:
        session.__exit__(None if outcome is None else type(outcome), outcome, None)
    except Exception as error:  # Python would print it, and exit with 0 all the same.
        print(
            f"error: {error}" if isinstance(error, InputError) else traceback.format_exc(),
            file=sys.stderr,
        )
        process.fail_late()


@contextlib.contextmanager
def connect(
    model: nn.Module,
    loss_fn: Callable[..., Any],
    dataset: Any = None,
    *,
    validation: Any = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    sync: Sequence[Any] = (),
    frozen: Sequence[Any] = (),
    multiple_of: int = 1,
    lengths: Any = None,
    num_workers: int = 0,
    check: bool = True,
    cut: str | int = "auto",
    **options: Any,
) -> Iterator[Master | None]:
    """Yield the master on rank 0. The other ranks work until it leaves, and then get None.

    `loss_fn(model, batch, **values)` returns the batch's mean loss, `(sum, count)`, or a dict of
    those with a "loss". With a `dataset`, `master.backward` takes indices, and without one,
    batches. `validation` is the data set of `master.evaluate`. Workers may pass None for either.
    `sync` lists more modules and tensors that are trained. `frozen` lists objects that stay as they
    are during the session, so that no step has to look at them.

    The remaining arguments are read on rank 0 only. `cut` says how `backward` may cut a batch. A
    number gives gradient accumulation over pieces of so many samples. `"always"` declares that the
    samples do not affect each other, so that it may be cut anywhere. By default it is one pass, and
    `"never"` says so on purpose. A pass is made of whole groups of `multiple_of` neighbours in the
    batch. With `lengths`, a list or a function of a sample, it holds samples of like length. Both
    imply `"always"`. `num_workers` processes load each worker's samples. With `check=False`, rank 0
    runs no pass as a check. `options` are the flags of `bcgc train`, with underscores. Anything
    that cannot be used raises `InputError` on rank 0.
    """
    from bcgc_mpi.passes.objective import Objective

    build = functools.partial(Objective, model, loss_fn, collate_fn, sync, frozen)
    datasets = {"dataset": dataset, "validation": validation}
    options |= {"multiple_of": multiple_of, "lengths": lengths, "num_workers": num_workers}
    with open_session(build, datasets, options | {"check": check, "cut": cut}) as leading:
        if leading is None:
            yield None
        else:
            from bcgc_mpi.library.master import Master

            yield Master(leading)


@contextlib.contextmanager
def open_session(
    build: Callable[[], Objective], datasets: dict[str, Any], options: dict[str, Any]
) -> Iterator[Leading | None]:
    """Lead a session on rank 0. The other ranks serve until it is over, and then get None."""
    from bcgc_mpi.library import leftovers

    if _started is not None:
        raise InputError(
            "The workers have been serving since start(), and do not run the rest of the script. "
            "For a second model, use `with bcgc_mpi.connect(...)` for each."
        )

    def objective() -> Objective:
        built = build()
        leftovers.refuse_wrappers(built.network)
        return built

    job = None if process.alone() else process.start()
    datasets = {name: dataset for name, dataset in datasets.items() if dataset is not None}
    if job:
        leftovers.refuse_sharded_loaders()
        hide_launcher()
        job.sessions += 1
    # Imported here, so that workers never load the planner and SciPy.
    if job is None or job.is_master:
        from bcgc_mpi.library.leading import lead

        with lead(job, objective, datasets, options) as leading:
            yield leading
    else:
        from bcgc_mpi.library.serving import serve

        with signals_of_a_worker(job):
            serve(job, objective, datasets)
        yield None
