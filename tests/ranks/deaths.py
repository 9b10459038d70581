"""Each worker in turn dies while the master is writing to it. Without torch, many start quickly."""

import os
import signal
import time

from bcgc_mpi.runtime.job import start
from bcgc_mpi.runtime.wire import MASTER, Kind, aligned

wire = start().wire
world, state = wire.world, aligned(24 << 20)

if world.rank == MASTER:
    for rank in range(1, world.size):
        wire.tell(rank, Kind.ORDER, payloads=[state])
        while rank not in world.dead:
            list(wire.notes())
            wire.nap(0.001)
    print(f"{len(world.dead)} deaths were noticed", flush=True)
else:
    while not list(wire.notes()):
        wire.nap(0.02)
    wire.receive(state, MASTER)
    time.sleep(0.001)
    wire.progress()
    time.sleep(0.03)  # The master fills the socket.
    os.kill(os.getpid(), signal.SIGKILL)
