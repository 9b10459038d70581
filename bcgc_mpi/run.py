"""Run a script on this rank, and see how it ends. `bcgc run` starts this on every rank.

mpirun -n 9 python -m bcgc_mpi.run script.py [its arguments]
"""

from __future__ import annotations

import sys
import types
from collections.abc import Sequence
from pathlib import Path

from bcgc_mpi.cluster import process
from bcgc_mpi.errors import InputError


def run_script(argv: Sequence[str]) -> None:
    """Do what `python SCRIPT ...` would.

    `runpy` would take the module `__main__` away again, while exit handlers may still need it.
    """
    if not argv or not (script := Path(argv[0])).is_file():
        raise InputError("There is no such script. Use `python -m bcgc_mpi.run SCRIPT ...`.")
    sys.argv = list(argv)
    if not sys.flags.safe_path:
        sys.path[0] = str(script.resolve().parent)
    module = sys.modules["__main__"] = types.ModuleType("__main__")
    module.__file__ = str(script.absolute())
    exec(compile(script.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))


if __name__ == "__main__":
    process.run_program(run_script, sys.argv[1:])
