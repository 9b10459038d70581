"""`--listen` and `--key`, by which a job takes guests."""

from __future__ import annotations

import argparse
import functools
from pathlib import Path

from bcgc_mpi.cluster.guests.address import KEY_FILE, Address
from bcgc_mpi.cluster.guests.keys import make_key_file, read_key
from bcgc_mpi.cluster.host.environment import LISTEN
from bcgc_mpi.errors import InputError


def add_listening_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("guests")
    add = functools.partial(group.add_argument, default=argparse.SUPPRESS)
    add("--listen", metavar="HOST:PORT", help="also take workers that `bcgc join` starts anywhere")
    add("--key", type=Path, metavar="FILE", help="the file that they need; made if it is missing")


def listening_variables(args: argparse.Namespace, make_key: bool = True) -> dict[str, str]:
    """Return the variables that tell the ranks of these flags. They name the key, and hold none."""
    listen = getattr(args, "listen", None)
    key = getattr(args, "key", None)
    if listen is None and key is None:
        return {}
    if listen is None or key is None:
        raise InputError(
            "--listen and --key go together, as in --listen 0.0.0.0:29400 --key job.key."
        )
    address = Address.parse(listen)
    path = key.expanduser().absolute()
    if make_key:
        make_key_file(path)
        read_key(path)
    return {LISTEN: str(address), KEY_FILE: str(path)}
