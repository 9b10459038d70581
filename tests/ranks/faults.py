import contextlib
import os
import signal
import time
from pathlib import Path
from unittest import mock

import numpy as np

from bcgc_mpi.balanced.links import Links
from bcgc_mpi.cluster.channel import BARE_TAG, MOST_SMALL, Channel
from bcgc_mpi.cluster.process import run_program
from bcgc_mpi.cluster.protocol import PartialSum, Weights
from bcgc_mpi.planning import Block
from tests.ranks.common import (
    RANK,
    SIZE,
    coded,
    connect_cut,
    cross_entropy,
    error,
    main,
    mlp,
    pid_of,
    table,
)

DATA, CHUNKS = table(60), {Weights: "weights", PartialSum: "sum"}
LARGE = 200_000  # 8 MB of parameters
STREAMED = 30_000  # Over twenty chunks


def _strike(where):
    """Signal this rank, if the master has asked for that at this point."""
    order = Path(f"strike-{RANK}-{where}")
    if RANK and order.exists():
        number = int(order.read_text())
        order.unlink()
        os.kill(os.getpid(), number)


def _arm(rank, where, number):
    Path("order").write_text(str(int(number)))
    Path("order").rename(f"strike-{rank}-{where}")


def _loss(model, batch):
    _strike("computing")
    return cross_entropy(model, batch)


@contextlib.contextmanager
def _session(hidden=9, balanced=False, **options):
    begin, tell = Channel._start, Channel.send

    def halfway(self, call, buffer, rank, tag):
        transfer = begin(self, call, buffer, rank, tag)
        if RANK and len(buffer) > MOST_SMALL:
            time.sleep(0.0005)
            self.progress()
            _strike("sending" if tag == BARE_TAG else "receiving")
        return transfer

    def second_chunk(self, rank, message):
        transfers = tell(self, rank, message)
        if type(message) in CHUNKS and message.index == 2:
            _strike(CHUNKS[type(message)])
        return transfers

    model, found = mlp(hidden), {"errors": [], "workers": []}
    options = (options if balanced else coded(inject="off", worker_timeout=1.0)) | options
    with (
        mock.patch.object(Channel, "_start", halfway),
        mock.patch.object(Channel, "send", second_chunk),
        # With no link measured as slow, the chain is in the order of the ranks.
        mock.patch.object(Links, "_measure"),
        connect_cut(model, _loss, None if RANK else DATA, **options) as master,
    ):

        def steps(until_workers=None):
            deadline, count = time.monotonic() + 40, 0
            while time.monotonic() < deadline and count < 2:
                found["errors"].append(error(master, model, DATA))
                count += until_workers in (None, master.plan.workers)
            found["workers"].append(master.plan.workers)

        yield master and steps, found


def _send(number, *ranks):
    for rank in ranks:
        os.kill(pid_of(rank), number)


def _own_code(workers, redundancy):
    """A cyclic code: its rows, like the row of ones, are in the null space of `checks`."""
    checks = np.random.default_rng(7).random((redundancy, workers))
    checks -= checks.mean(axis=1, keepdims=True)
    matrix = np.zeros((workers, workers))
    for worker in range(workers):
        held = (worker + np.arange(redundancy + 1)) % workers
        matrix[worker, held] = np.linalg.svd(checks[:, held])[2][-1] if redundancy else 1
    return matrix


def own_code_with_two_frozen():
    def choose(workers, parameters, stragglers):
        return [Block(min(2, workers - 1), parameters)]

    how = {"scheme": choose, "code": _own_code, "verify": True, "worker_timeout": 30.0}
    with _session(out="own-code", **how) as (steps, found):
        if steps:
            steps()
            _send(signal.SIGSTOP, 1, 3)
            steps()
            _send(signal.SIGCONT, 1, 3)
    return found


def one_then_all_but_one():
    with _session(out="frozen") as (steps, found):
        if steps:
            steps()
            _send(signal.SIGSTOP, 2)
            steps(SIZE - 2)
            _send(signal.SIGCONT, 2)
            steps(SIZE - 1)
            _send(signal.SIGSTOP, *range(1, SIZE - 1))
            steps(1)
            _send(signal.SIGCONT, 1)  # The last one freezes just as another is back.
            _send(signal.SIGSTOP, SIZE - 1)
            steps(1)
            _send(signal.SIGCONT, *range(2, SIZE))
            steps(SIZE - 1)
    return found


def frozen_halfway():
    with _session(LARGE, split="samples", code="repetition", max_blocks=2) as (steps, found):
        if steps:
            steps()
            for rank, where in enumerate(("computing", "sending", "receiving"), 1):
                _arm(rank, where, signal.SIGSTOP)
                steps(SIZE - 2)
                _send(signal.SIGCONT, rank)
                steps(SIZE - 1)
    return found


def _strike_down(steps, rank, where, number):
    """Step on until the rank has struck itself. The scheduler may not use it in every step."""
    _arm(rank, where, number)
    for _ in range(30):
        steps()
        if not Path(f"strike-{rank}-{where}").exists():
            return steps()
    raise AssertionError(f"Rank {rank} was never {where}.")


def frozen_while_balanced():
    """If any step waited for a frozen worker, the time-out would outlast the test."""
    results = []
    for hidden, route, places in (
        (9, "direct", ["computing"]),
        (STREAMED, "direct", ["computing", "sum"]),
        (STREAMED, "relay", ["computing", "weights", "sum"]),
    ):
        with _session(hidden, True, route=route, worker_timeout=3600) as (steps, found):
            for number, where in enumerate(places if steps else ()):
                steps()
                _strike_down(steps, rank := 1 + number % 2, where, signal.SIGSTOP)
                _send(signal.SIGCONT, rank)
                steps()
        results.append(found)
    return results


def killed_relays():
    with _session(STREAMED, True, route="relay", worker_timeout=3600) as (steps, found):
        for rank, where in enumerate(("weights", "sum") if steps else (), 1):
            steps()
            _strike_down(steps, rank, where, signal.SIGKILL)
            steps(SIZE - 1 - rank)
    return found


def killed():
    """After `killed_relays`."""
    with _session(LARGE, split="samples", max_blocks=2, worker_timeout=3600) as (steps, found):
        if steps:
            steps()
            for rank, where in enumerate(("computing", "sending", "receiving"), 3):
                _arm(rank, where, signal.SIGKILL)
                steps(SIZE - 1 - rank)
    return found


def ends_frozen():
    with _session(out="last") as (steps, found):
        if steps:
            steps()
            _send(signal.SIGSTOP, SIZE - 1)
    return found


def _main(_):
    main(
        own_code_with_two_frozen,
        one_then_all_but_one,
        frozen_halfway,
        frozen_while_balanced,
        killed_relays,
        killed,
        ends_frozen,
    )


if __name__ == "__main__":
    run_program(_main, ())  # The job ends with a frozen rank, so it must know the status.
