"""The key file: whoever has it may join the job, and so run code on all of its machines."""

from __future__ import annotations

import codecs
import contextlib
import hashlib
import os
import secrets
import tempfile
from pathlib import Path

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.text import read_bytes

_LEAST_CHARACTERS = 16
_MOST_BYTES = 1 << 20


def make_key_file(path: Path) -> None:
    """Write a random key that only this user may read, unless the file exists."""
    if path.exists():
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as scratch:  # Its mode is 600.
            scratch.write(secrets.token_hex(32) + "\n")
            scratch.flush()
            with contextlib.suppress(FileExistsError):
                os.link(scratch.name, path)  # No guest ever reads half of it.
    except OSError as error:
        raise InputError(f"Cannot make {path}: {error.strerror}. Name another --key.") from None


def read_key(path: Path) -> bytes:
    """Return 32 secret bytes. Blanks and line ends around the file's text make no difference."""
    if not path.exists():
        raise InputError(f"There is no key file {path}. Copy the job's own, which its --key names.")
    text = read_bytes(path, _MOST_BYTES).removeprefix(codecs.BOM_UTF8).strip()
    if len(text) < _LEAST_CHARACTERS:
        raise InputError(
            f"The key in {path} has under {_LEAST_CHARACTERS} characters. Remove the file, and "
            "`--listen` makes a good one."
        )
    return hashlib.sha256(text).digest()
