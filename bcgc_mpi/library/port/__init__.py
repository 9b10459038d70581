"""The one port of the trainers: all that `integrations/` may use besides the public names.

A trainer's loop runs on rank 0. `Session` makes one call such as `fit` on every rank. A `StepLoss`
turns the framework's step into a pass, and `Lookahead` has the next batches computed together.
"""

from bcgc_mpi.backend.devices import accelerators, device_of, make_current
from bcgc_mpi.cluster.host.environment import has_company, hide_launcher, launched, local_rank
from bcgc_mpi.cluster.process import alone
from bcgc_mpi.cluster.process import start as start_job
from bcgc_mpi.library.port.bridge import Calls, Session, device_number, missing, shadowed
from bcgc_mpi.library.port.lone_run import LoneRun
from bcgc_mpi.library.port.lookahead import Lookahead, same_batch
from bcgc_mpi.library.port.peeking import AcceleratePeeking, Peeking
from bcgc_mpi.library.port.step_loss import Item, StepLoss, Window, mean_of
from bcgc_mpi.state.stand_ins import Powers

__all__ = [
    "AcceleratePeeking",
    "Calls",
    "Item",
    "LoneRun",
    "Lookahead",
    "Peeking",
    "Powers",
    "Session",
    "StepLoss",
    "Window",
    "accelerators",
    "alone",
    "device_number",
    "device_of",
    "has_company",
    "hide_launcher",
    "launched",
    "local_rank",
    "make_current",
    "mean_of",
    "missing",
    "same_batch",
    "shadowed",
    "start_job",
]
