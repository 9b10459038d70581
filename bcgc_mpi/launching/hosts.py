"""Hostfiles, in Open MPI's spelling or in MPICH's."""

from __future__ import annotations

import re
from pathlib import Path

from bcgc_mpi.errors import InputError
from bcgc_mpi.files import read_text

_LINE = re.compile(
    r"(?P<host>\w[\w.@-]*)(\s*:\s*(?P<after_colon>\d{1,6})|\s+slots\s*=\s*(?P<slots>\d{1,6}))?"
    r"(\s+max[-_]slots\s*=\s*\d+)?",
    re.I | re.A,
)


def read_hosts(path: Path) -> dict[str, int]:
    """Each host's number of ranks, in order. Rank 0 goes to the first."""
    hosts: dict[str, int] = {}
    for number, line in enumerate(read_text(path, 1 << 20).splitlines(), 1):
        if not (entry := " ".join(line.partition("#")[0].split())):
            continue
        match = _LINE.fullmatch(entry)
        slots = int(match["after_colon"] or match["slots"] or 1) if match else 0
        if not (match and slots):
            raise InputError(
                f"{path}, line {number}: {entry[:60]!r} is not a host. Write `NAME slots=4`, "
                "`NAME:4` or `NAME`."
            )
        hosts[match["host"]] = hosts.get(match["host"], 0) + slots
    if not hosts:
        raise InputError(f"{path} names no host. Write a line for each: `NAME slots=4`.")
    return hosts
