"""The life of an MPI job: a start with one clear error, and an end that no rank can hold up."""

from __future__ import annotations

import atexit
import functools
import math
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any, NoReturn

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import log
from bcgc_mpi.runtime.mailbox import Mailbox
from bcgc_mpi.runtime.protocol import MASTER, Announce, Exit, Left, Stop
from bcgc_mpi.runtime.transport.channel import ROLL_CALL_TAG, Channel
from bcgc_mpi.runtime.transport.environment import (
    deliver_output,
    in_slurm_shell,
    launched,
    survives_kills,
    tell_supervisor,
)
from bcgc_mpi.runtime.transport.mpi import World

# How long a rank may fail to answer at the end of the job before the job ends without it.
_GRACE = 5.0
# How long a job that fails at its start waits for workers that are loading their libraries.
_START = 30.0
_POLL = 0.02
# Launchers that `launched` does not know set one of these.
_OTHER_LAUNCHERS = {"PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "MV2_COMM_WORLD_RANK"}
_job: Job | None = None


def start() -> Job:
    """This process's job. The first call starts MPI."""
    global _job
    if _job is None:
        catch_exceptions()
        _job = Job(World())
    if _job.channel.world.size < 2:
        raise InputError(
            "Training needs a master and at least one worker, and this job has one rank. Start "
            "it with `mpirun -n 21 python ...`, `bcgc train -n 21` or `bcgc run -n 21 SCRIPT`."
        )
    return _job


def alone() -> bool:
    """Whether this process is the whole job. Without a launcher, MPI is left alone."""
    if "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1":
        raise InputError("torchrun starts no MPI job. Use `bcgc run --workers N SCRIPT` instead.")
    if launched()[0] or in_slurm_shell() or not os.environ.keys() & _OTHER_LAUNCHERS:
        return launched()[2] == 1
    return False


def catch_exceptions() -> None:
    """Make an uncaught exception on any rank end the whole job."""
    if not isinstance(sys.excepthook, _Hook):
        sys.excepthook = _Hook(sys.excepthook)


class _Hook:
    def __init__(self, previous: Any) -> None:
        self._previous = previous

    def __call__(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        _, rank, size = launched()
        if hasattr(sys, "ps1"):  # An interactive prompt carries on.
            self._previous(kind, error, trace)
            return
        if isinstance(error, InputError):
            if _job is not None or rank == MASTER:
                print(f"error: {error}", file=sys.stderr, flush=True)
            elif size > 1:
                time.sleep(2)  # The first rank to fail ends the rest, so let rank 0 speak.
        else:
            self._previous(kind, error, trace)
        if _job is not None:
            _job.fail(
                2 if isinstance(error, InputError) else 130 if kind is KeyboardInterrupt else 1
            )
        elif size > 1 and not isinstance(error, InputError):
            # The others wait in MPI_Init, and only death by a signal makes a launcher act.
            deliver_output()
            if survives_kills():
                World().abort(1)
            os.kill(os.getpid(), signal.SIGKILL)
        if isinstance(error, InputError):
            raise SystemExit(2)
        if (
            kind is KeyboardInterrupt and _job is not None
        ):  # A launcher takes the signal for a crash.
            raise SystemExit(130)


class Job:
    def __init__(self, world: World) -> None:
        self.channel = Channel(world)
        self.mailbox = Mailbox(self.channel)
        #: How many sessions this rank has entered, and the master's latest round.
        self.sessions, self.rounds = 0, 0
        #: Workers that were silent when the last session ended.
        self.absent: set[int] = set()
        self.is_master = world.rank == MASTER
        #: A worker in a session shows its life by its messages, and not by the roll call.
        self.serving = False
        self._failure = self._late_failure = self._stopped = 0
        self._announcing = False
        self._ending = threading.Event()
        self._watch = threading.Thread(target=self._keep_watch, args=(os.getppid(),), daemon=True)
        if world.size > 1:
            self._watch.start()
        atexit.register(self._end, os.getpid())
        self._exit_status = 0
        if self.is_master:
            tell_supervisor("begun")
            sys.exit = functools.partial(self._note_exit, sys.exit)

    def _note_exit(self, exit: Callable[[Any], NoReturn], status: Any = None) -> NoReturn:
        """There is no other way to learn the status in time for an abort."""
        self._exit_status = status if isinstance(status, int) else int(status is not None)
        exit(status)

    @property
    def status(self) -> int:
        """The master's exit status, as far as it is known."""
        return self._failure or self._exit_status

    def exit_with(self, status: int) -> None:
        """For a failure while Python is exiting already."""
        self._failure = self._late_failure = status

    def fail(self, status: int) -> None:
        if not self.is_master:
            deliver_output()
            self.channel.world.abort(status)
        self._failure = status

    def stop_session(self) -> None:
        """On the master: let the workers go, unless that has been done."""
        if self._stopped < self.sessions:
            self._stopped = self.sessions
            for rank in range(1, self.channel.world.size):
                self.mailbox.send(rank, Stop(job=False))

    def announce(self, value: Any) -> None:
        """On the master: tell the workers something, outside any session."""
        payload, self._announcing = pickle.dumps(value), True
        for rank in range(1, self.channel.world.size):
            self.mailbox.send(rank, Announce(payload))
        deadline = time.monotonic() + _GRACE
        while self.channel.pending and time.monotonic() < deadline:
            self.mailbox.deferred = self.listen()

    def announcement(self) -> Any:
        """On a worker: what the master announces. If the master ends first, so does this rank."""
        while True:
            for _, message in self.mailbox.received():
                if isinstance(message, Announce):
                    return pickle.loads(message.pickled)
                if isinstance(message, Stop) and message.job:
                    raise SystemExit(0)
            self.check_master()
            self.channel.nap(_POLL)

    def listen(self) -> list[tuple[int, Any]]:
        """Outside a session: the messages that have come, and then a nap."""
        heard = list(self.mailbox.received())
        self.check_master()
        self.channel.nap(_POLL)
        return heard

    def check_master(self) -> None:
        if MASTER in self.channel.world.dead:
            os._exit(1)

    def _keep_watch(self, parent: int) -> None:
        """Answer the master's roll call, and do not outlive the launcher."""
        world = self.channel.world
        answers = []
        while not self._ending.wait(0.25):
            if os.getppid() != parent:
                os._exit(1)
            free = world.threads_allowed and not (self.is_master or self.serving)
            if free and world.knocked(ROLL_CALL_TAG):
                answers.append(world.send(b"", MASTER, ROLL_CALL_TAG))

    def _end(self, process: int) -> None:
        """MPI_Finalize waits for every rank, so it is called only once all have shown up."""
        world = self.channel.world
        if os.getpid() == process and self.is_master:
            tell_supervisor(self.status)
        if os.getpid() != process or world.finalized:
            return
        whole = self._dismiss() if self.is_master else self._await_dismissal()
        if whole:
            self._ending.set()
            if self._watch.is_alive():
                self._watch.join()
            world.finalize()
            if self._late_failure:
                deliver_output()
                os._exit(self._late_failure)
        elif survives_kills() and world.self_finalizing:  # Its MPI_Finalize would hang.
            deliver_output()
            os._exit(self.status)

    def _await_dismissal(self) -> bool:
        # A chunk for another worker must leave before either of them finalises.
        deadline, said = time.monotonic() + 1, False
        while True:
            if not said and (not self.channel.pending or time.monotonic() > deadline):
                said = bool(self.mailbox.send(MASTER, Left(self.sessions, job=True)))
            for _, message in self.listen():
                if isinstance(message, Exit):
                    return message.finalize

    def _dismiss(self) -> bool:
        world = self.channel.world
        workers = set(range(1, world.size))
        for rank in workers:
            self.mailbox.send(rank, Stop(job=True))
        missing = self._roll_call(workers)
        if missing and not self._failure:
            names = ", ".join(map(str, sorted(missing)))
            log.warning("The job ends without rank %s, which does not answer.", names)
        if missing and not survives_kills():
            world.abort_at_exit(self.status)
            return False
        if missing:
            world.kill(missing)
        whole = not missing and not world.dead
        sent = [self.mailbox.send(rank, Exit(whole))[0] for rank in workers - missing]
        deadline = time.monotonic() + _GRACE
        while not all(transfer.done for transfer in sent) and time.monotonic() < deadline:
            self.listen()
        return whole

    def _roll_call(self, workers: set[int]) -> set[int]:
        """Wait for each worker to end, for as long as it answers. Return those that do not."""
        world = self.channel.world
        heard = dict.fromkeys(workers, time.monotonic())
        asked: set[int] = set()
        # After a failure, a worker in the user's code may never come. One that is starting will.
        starting = self._announcing and not self.rounds
        grace = 2.0 if self._failure and not starting else _GRACE
        patient_until = time.monotonic() + _START * starting if self._failure else math.inf
        while True:
            for source, message in self.listen():
                if isinstance(message, Left) and message.job:
                    heard.pop(source, None)
            now = time.monotonic()
            while (rank := world.take(bytearray(), ROLL_CALL_TAG)) is not None:
                asked.discard(rank)
                if rank in heard and now < patient_until:
                    heard[rank] = now
            waiting = set(heard) - world.dead
            if all(now - heard[rank] > grace for rank in waiting):
                return waiting
            for rank in waiting - asked:
                if now - heard[rank] > 1:
                    asked.add(rank)
                    self.channel.send(b"", rank, ROLL_CALL_TAG)
