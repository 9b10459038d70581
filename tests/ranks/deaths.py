"""Each worker in turn dies while the master is writing to it. Without torch, many start quickly."""

import os
import signal
import time

from bcgc_mpi.cluster.process import start
from bcgc_mpi.cluster.protocol import MASTER, Announce
from bcgc_mpi.cluster.transport.buffers import aligned

channel = start().channel
world, state = channel.transport, aligned(24 << 20)

if world.rank == MASTER:
    for rank in range(1, world.size):
        channel.send(rank, Announce(state))
        while rank not in world.dead:
            list(channel.received())
            channel.nap(0.001)
    print(f"{len(world.dead)} deaths were noticed", flush=True)
else:
    while not (list(channel.received()) or channel.arriving):
        channel.nap(0.02)
    time.sleep(0.001)
    channel.progress()
    time.sleep(0.03)  # The master fills the socket.
    os.kill(os.getpid(), signal.SIGKILL)
