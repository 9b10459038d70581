"""Fits MPI to the shared memory and the rights that a host has, before MPI starts.

Docker and Kubernetes give a container 64 MB of /dev/shm, and may forbid `process_vm_readv`, by
which one rank reads another's message in place. MPI notices neither, and dies in mid-job.
"""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from bcgc_mpi.cluster.host.environment import launched
from bcgc_mpi.errors import InputError
from bcgc_mpi.native import may_read_memory

MB = 1 << 20
_RANK_VARIABLE = re.compile(rb"(?:^|\0)(?:PMI_RANK|PMIX_RANK|OMPI_COMM_WORLD_RANK)=")
# The map of the system's own user namespace.
_EVERY_USER = ["0", "0", "4294967295"]
# Open MPI may take this much per rank. MPICH takes half of it, with its UCX.
_AMPLE = 16 * MB
# Each unread message to a rank on the same host takes one of the sender's cells. With MPICH's 64,
# a few frozen ranks would silence it to all the others. Through UCX, no message takes a cell.
_CELLS = "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS"
_MANY_CELLS = 256
_FEW_CELLS = 64
_UNUSED_CELLS = 4
_CELL_BYTES = 8192


@dataclass(frozen=True)
class Allowances:
    """What this host offers the ranks on it for reaching each other."""

    #: The bytes that are free in /dev/shm.
    free: int
    may_read_ranks: bool

    @classmethod
    def here(cls) -> Allowances:
        if not os.path.isdir("/proc/self"):  # Only Linux has these two limits.
            return cls(1 << 60, True)
        usable = os.access("/dev/shm", os.W_OK)
        return cls(
            shutil.disk_usage("/dev/shm").free if usable else 0,
            may_read_memory() and not _in_own_namespace(),
        )


@dataclass(frozen=True)
class Fit:
    """The settings with which MPI works on a `Allowances`."""

    #: Environment variables for MPI, unless the user has set them.
    defaults: dict[str, str]
    #: Those that hold whatever the user has set, since the job would not fit otherwise.
    required: dict[str, str]
    #: How the ranks on the host then reach each other.
    way: str

    def variables(self) -> dict[str, str]:
        return {name: os.environ.get(name, default) for name, default in self.defaults.items()} | (
            self.required
        )


def fit(host: Allowances, open_mpi: bool, ranks: int, whole_job: bool) -> Fit:
    """For so many ranks on the host. Its ranks must all come to the same cells.

    They do, although they look at different moments: before the last one has looked, the others
    take memory only where it is ample, and then leave over half of it.
    """
    ample = host.free >= ranks * _AMPLE
    left_out = ["posix"] * (not ample) + ["cma"] * (not host.may_read_ranks)
    defaults = {"UCX_TLS": "^" + ",".join(left_out)} if left_out else {}
    way = "through /dev/shm"
    if open_mpi:
        if not host.may_read_ranks:  # By the names of releases 5 and 4.
            defaults["OMPI_MCA_smsc"] = "^cma"
            defaults["OMPI_MCA_btl_vader_single_copy_mechanism"] = "none"
        if not ample:
            defaults["OMPI_MCA_btl_sm_backing_directory"] = folder = tempfile.gettempdir()
            defaults["OMPI_MCA_btl_vader_backing_directory"] = folder
            way = f"through files in {folder}"
        return Fit(defaults, {}, way)
    defaults[_CELLS] = str(cells := _MANY_CELLS)
    defaults["MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_CELL_SIZE"] = str(_CELL_BYTES)
    if not host.may_read_ranks:
        defaults["MPIR_CVAR_CH4_CMA_ENABLE"] = "0"
    roomy = host.free >= 2 * _mpich_bytes(ranks, cells)
    if whole_job and not (roomy and host.may_read_ranks):
        # UCX has System V memory, and needs a tenth of the calls for a message that is copied.
        # All ranks of a job must agree on this, so it is no choice for one host of several.
        defaults["MPIR_CVAR_NOLOCAL"] = "1"
        cells = _UNUSED_CELLS
        way = "through UCX"
    elif not roomy:
        cells = _FEW_CELLS
        way = f"{way}, with {_FEW_CELLS} cells each"
    if host.free < (needed := _mpich_bytes(ranks, cells)):
        wanted = -(-ranks * _AMPLE // MB)
        raise InputError(
            f"{ranks} ranks on this host need {needed / MB:.1f} MB of /dev/shm, and "
            f"{host.free / MB:.1f} MB are free. Raise it: `docker run --shm-size={wanted}m`, "
            "`shm_size` in Compose, or in Kubernetes an emptyDir of medium Memory at /dev/shm."
        )
    return Fit(defaults, {} if cells == _MANY_CELLS else {_CELLS: str(cells)}, way)


def _mpich_bytes(ranks: int, cells: int) -> int:
    """As measured with MPICH 5.0, which keeps two pools of cells for each rank."""
    return ranks * (2 * cells * _CELL_BYTES + (48 << 10))


def _in_own_namespace() -> bool:
    """Return whether this rank has a user or PID namespace that its launcher has not.

    Then so has each other rank, as under rootless Apptainer, and none may read another's memory.
    """
    if not launched()[0]:
        return False
    of_rank = _namespaces("self")
    ancestor = os.getppid()
    try:
        while ancestor:  # A parent outside the PID namespace has the number 0.
            folder = Path(f"/proc/{ancestor}")
            if _namespaces(str(ancestor)) != of_rank:
                return True
            if not _RANK_VARIABLE.search((folder / "environ").read_bytes()):
                return False  # This is the launcher.
            ancestor = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    except OSError:  # It is another user's, as Slurm's daemon is, or in an outer user namespace.
        return Path("/proc/self/uid_map").read_text().split() != _EVERY_USER
    return True


def _namespaces(process: str) -> list[str]:
    links = (Path(f"/proc/{process}/ns/{kind}") for kind in ("user", "pid"))
    return [os.readlink(link) for link in links if link.is_symlink()]
