"""Finds the mpirun that belongs to the MPI library which mpi4py loads."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bcgc_mpi.cluster.mpi.transport import vendor
from bcgc_mpi.errors import InputError


@dataclass(frozen=True)
class Installation:
    name: str
    version: str
    library: Path | None
    mpirun: Path
    #: It can carry on after a rank is killed.
    ulfm: bool

    @property
    def open_mpi(self) -> bool:
        return self.name == "Open MPI"


def find_installation(chosen: str | None = None) -> Installation:
    name, release = vendor()
    version = ".".join(map(str, release))
    library = _loaded_library()
    open_mpi = name == "Open MPI"
    for mpirun in [Path(chosen)] if chosen else _candidates(library, open_mpi):
        said = _output(mpirun, "--version")
        its_open_mpi = "Open MPI" in said or "OpenRTE" in said
        if said and its_open_mpi == open_mpi and (version in said or chosen or not open_mpi):
            recent = open_mpi and release[0] >= 5
            ulfm = recent and "ft_mpi_support:yes" in _output(
                mpirun.parent / "ompi_info", "--parsable"
            )
            return Installation(name, version, library, mpirun, ulfm)
    raise InputError(
        f"mpi4py loads {name} {version} ({library}), and "
        f"{f'{chosen} is not its mpirun' if chosen else 'its mpirun was not found'}. "
        "Put that MPI's bin folder on PATH, or pass --mpirun FILE."
    )


def _loaded_library() -> Path | None:
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/maps").read_text().splitlines():
            path = Path(line.split(maxsplit=5)[-1])
            if path.name.startswith(("libmpi.so", "libmpich.so", "libmpi_abi.so")):
                return path
    return None


def _candidates(library: Path | None, open_mpi: bool) -> Iterator[Path]:
    """Beside the library first. Debian keeps both MPIs, and tells their launchers apart by name."""
    folders = [parent / "bin" for parent in (library.parents[1:4] if library else ())]
    folders += [Path(sys.prefix) / "bin", *map(Path, os.get_exec_path())]
    for folder in dict.fromkeys(folders):
        for name in (f"mpirun.{'openmpi' if open_mpi else 'mpich'}", "mpirun", "mpiexec"):
            if os.access(folder / name, os.X_OK):
                yield folder / name


def _output(*command: str | Path) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=20, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return done.stdout + done.stderr
