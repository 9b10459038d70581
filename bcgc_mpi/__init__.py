"""Synchronous PyTorch training that does not wait for slow workers, with exact gradients."""

import importlib
from typing import TYPE_CHECKING, Any

from bcgc_mpi.errors import InputError, TrainingError
from bcgc_mpi.runtime.environment import launched
from bcgc_mpi.version import __version__

if TYPE_CHECKING:
    from bcgc_mpi.training.checkpoint import load_checkpoint, save_checkpoint
    from bcgc_mpi.training.master import Master
    from bcgc_mpi.training.predict import load_predictor
    from bcgc_mpi.training.session import connect

__all__ = [
    "InputError",
    "Master",
    "TrainingError",
    "__version__",
    "connect",
    "load_checkpoint",
    "load_predictor",
    "save_checkpoint",
]

# Loaded on first use: planning needs neither torch nor MPI.
_HOMES = {
    "Master": "master",
    "connect": "session",
    "load_checkpoint": "checkpoint",
    "load_predictor": "predict",
    "save_checkpoint": "checkpoint",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bcgc_mpi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bcgc_mpi.training.{_HOMES[name]}"), name)


if launched()[2] > 1:  # A rank that fails before connect() must not leave the others waiting.
    from bcgc_mpi.runtime.job import catch_exceptions

    catch_exceptions()
