"""Add this machine to a running job, for as long as either lasts.

bcgc join master:29400 --key job.key --workers 4 script.py [its arguments]
bcgc join master:29400 --key job.key             # for a job of `bcgc train`

It waits for the master, also for one that restarts, and ends with the job. On SIGTERM its workers
finish their step and leave.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import math
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bcgc_mpi.cli.flags import Parser
from bcgc_mpi.cluster.guests.address import JOIN, KEY_FILE, PIPE, Address
from bcgc_mpi.cluster.guests.job import Word
from bcgc_mpi.cluster.guests.keys import read_key
from bcgc_mpi.cluster.host.environment import GUEST_PLACE, GUESTS_HERE
from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.native import die_with
from bcgc_mpi.notices import log

_MOST_WORKERS = 1024
_POLL = 0.2


def main(argv: Sequence[str]) -> int:
    parser = Parser("join", __doc__)
    add = parser.add_argument
    add("address", metavar="HOST:PORT", help="where the job listens")
    add("--key", type=Path, required=True, metavar="FILE", help="a copy of the job's key file")
    add("--workers", type=int, default=1, metavar="K", help="how many to start here (default: 1)")
    add(
        "--patience",
        type=float,
        default=600.0,
        metavar="SECONDS",
        help="how long to wait for a master that has gone away (default: 600)",
    )
    add(
        "--grace",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="how long the workers may take to leave after SIGTERM (default: 30)",
    )
    parser.usage = "bcgc join HOST:PORT --key FILE [flags] [SCRIPT [its arguments]]"
    ours, script = _split(argv)
    args = parser.parse_args(ours)
    if not 1 <= args.workers <= _MOST_WORKERS:
        raise InputError(f"--workers must be from 1 to {_MOST_WORKERS}, not {args.workers}.")
    if not (args.patience > 0 and args.grace > 0):
        raise InputError("--patience and --grace must be above 0.")
    if script and not Path(script[0]).is_file():
        raise InputError(f"There is no script {script[0]}. Check the path.")
    args.address = Address.parse(args.address)
    args.key = args.key.expanduser().absolute()
    read_key(args.key)
    program = ["-m", "bcgc_mpi.run", *script] if script else ["-m", "bcgc_mpi.train"]
    return Guests(args, program).run()


def _split(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return our arguments, and the script with its own.

    It is the second word that is no flag's.
    """
    is_value = False
    words = 0
    for place, word in enumerate(argv):
        words += not (is_value or word.startswith("-"))
        if words == 2:
            return list(argv[:place]), list(argv[place:])
        is_value = not is_value and word.startswith("--") and "=" not in word
    return list(argv), []


@dataclass
class _Guest:
    process: subprocess.Popen[bytes]
    pipe: int
    #: The latest thing that it has said.
    word: str = ""


class Guests:
    """Keeps so many guests running on this machine, until the job or a signal ends them."""

    def __init__(self, args: argparse.Namespace, program: list[str]) -> None:
        self._args = args
        self._program = program
        self._guests: dict[int, _Guest] = {}
        self._stop_by = math.inf
        #: When to stop waiting for a master that has gone away.
        self._give_up_at = math.inf

    def run(self) -> int:
        """Return the exit status."""
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGTERM:  # nohup
                signal.signal(number, self._give_notice)
        log.info("Waiting for the job at %s.", self._args.address)
        try:
            for place in range(self._args.workers):
                self._start(place)
            while self._guests and time.monotonic() < self._stop_by:
                select.select([guest.pipe for guest in self._guests.values()], (), (), _POLL)
                for place, guest in list(self._guests.items()):
                    if (status := self._attend(place, guest)) is not None:
                        return status
                if time.monotonic() > self._give_up_at:
                    raise TrainingError(
                        f"The job at {self._args.address} has not come back in "
                        f"{self._args.patience:g} s. To wait longer, raise --patience."
                    )
            return 0
        finally:
            for guest in self._guests.values():
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(guest.process.pid, signal.SIGKILL)
                guest.process.wait()

    def _start(self, place: int) -> None:
        reading_end, writing_end = os.pipe()
        os.set_blocking(reading_end, False)
        variables = {
            JOIN: str(self._args.address),
            KEY_FILE: str(self._args.key),
            PIPE: str(writing_end),
            GUEST_PLACE: str(place),
            GUESTS_HERE: str(self._args.workers),
        }
        # A session of its own, so that Ctrl-C reaches it only as a notice, and its loaders not at
        # all.
        process = subprocess.Popen(
            [sys.executable, *self._program],
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ, **variables},
            pass_fds=[writing_end],
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=functools.partial(die_with, os.getpid()),
        )
        os.close(writing_end)
        self._guests[place] = _Guest(process, reading_end)

    def _attend(self, place: int, guest: _Guest) -> int | None:
        """Hear what one guest has to say, and see if it has ended. Return a status to end with."""
        status = guest.process.poll()
        with contextlib.suppress(BlockingIOError):
            for word in os.read(guest.pipe, 4096).decode().splitlines():
                guest.word = word
                if word == Word.JOINED:
                    self._give_up_at = math.inf
                    log.info("Worker %d of %d has joined.", place + 1, self._args.workers)
        if status is None:
            return None
        os.close(self._guests.pop(place).pipe)
        if guest.word in (Word.FINISHED, Word.FAILED):
            return self._job_has_ended(guest.word)
        if guest.word == Word.LEFT or status == -signal.SIGTERM or self._stop_by < math.inf:
            return None
        if guest.word == Word.CUT_OFF:
            log.warning("Worker %d has lost the job, and waits for it to come back.", place + 1)
            self._give_up_at = min(self._give_up_at, time.monotonic() + self._args.patience)
        elif status < 0 and guest.word == Word.JOINED:
            log.warning("Worker %d has died of %s, and starts again.", place + 1, _name_of(status))
        elif status < 0:
            raise TrainingError(f"Worker {place + 1} has died of {_name_of(status)} as it started.")
        else:  # The script has ended before it joined, or has failed and said why.
            return status or None
        self._start(place)
        return None

    def _job_has_ended(self, word: str) -> int:
        """The others may still be running the script's last lines."""
        deadline = time.monotonic() + self._args.grace
        for guest in self._guests.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                guest.process.wait(max(deadline - time.monotonic(), 0) if guest.word else 0)
        if word == Word.FAILED:
            raise TrainingError("The job has failed. Its own output says why.")
        log.info("The job has ended.")
        return 0

    def _give_notice(self, *_: object) -> None:
        self._stop_by = min(self._stop_by, time.monotonic() + self._args.grace)
        for guest in self._guests.values():
            guest.process.terminate()


def _name_of(status: int) -> str:
    return signal.Signals(-status).name
