"""Real work beside real busy processes, with no sleeping. It needs two cores.

    bcgc run -n 3 benchmarks/noisy_neighbours.py

Each of two workers keeps to one core. Three busy processes share a core, and move to the other
every 1.5 s. A worker then has a quarter of its core or all of it, so perfect sharing would be 2.5
times as fast as waiting. With -n 5, two workers keep to each core, and the limit is 1.75.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from harness.catalogue import FASHION_MNIST
from harness.peer import (
    Workload,
    begin,
    beside_ddp,
    cross_entropy,
    fashion_mnist,
    gloo_group,
    shared,
    train_bcgc,
    train_ddp,
    weight_gap,
    world,
)
from harness.results import parser, report
from harness.turns import take_turns

from bcgc_mpi.cli.training.models import cnn

WARM_UP = 5
BUSY = """
import os, sys, time
cores, parent = list(map(int, sys.argv[1:])), os.getppid()
while os.getppid() == parent:
    turn = time.monotonic() // 1.5
    os.sched_setaffinity(0, [cores[int(turn) % 2]])
    while time.monotonic() // 1.5 == turn:
        pass
"""


@contextlib.contextmanager
def neighbours(cores: list[int], count: int) -> Iterator[None]:
    command = [sys.executable, "-c", BUSY, *map(str, cores)]
    # Sessions of their own, as the ranks have: Linux may share a core out by session first.
    busy = [subprocess.Popen(command, start_new_session=True) for _ in range(count)]
    try:
        yield
    finally:
        for process in busy:
            process.kill()
            process.wait()


def main() -> None:
    flags = parser(__doc__, "noisy-neighbours", repeats=3)
    flags.add_argument("--data", type=Path, default=FASHION_MNIST)
    flags.add_argument("--per-worker", type=int, default=256, help="images per worker and step")
    flags.add_argument("--steps", type=int, default=55)
    flags.add_argument("--free", action="store_true", help="let the workers use either core")
    args = flags.parse_args()
    rank, cores = world().rank, sorted(os.sched_getaffinity(0))[:2]
    workers = world().size - 1
    if len(cores) != 2:
        raise SystemExit("error: this benchmark needs two cores.")
    os.sched_setaffinity(0, [cores[(rank - 1) % 2]] if rank and not args.free else cores)
    folder = begin(args)
    data = shared(None if rank else fashion_mnist(args.data))
    batch = workers * args.per_worker
    work = Workload(lambda: cnn((1, 28, 28), 10), cross_entropy, data, batch, lr=0.01)
    with gloo_group(), neighbours(cores, 0 if rank else 3):
        torch.set_num_threads(1)
        rivals = {
            "DDP": lambda _: train_ddp(work, args.steps),
            "ours": lambda _: train_bcgc(work, args.steps),
        }
        theirs, ours = take_turns(rivals, args.repeats).values()
    if folder:
        gap = weight_gap(ours[0], theirs[0])
        report(folder, [beside_ddp(theirs, ours, WARM_UP) | {"gap in the weights": gap}])


if __name__ == "__main__":
    main()
