"""Members for tests that need no cluster."""

from bcgc_mpi.cluster.host.system import SystemClock
from bcgc_mpi.cluster.master import events
from bcgc_mpi.cluster.master.members import Members
from bcgc_mpi.cluster.payloads import Greeting
from bcgc_mpi.state.mirror import Holding


def members_on(machines):
    """By rank, from 1: a member on each of these machines."""
    members = Members((), None, SystemClock())
    for rank, machine in enumerate(machines, 1):
        members.handle(events.Joined(rank, Greeting(machine), Holding(), shares=False))
    return members.everyone
