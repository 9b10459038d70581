"""Tells the user's own code, whose variables are watched, from that of installed libraries."""

from __future__ import annotations

import functools
import os
import pathlib
import re
import sys
import sysconfig
from collections.abc import Iterable
from typing import Any

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_MACHINERY = ("bcgc_mpi.", "torch._dynamo", "torch._inductor")


def is_machinery(module: object) -> bool:
    """Return whether the module of this name is ours or the compiler's, which no walk enters."""
    return str(module).startswith(_MACHINERY)


@functools.cache
def _is_installed(file: str, module: str) -> bool:
    """Return whether pip has put the module there, also with --user, --target or in a base venv."""
    depth = module.count(".") + (os.path.basename(file) == "__init__.py")
    folders = pathlib.Path(file).parents
    if file.startswith(_INSTALLED) or depth >= len(folders):
        return True
    return module.partition(".")[0] in _packages_in(folders[depth])


@functools.cache
def _packages_in(folder: pathlib.Path) -> set[str]:
    """Return the top-level names that the distributions in a folder have installed."""
    records = (record.read_text(errors="replace") for record in folder.glob("*.dist-info/RECORD"))
    return {name for text in records for name in re.findall(r"(?m)^(\w+)[/.]", text)}


class Ownership:
    """Knows which modules are the user's."""

    def __init__(self, functions: Iterable[Any]) -> None:
        """The packages of these functions count as the user's, wherever they are installed."""
        packages = {
            (getattr(function, "__module__", None) or "").partition(".")[0]
            for function in functions
        }
        self._packages = packages - {"torch", "bcgc_mpi", "builtins", "functools"}

    def owns(self, module: str | None) -> bool:
        """Return whether the module of this name is the user's."""
        package = (module or "").partition(".")[0]
        if package in self._packages or package == "__main__":
            return True
        file = getattr(sys.modules.get(module or ""), "__file__", None)
        return bool(file) and package != "bcgc_mpi" and not _is_installed(str(file), module or "")
