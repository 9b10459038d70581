"""Real work beside real busy processes, with no sleeping. It needs two cores.

    bcgc run -n 3 benchmarks/noisy_neighbours.py

Each of two workers keeps to one core. Three busy processes share a core, and move to the other
every 1.5 s. A worker then has a quarter of its core or all of it, so perfect sharing would be 2.5
times as fast as waiting.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from common import new_folder, parser, ratio, report
from peer import (
    FASHION_MNIST,
    Workload,
    cross_entropy,
    fashion_mnist,
    gloo_group,
    shared,
    train_bcgc,
    train_ddp,
    weight_gap,
    world,
)

from bcgc_mpi.training.models import cnn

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
    flags = parser(__doc__, "noisy-neighbours")
    flags.add_argument("--data", type=Path, default=FASHION_MNIST)
    flags.add_argument("--per-worker", type=int, default=256, help="images per worker and step")
    flags.add_argument("--steps", type=int, default=55)
    flags.add_argument("--repeats", type=int, default=3, help="take turns this many times")
    args = flags.parse_args()
    rank, cores = world().rank, sorted(os.sched_getaffinity(0))[:2]
    if (world().size, len(cores)) != (3, 2):
        raise SystemExit("error: this benchmark needs -n 3, and two cores.")
    os.sched_setaffinity(0, [cores[rank - 1]] if rank else cores)
    data = shared(None if rank else fashion_mnist(args.data))
    work = Workload(lambda: cnn((1, 28, 28), 10), cross_entropy, data, 2 * args.per_worker, lr=0.01)
    with gloo_group(), neighbours(cores, 0 if rank else 3):
        torch.set_num_threads(1)
        pairs = [
            (train_ddp(work, args.steps), train_bcgc(work, args.steps)) for _ in range(args.repeats)
        ]
    if not rank:
        ddp, own = ([s for pair in pairs for s in pair[side].seconds[WARM_UP:]] for side in (0, 1))
        row = {"DDP, s": float(np.mean(ddp)), "ours, s": float(np.mean(own))}
        row |= {"speed-up": ratio(ddp, own), "gap in the weights": weight_gap(*pairs[0][::-1])}
        report(new_folder(args), [row])


if __name__ == "__main__":
    main()
