"""A cluster in one process: the real master and workers, on simulated links and a virtual clock.

    cluster = Cluster(workers=4)
    cluster.freeze(2, start=1.0, seconds=30)
    cluster.run(build, script, cut="always", route="relay")

Every rank calls `build()` for its model, loss and data. Rank 0 then runs `script(master, model)`.
Computing takes no virtual time, so a loss calls `cluster.compute(seconds)` to take some.
The members' invariants are checked after every event.
"""

import contextlib
import math
import threading
from unittest import mock

import torch

from bcgc_mpi import InputError
from bcgc_mpi.backend.devices import threads_restored
from bcgc_mpi.cluster.job import Job
from bcgc_mpi.cluster.master.invariants import broken_invariants
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.library.leading import lead
from bcgc_mpi.library.master import Master
from bcgc_mpi.library.serving import serve
from bcgc_mpi.passes.objective import Objective
from tests.simulated.network import Network, SimulatedClock, SimulatedHost, SimulatedTransport
from tests.simulated.turns import Ended, Turns


class Broken(BaseException):
    """An invariant of the members does not hold."""


class CheckedMembers(Members):
    """After each event the invariants hold, and between two events no member changes."""

    _left_as = ()

    def handle(self, event):
        if self._snapshot() != self._left_as:
            raise Broken(f"A member has changed with no event, before {type(event).__name__}.")
        super().handle(event)
        if broken := broken_invariants(self):
            raise Broken(f"After {type(event).__name__}: {broken}")
        self._left_as = self._snapshot()

    def _snapshot(self):
        return tuple(tuple(vars(member).values()) for member in self.everyone.values())


class Cluster:
    def __init__(self, workers, rate=1e9, latency=1e-4, woken=True, limit=600, guests=0):
        """Links carry `rate` bytes a second. If `woken`, a message ends its receiver's nap.

        A run that takes over `limit` virtual seconds raises `Hang`. Up to so many `guests` may
        `join`.
        """
        ranks = range(workers + guests + 1)
        self.turns = Turns(len(ranks), limit)
        self.network = Network(self.turns, rate, latency, woken)
        self._transports = []
        for rank in ranks:
            self._transports.append(
                SimulatedTransport(self.network, rank, self._transports, workers + 1)
            )
        self._clocks = [SimulatedClock(self.turns) for _ in ranks]
        self._hosts = [SimulatedHost(rank) for rank in ranks]
        self._jobs = {}
        self._outside = list(ranks[workers + 1 :])
        for rank in self._outside:
            self.turns.due[rank] = math.inf
        #: By rank, the error with which each guest was sent away.
        self.refusals = {}

    def join(self, when=None, beside=None):
        """Start a guest, on a host of its own or `beside` another. Return its rank."""
        rank = self._outside.pop(0)
        self.turns.due[rank] = self.now if when is None else when
        self._hosts[rank] = SimulatedHost(beside or rank)
        return rank

    def give_notice(self, rank):
        """Do to a guest what SIGTERM does."""
        if rank in self._jobs:
            self._jobs[rank].leaving = True
        else:
            self.kill(rank)

    @property
    def rank(self):
        """The rank that is running now."""
        return self.turns.running

    @property
    def now(self):
        return self.turns.now

    def freeze(self, rank, start=None, seconds=math.inf):
        start = self.now if start is None else start
        self.turns.frozen[rank].append((start, start + seconds))

    def thaw(self, rank):
        self.turns.frozen[rank].clear()

    def kill(self, rank, when=None):
        self.turns.killed_at[rank] = self.now if when is None else when

    def cut(self, ranks, others, start=None, seconds=math.inf):
        start = self.now if start is None else start
        self.network.cuts.append((set(ranks), set(others), start, start + seconds))

    def compute(self, seconds, holding_the_lock=False):
        """Take so long on a worker. Meanwhile its messages move, unless it holds Python's lock."""
        if not self.rank:
            return
        clock, meanwhile = self._clocks[self.rank], self._hosts[self.rank].meanwhile
        end = self.now + seconds
        while (
            not holding_the_lock
            and meanwhile.delay is not None
            and self.now + meanwhile.delay < end
        ):
            clock.sleep(meanwhile.delay)
            meanwhile.delay = meanwhile.poll()
        clock.sleep(end - self.now)
        clock.busy += seconds

    def run(self, build, script, unwatched=(), **options):
        """One session. `build` may add a dict of this rank's arguments of `connect`.

        No look enters the objects that are `unwatched`, such as a test's own counters.
        """
        self._unwatched = [self, *unwatched]
        failures = []

        def work(rank):
            self.turns.first_turn(rank)
            is_guest = rank >= self._transports[0].size
            try:
                if self.now < self.turns.killed_at[rank]:
                    if is_guest:
                        self._transports[0].guests.append(rank)
                    serve(*self._arguments(rank, build())[:3])
            except Ended:
                pass
            except (SystemExit, InputError) as error:
                if is_guest and isinstance(error, InputError):
                    self.refusals[rank] = str(error)
                elif not is_guest:
                    failures.append(error)
                self.kill(rank)
            except BaseException as error:
                failures.append(error)
                self.kill(rank)
            finally:
                self.turns.leave()

        ranks = range(1, len(self._transports))
        threads = [threading.Thread(target=work, args=(rank,), daemon=True) for rank in ranks]
        with contextlib.ExitStack() as stack:
            stack.enter_context(threads_restored())
            torch.set_num_threads(1)
            for thread in threads:
                thread.start()
            stack.callback(self._end, threads, failures)
            stack.enter_context(mock.patch("bcgc_mpi.library.team.Members", CheckedMembers))
            built = build()
            job, objective, datasets, more = self._arguments(0, built)
            with lead(job, objective, datasets, options | more) as session:
                return script(Master(session), built[0])

    def _arguments(self, rank, built):
        model, loss_fn, data, more = (*built, {})[:4]
        more = dict(more)
        job = self._jobs[rank] = Job(self._transports[rank], self._clocks[rank], self._hosts[rank])
        job.sessions = 1
        collate_fn, sync = more.pop("collate_fn", None), more.pop("sync", ())
        frozen, unwatched = more.pop("frozen", ()), more.pop("unwatched", ())

        def objective():
            own = Objective(model, loss_fn, collate_fn, sync, frozen)
            # A loss refers to the cluster, which all ranks share and which changes in every pass.
            own.own = {
                f"unwatched {n}": one for n, one in enumerate([*self._unwatched, *unwatched])
            }
            return own

        return job, objective, {} if data is None else {"dataset": data}, more

    def _end(self, threads, failures):
        for rank in range(1, len(self._transports)):
            self.kill(rank, min(self.now, self.turns.killed_at[rank]))
        self.turns.leave()
        for thread in threads:
            thread.join()
        if failures:
            raise failures[0]
