"""Synchronous PyTorch training that does not wait for slow workers, with exact gradients."""

import importlib
from typing import TYPE_CHECKING, Any

from bcgc_mpi.cluster.host.environment import has_company, launched
from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.version import __version__

if TYPE_CHECKING:
    from bcgc_mpi.cli.training.predict import load_predictor
    from bcgc_mpi.files.checkpoints import load_checkpoint, save_checkpoint
    from bcgc_mpi.library.master import Master
    from bcgc_mpi.library.session import connect, start
    from bcgc_mpi.passes.objective import per_sample

__all__ = [
    "InputError",
    "Master",
    "TrainingError",
    "__version__",
    "connect",
    "is_master",
    "load_checkpoint",
    "load_predictor",
    "per_sample",
    "save_checkpoint",
    "start",
]

# Loaded on first use: planning needs neither torch nor MPI.
_HOMES = {
    "Master": "library.master",
    "connect": "library.session",
    "load_checkpoint": "files.checkpoints",
    "load_predictor": "cli.training.predict",
    "per_sample": "passes.objective",
    "save_checkpoint": "files.checkpoints",
    "start": "library.session",
}


def is_master() -> bool:
    """Return True on rank 0, and in a script that runs alone.

    It also works before `start`, where every rank runs the script. Use it there for what must
    happen once, such as `wandb.init` or a download.
    """
    return launched()[1] == 0


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bcgc_mpi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bcgc_mpi.{_HOMES[name]}"), name)


if has_company():
    from bcgc_mpi.cluster.process import prepare

    prepare()
