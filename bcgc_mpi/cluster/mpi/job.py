"""A job of real processes, and its end, which no rank can delay."""

from __future__ import annotations

import atexit
import math
import os
import threading
import time
from typing import TYPE_CHECKING

from bcgc_mpi.cluster.channel import ROLL_CALL_TAG
from bcgc_mpi.cluster.host.environment import deliver_output, survives_kills
from bcgc_mpi.cluster.host.system import SystemClock, SystemHost
from bcgc_mpi.cluster.job import GRACE, Job
from bcgc_mpi.cluster.mpi import supervisor
from bcgc_mpi.cluster.mpi.transport import MpiTransport
from bcgc_mpi.cluster.protocol import MASTER, Exit, Left, Stop
from bcgc_mpi.notices import log

if TYPE_CHECKING:
    from bcgc_mpi.cluster.guests.door import Door

# How long a job that fails at its start waits for workers that are loading their libraries.
_START = 30.0


class MpiJob(Job):
    """It ends in order when Python exits, also if a rank is frozen, with rank 0's exit status."""

    def __init__(self, mpi: MpiTransport, door: Door | None = None) -> None:
        """Rank 0 of a job that takes guests has a `door`, through which it reaches everyone."""
        super().__init__(door or mpi, SystemClock(), SystemHost())
        self._mpi = mpi
        self._door = door
        #: This rank's exit status, once its program has ended. Python does not tell that of a
        #: SystemExit to exit handlers, so for a script under a bare mpirun it stays None.
        self.status: int | None = None
        self._late_failure = 0
        self._process = os.getpid()
        self._ending = threading.Event()
        self._watch = threading.Thread(target=self._keep_watch, args=(os.getppid(),), daemon=True)

    def last_until_exit(self) -> None:
        """Keep watch from now on, and end when Python does."""
        if self._mpi.size > 1 or self._door:
            self._watch.start()
        atexit.register(self.end)

    def exit_with(self, status: int) -> None:
        """Fail the job although Python is exiting already."""
        self.status = status
        self._late_failure = status

    def fail(self, status: int) -> None:
        """On a worker, abort the job at once. The master first ends its script in order."""
        if not self.is_master:
            deliver_output()
            self._mpi.abort(status)
        self.status = status

    def meet(self) -> None:
        """Wait for all ranks that were launched. That is only for start-up."""
        self._mpi.meet()

    def check_master(self) -> None:
        if MASTER in self._mpi.dead:
            os._exit(1)

    def _keep_watch(self, parent: int) -> None:
        """Answer the master's roll call, and do not outlive the launcher."""
        answers = []
        while not self._ending.wait(0.25):
            if os.getppid() != parent:
                os._exit(1)
            free = self._mpi.threads_allowed and not (self.is_master or self.serving)
            if free and self._mpi.knocked(ROLL_CALL_TAG):
                answers.append(self._mpi.send(b"", MASTER, ROLL_CALL_TAG))

    def end(self) -> None:
        """MPI_Finalize waits for every rank, so it is called only once all have shown up."""
        if os.getpid() != self._process:
            return
        if self.status is not None:
            # Now, since the launcher's own word may never come if a silent host holds up MPI.
            supervisor.tell(self.status)
        if self._mpi.finalized:
            return
        all_there = self._dismiss() if self.is_master else self._await_dismissal()
        if self._door:
            self._door.close(None if supervisor.may_start_again(self.status) else self.status or 0)
        if all_there:
            self._ending.set()
            if self._watch.is_alive():
                self._watch.join()
            self._mpi.finalize()
            if self._late_failure:
                deliver_output()
                os._exit(self._late_failure)
        elif survives_kills() and self._mpi.self_finalizing:  # Its MPI_Finalize would hang.
            deliver_output()
            os._exit(self._status_for_abort())

    def _status_for_abort(self) -> int:
        """Return the status for a job that must be aborted before Python has finished."""
        if self.status is not None or not self.is_master:
            return self.status or 0
        log.warning(
            "The job is aborted, and a bare launcher then does not learn the script's exit status, "
            "so it ends with 1. Start it with `bcgc run`, or as `python -m bcgc_mpi.run SCRIPT`."
        )
        return 1

    def _await_dismissal(self) -> bool:
        # A chunk for another worker must leave before either of them finalises.
        deadline = time.monotonic() + 1
        said = False
        while True:
            if not said and (not self.channel.pending or time.monotonic() > deadline):
                said = bool(self.channel.send(MASTER, Left(self.sessions, job=True)))
            for _, message in self.listen():
                if isinstance(message, Exit):
                    return message.finalize

    def _dismiss(self) -> bool:
        workers = set(range(1, self._mpi.size))
        for rank in workers:
            self.channel.send(rank, Stop(job=True))
        missing = self._roll_call(workers)
        if missing and not self.status:
            names = ", ".join(map(str, sorted(missing)))
            log.warning("The job ends without rank %s, which does not answer.", names)
        if missing and not survives_kills():
            self._mpi.abort_at_exit(self._status_for_abort())
            return False
        if missing:
            self._mpi.kill(missing)
        all_there = not missing and not self._mpi.dead
        sent = [self.channel.send(rank, Exit(all_there))[0] for rank in workers - missing]
        deadline = time.monotonic() + GRACE
        while not all(transfer.done for transfer in sent) and time.monotonic() < deadline:
            self.listen()
        return all_there

    def _roll_call(self, workers: set[int]) -> set[int]:
        """Wait for each worker to end, for as long as it answers. Return those that do not."""
        heard = dict.fromkeys(workers, time.monotonic())
        asked: set[int] = set()
        # After a failure, a worker in the user's code may never come. One that is starting will.
        starting = self._announcing and not self.rounds
        grace = 2.0 if self.status and not starting else GRACE
        patient_until = time.monotonic() + _START * starting if self.status else math.inf
        while True:
            for source, message in self.listen():
                if isinstance(message, Left) and message.job:
                    heard.pop(source, None)
            now = time.monotonic()
            while (rank := self._mpi.take(bytearray(), ROLL_CALL_TAG)) is not None:
                asked.discard(rank)
                if rank in heard and now < patient_until:
                    heard[rank] = now
            waiting = set(heard) - self._mpi.dead
            if all(now - heard[rank] > grace for rank in waiting):
                return waiting
            for rank in waiting - asked:
                if now - heard[rank] > 1:
                    asked.add(rank)
                    self.channel.send_bytes(b"", rank, ROLL_CALL_TAG)
