"""Files with no name, which only this user's processes on this host can open.

They are reached through /proc/PID/fd, and vanish with the last process that holds them, even if
that is killed.
"""

from __future__ import annotations

import contextlib
import os


def address_of(descriptor: int) -> str:
    """The file must have been made under a random name, which tells it from any on another host."""
    return _described(f"/proc/{os.getpid()}/fd/{descriptor}")


def path_to(address: str) -> str | None:
    """Return None if that file is on another host, or is gone."""
    path = address.partition(" ")[0]
    with contextlib.suppress(OSError):
        if _described(path) == address:
            return path
    return None


def _described(path: str) -> str:
    """A network namespace counts as a host of its own."""
    return f"{path} {os.readlink('/proc/self/ns/net')} {os.path.basename(os.readlink(path))}"
