"""Keeps a job on one host off the network. Its ranks unpickle what they send each other."""

from __future__ import annotations

import os

from bcgc_mpi.cluster.host.environment import on_one_host

_VARIABLES = {
    # UCX and libfabric, which MPICH uses and Open MPI may, listen on each interface that they use.
    "UCX_NET_DEVICES": "lo",
    "FI_TCP_IFACE": "lo",
    "FI_SOCKETS_IFACE": "lo",
    # Open MPI's own TCP transport listens on every address, whichever interface it is given.
    "OMPI_MCA_btl": "^tcp",
}


def keep_to_loopback() -> None:
    """Call this before MPI starts. A variable that the user has set stays as it is."""
    if on_one_host():
        for name, value in _VARIABLES.items():
            os.environ.setdefault(name, value)
