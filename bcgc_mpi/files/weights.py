"""Tensors in a safetensors file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from bcgc_mpi.files.writing import replacing


def save_tensors(
    path: Path, tensors: Mapping[str, Any], metadata: dict[str, str] | None = None
) -> None:
    with replacing(path) as scratch:
        scratch.touch()
        mode = scratch.stat().st_mode  # By the umask. safetensors makes a new file, of mode 600.
        try:
            safetensors.torch.save_file(separate(tensors), scratch, metadata or {"format": "pt"})
        except safetensors.SafetensorError as error:
            raise OSError(f"Cannot write {path}: {error}") from None
        scratch.chmod(mode)


def separate(tensors: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """safetensors refuses shared memory, so tied weights are stored once under each name."""
    apart = {}
    seen = set()
    for name, tensor in tensors.items():
        if isinstance(tensor, torch.Tensor):
            tensor = tensor.detach().to_dense().cpu().contiguous()
            storage = tensor.untyped_storage()
            shared = storage.data_ptr() in seen or storage.nbytes() != tensor.nbytes
            seen.add(storage.data_ptr())
            apart[name] = tensor.clone() if shared else tensor
    return apart
