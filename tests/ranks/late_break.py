"""Each worker dies with sends to it under way, and a child keeps its connection open a while."""

import os
import signal
import subprocess
import time

import psutil

from bcgc_mpi.cluster.process import start
from bcgc_mpi.cluster.protocol import MASTER, Announce
from bcgc_mpi.cluster.transport.buffers import aligned

channel = start().channel
world, state = channel.transport, aligned(24 << 20)


def listen():
    frames = list(channel.received())
    channel.nap(0.001)
    return frames or channel.arriving


if world.rank == MASTER:
    for rank in range(1, world.size):
        channel.send(rank, Announce(state))
        time.sleep(0.05)
        for _ in range(300):
            channel.send(rank, Announce(state[:300_000]))
            channel.progress()
        while rank not in world.dead:
            listen()
    end = time.monotonic() + 1
    while time.monotonic() < end:
        listen()
    print(f"{len(world.dead)} deaths were noticed", flush=True)
else:
    while not listen():
        time.sleep(0.02)
    time.sleep(0.001)
    channel.progress()
    time.sleep(0.3)  # The master fills the socket.
    own = psutil.Process()
    launchers = {one.laddr.port for one in own.parent().net_connections("tcp")}
    connected = (one for one in own.net_connections("tcp") if one.raddr)
    kept = [one.fd for one in connected if one.raddr.port not in launchers]
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    subprocess.Popen(["sleep", "0.3"], pass_fds=kept, start_new_session=True, **quiet)
    os.kill(os.getpid(), signal.SIGKILL)
