"""Runs mpirun: passes on signals and the exit status, and starts it again after a failure."""

from __future__ import annotations

import argparse
import functools
import os
import shlex
import subprocess
import time
import uuid
from collections.abc import Sequence

from bcgc_mpi.cli.launcher.command import mpirun_command, placement_of, transports
from bcgc_mpi.cli.launcher.installation import Installation
from bcgc_mpi.cli.launcher.listening import listening_variables
from bcgc_mpi.cli.launcher.signals import SignalRelay
from bcgc_mpi.cli.launcher.survivors import dead_hosts, without
from bcgc_mpi.cli.launcher.watch import JobWatch
from bcgc_mpi.cluster.mpi import supervisor
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.run_folder import ATTEMPT
from bcgc_mpi.native import die_with
from bcgc_mpi.notices import log

_MOST_GRACE = 86_400


def supervise(
    mpi: Installation, args: argparse.Namespace, program: Sequence[str], recorded: str
) -> int:
    """Return the job's exit status. `recorded` is the command that its run folders are to keep."""
    if (restarts := args.max_restarts) < 0:
        raise InputError(f"--max-restarts must be at least 0, not {restarts}.")
    if not 0 < args.grace < _MOST_GRACE:
        raise InputError(f"--grace must be above 0 and under {_MOST_GRACE} s, not {args.grace:g}.")
    wanted = placement_of(args)
    for_guests = listening_variables(args, make_key=not args.dry_run)
    if args.dry_run:
        settings = [f"{name}={value}" for name, value in for_guests.items()]
        command = mpirun_command(mpi, args, program, wanted, for_guests)
        print(shlex.join([*(["env", *settings] if settings else []), *command]))
        return 0
    if wanted.spans_hosts and (notice := transports(mpi, args)):
        log.warning("%s", notice)
    signals = SignalRelay(mpi.open_mpi, args.grace)
    job = uuid.uuid4().hex
    status = 1
    several = len(wanted.hosts) > 1
    for attempt in range(restarts + 1):
        if attempt:
            log.warning("The job failed (status %d). Restart %d of %d.", status, attempt, restarts)
            time.sleep(1)  # The old ranks notice within a second that their launcher is gone.
        placement = without(dead_hosts(mpi, args, wanted) if restarts and several else [], wanted)
        if signals.stopping:
            break
        variables = {
            supervisor.COMMAND: recorded,
            ATTEMPT: f"{job} {attempt}",
            supervisor.NOTICE: str(signals.notice.value),
            supervisor.RESTARTS: "1" * (attempt < restarts),
        } | for_guests
        # A session of its own, or Ctrl-C would reach mpirun twice, which means "kill at once".
        signals.launcher = subprocess.Popen(
            mpirun_command(mpi, args, program, placement, variables),
            env=os.environ | variables,
            start_new_session=True,
            stderr=subprocess.PIPE,
            preexec_fn=functools.partial(die_with, os.getpid()),
        )
        watch = JobWatch(signals.launcher)
        status = watch.wait(functools.partial(dead_hosts, mpi, args, placement))
        # A flag of the user's may send the ranks' standard error elsewhere.
        audible = watch.begun or signals.stopping or not args.mpirun_flags
        if audible and watch.status is None and not status:
            log.warning("mpirun has ended before rank 0 did, so the job has failed.")
            status = 1
        if status in (0, supervisor.BAD_INPUT) or signals.stopping:
            break
    return status if status >= 0 else 128 - status
