"""`HOST:PORT`, and the variables by which `bcgc` tells a process about guests."""

from __future__ import annotations

import re
from typing import NamedTuple

from bcgc_mpi.errors import InputError

#: On a guest: where rank 0 listens. And on both of them, the key file's path.
JOIN = "BCGC_JOIN"
KEY_FILE = "BCGC_KEY_FILE"
#: On a guest: the pipe on which it tells `bcgc join` how things stand.
PIPE = "BCGC_PIPE"


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Address:
        """Raise `InputError` unless it is a name, an IPv4 address or an [IPv6] one, with a port."""
        found = re.fullmatch(r"(?:\[([\da-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})", text.strip(), re.ASCII)
        if not found or not 0 < int(found[3]) < 2**16:
            raise InputError(
                f"{text!r} is no HOST:PORT. Write node1:29400, or [::1]:29400 for IPv6. To listen "
                "on every address, the host is 0.0.0.0."
            )
        return cls(found[1] or found[2], int(found[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
