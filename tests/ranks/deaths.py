"""Each worker in turn dies while the master is writing to it. Without torch, many start quickly."""

import os
import signal
import time

from bcgc_mpi.runtime.transport.buffers import aligned
from bcgc_mpi.runtime.transport.job import start
from bcgc_mpi.runtime.transport.notes import MASTER, Kind

channel = start().channel
world, state = channel.world, aligned(24 << 20)

if world.rank == MASTER:
    for rank in range(1, world.size):
        channel.tell(rank, Kind.STEP, payloads=[state])
        while rank not in world.dead:
            list(channel.notes())
            channel.nap(0.001)
    print(f"{len(world.dead)} deaths were noticed", flush=True)
else:
    while not list(channel.notes()):
        channel.nap(0.02)
    channel.receive(state, MASTER)
    time.sleep(0.001)
    channel.progress()
    time.sleep(0.03)  # The master fills the socket.
    os.kill(os.getpid(), signal.SIGKILL)
