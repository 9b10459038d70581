"""A virtual clock for several threads, of which only one runs at a time."""

import math
import random
import threading

import numpy as np
import torch


class Hang(BaseException):
    """The virtual time has passed its limit."""


class Ended(BaseException):
    """This rank has been killed, or the run is over."""


class Turns:
    """A rank runs until it sleeps. Then the one that is due first runs, and the time jumps there.

    Nothing else decides the order, so a run repeats exactly.
    """

    def __init__(self, ranks, limit):
        self.now = 0.0
        self.running = 0
        self.limit = limit
        self.due = [0.0] * ranks
        #: For each rank: the spans in which it is frozen, and when it is killed.
        self.frozen = [[] for _ in range(ranks)]
        self.killed_at = [math.inf] * ranks
        self._batons = [threading.Lock() for _ in range(ranks)]
        for baton in self._batons:
            baton.acquire()
        self._left = set()

    def first_turn(self, rank):
        self._batons[rank].acquire()

    def sleep_until(self, until):
        rank = self.running
        if self.now < self.killed_at[rank]:
            self.due[rank] = max(until, self.now + 1e-6)
            if self._choose() != rank:
                # The ranks share the generators, and each must find them as it left them.
                state = torch.get_rng_state(), np.random.get_state(), random.getstate()
                self._batons[self.running].release()
                self._batons[rank].acquire()
                torch.set_rng_state(state[0])
                np.random.set_state(state[1])
                random.setstate(state[2])
        if self.now >= self.killed_at[rank]:
            raise Ended
        if rank == 0 and self.now > self.limit:
            self.limit = math.inf
            raise Hang(f"Nothing has ended the run after {self.now:.0f} virtual seconds.")

    def leave(self):
        self._left.add(self.running)
        if len(self._left) < len(self.due):
            self._batons[self._choose()].release()

    def _choose(self):
        waiting = (rank for rank in range(len(self.due)) if rank not in self._left)
        when, self.running = min((self._wakes(rank), rank) for rank in waiting)
        self.now = max(when, self.now)
        return self.running

    def _wakes(self, rank):
        when = max(self.due[rank], self.now)
        for start, end in sorted(self.frozen[rank]):
            if start <= when < end:
                when = end
        return min(when, self.killed_at[rank])
