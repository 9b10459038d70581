"""What a script may have kept of DDP or of its own loop, and that would hang or idle the job."""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import distributed, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from bcgc_mpi.errors import InputError
from bcgc_mpi.notices import log


def _group_size() -> int:
    started = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if started else 1


def refuse_sharded_loaders() -> None:
    """An `Accelerator` that has found the launcher gives each rank a share of every loader."""
    state = getattr(sys.modules.get("accelerate.state"), "PartialState", None)
    if state is not None and state._shared_state and state().num_processes > 1:
        raise InputError(
            f"Accelerate has started a group of {state().num_processes} processes, so rank 0's "
            "loaders would yield only their share of the data. Make the Accelerator after "
            "bcgc_mpi.start(), where it runs as one process."
        )


def refuse_process_group() -> None:
    """For `start`, whose workers never come back to the script."""
    if (size := _group_size()) > 1:
        raise InputError(
            f"The script has a torch.distributed group of {size} processes, and only rank 0 goes "
            "on after start(). A collective would hang, and a DistributedSampler would leave out "
            "data. Remove init_process_group, the DDP or FSDP wrapper, and that sampler."
        )


def refuse_wrappers(model: nn.Module) -> None:
    """Their collectives expect every rank to make the same passes."""
    if _group_size() == 1:
        return
    from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel

    remedies = {
        nn.parallel.DistributedDataParallel: "Remove DistributedDataParallel",
        FullyShardedDataParallel: "Each worker needs the whole model, so remove that wrapper",
        FSDPModule: "Each worker needs the whole model, so remove fully_shard",
        nn.SyncBatchNorm: "Use plain BatchNorm",
    }
    for module in model.modules():
        for kind, remedy in remedies.items():
            if isinstance(module, kind):
                raise InputError(
                    f"The model has a {type(module).__name__}, which waits for all ranks in each "
                    f"pass. {remedy}: the workers share the work without it."
                )


class IdleWorkers:
    """Says so if the script trains the model by itself, and has given the workers nothing."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._watching = True
        self._hook = register_optimizer_step_pre_hook(self._before_update)

    def _before_update(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        if self._watching:
            updated = {id(weight) for group in optimizer.param_groups for weight in group["params"]}
            if any(id(weight) in updated for weight in self._model.parameters()):
                self._tell_if_trained()

    def _tell_if_trained(self) -> None:
        if self._watching and any(weight.grad is not None for weight in self._model.parameters()):
            self._watching = False
            log.warning(
                "Rank 0 has computed a gradient by itself, and the workers have had nothing to do. "
                "Replace loss.backward() with master.backward(batch)."
            )

    def have_worked(self) -> None:
        self._hook.remove()

    def close(self) -> None:
        self._hook.remove()
        self._tell_if_trained()  # A script may update its weights with no optimizer.
