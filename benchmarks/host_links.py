"""What each host's link carries when it has several workers. See namespaces.py.

    .venv-openmpi/bin/python benchmarks/namespaces.py -n 9 --per-host 4 benchmarks/host_links.py

The model and the passes are those of relay.py, on even workers.
"""

from __future__ import annotations

import socket
from pathlib import Path

import numpy as np
from harness.peer import Workload, begin, meet, train_bcgc, world
from harness.results import parser, report
from harness.weather import SleepingLayersLoss, Weather, tick
from relay import OVERHEAD, PARAMETERS, SECONDS, SHARE, build, random_data

WARM_UP = 4


def counters() -> np.ndarray:
    """The bytes in and out on this namespace's interface, with all headers."""
    (line,) = (line for line in Path("/proc/net/dev").read_text().splitlines() if "net0:" in line)
    return np.array(line.partition(":")[2].split(), float)[[0, 8]]


def main() -> None:
    flags = parser(__doc__, "host-links")
    flags.add_argument("--steps", type=int, default=32, help="that count")
    args = flags.parse_args()
    folder, workers = begin(args), world().size - 1
    data = random_data()
    weather = Weather.named("even", workers, WARM_UP + args.steps, args.seed, SECONDS)
    moved = []
    # The difference between a longer and a shorter session leaves their start out. What happens
    # only once, such as a repeated probe, can be a whole model, so the steps must be many.
    for steps in (WARM_UP, WARM_UP + args.steps):
        loss = SleepingLayersLoss(weather, world().rank - 1, SHARE, OVERHEAD)
        meet()
        before = counters()
        train_bcgc(Workload(build, loss, data, SHARE * workers, args.seed, 0.005, tick), steps)
        meet()
        moved.append(counters() - before)
    models = (moved[1] - moved[0]) / args.steps / (4 * PARAMETERS)
    hosts = dict(world().allgather((socket.gethostname(), models.tolist())))
    if folder:
        most = np.max(list(hosts.values()), axis=0).tolist()
        row = {"workers": workers, "on each host": workers // (len(hosts) - 1)}
        report(folder, [row | {"most models per step, in": most[0], "out": most[1]}])


if __name__ == "__main__":
    main()
