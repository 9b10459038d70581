"""What it takes to repeat a run or a benchmark: the command, the code and the libraries."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.metadata
import json
import os
import platform
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from bcgc_mpi.cluster.host.environment import launched
from bcgc_mpi.cluster.mpi.supervisor import COMMAND
from bcgc_mpi.cluster.mpi.transport import vendor
from bcgc_mpi.errors import InputError
from bcgc_mpi.version import __version__

#: It stands for a user's own arguments, which may hold a token or a password.
LEFT_OUT = "..."
_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = ("torch", "numpy", "scipy", "scikit-learn", "mpi4py")


def provenance(with_mpi: bool = True) -> dict[str, Any]:
    """One process leaves MPI alone."""
    return {"command": command(), "directory": os.getcwd(), "versions": versions(with_mpi)}


def command() -> str:
    """As it was typed, if `bcgc` started the job. A bare mpirun does not tell its own flags."""
    family, _, size = launched()
    launcher = ["srun" if family == "Slurm" else "mpirun", "-n", str(size)] * (size > 1)
    return os.environ.get(COMMAND) or shlex.join([*launcher, sys.executable, *_program()])


def _program() -> list[str]:
    main = sys.modules["__main__"]
    module = main.__spec__.name if main.__spec__ else None
    name = ["-m", module] if module else [getattr(main, "__file__", "-")]
    if module in ("bcgc_mpi.train", "bcgc_mpi.sweep"):
        return [*name, *sys.argv[1:]]
    return [*name, *[LEFT_OUT] * (len(sys.argv) > 1)]


def versions(with_mpi: bool) -> dict[str, str | None]:
    mpi = None
    with contextlib.suppress(InputError):  # The planner's benchmarks need none.
        if with_mpi:
            name, release = vendor()
            mpi = f"{name} {'.'.join(map(str, release))}"
    return {
        "bcgc-mpi": __version__,
        "commit": _commit(),
        "source_sha256": _digest(_PACKAGE),
        "python": platform.python_version(),
        "platform": platform.platform(),
        "mpi": mpi,
        **{package: importlib.metadata.version(package) for package in _LIBRARIES},
    }


def _digest(package: Path) -> str:
    """Tells two copies of the source apart where no commit does."""
    digest = hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        digest.update(file.relative_to(package).as_posix().encode() + file.read_bytes())
    return digest.hexdigest()


def _commit() -> str | None:
    """Of the checkout that this code runs from, or that pip installed it from."""
    if (_PACKAGE.parent / ".git").exists():
        return _head(_PACKAGE.parent)
    with contextlib.suppress(importlib.metadata.PackageNotFoundError, OSError, ValueError):
        text = importlib.metadata.distribution("bcgc-mpi").read_text("direct_url.json")
        origin = json.loads(text or "{}")
        if "vcs_info" in origin:
            return origin["vcs_info"]["commit_id"]
        checkout = Path(unquote(urlparse(origin.get("url", "")).path))
        if "dir_info" in origin and _digest(checkout / _PACKAGE.name) == _digest(_PACKAGE):
            return _head(checkout)
    return None


def _head(checkout: Path) -> str | None:
    git = checkout / ".git"
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        words = ["describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        done = subprocess.run(
            ["git", f"--git-dir={git}", *words], cwd=checkout, capture_output=True, timeout=10
        )
        if not done.returncode:
            return done.stdout.decode().strip()
    with contextlib.suppress(OSError, StopIteration):  # The image has these files, and no git.
        head = (git / "HEAD").read_text().strip()
        if (branch := head.removeprefix("ref: ")) == head:
            return head
        if (git / branch).exists():
            return (git / branch).read_text().strip()
        packed = (git / "packed-refs").read_text().splitlines()
        return next(line.split()[0] for line in packed if line.endswith(f" {branch}"))
    return None
