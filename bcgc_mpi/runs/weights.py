"""Tensors in a safetensors file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from bcgc_mpi.files import replacing


def save_tensors(
    path: Path, tensors: Mapping[str, Any], metadata: dict[str, str] | None = None
) -> None:
    with replacing(path) as scratch:
        try:
            safetensors.torch.save_file(separate(tensors), scratch, metadata or {"format": "pt"})
        except safetensors.SafetensorError as error:
            raise OSError(f"Cannot write {path}: {error}") from None
        scratch.chmod(path.parent.stat().st_mode & 0o666)


def separate(tensors: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """safetensors refuses shared memory, so tied weights are stored once under each name."""
    apart, seen = {}, set()
    for name, tensor in tensors.items():
        if isinstance(tensor, torch.Tensor):
            tensor = tensor.detach().to_dense().cpu().contiguous()
            storage = tensor.untyped_storage()
            shared = storage.data_ptr() in seen or storage.nbytes() != tensor.nbytes
            seen.add(storage.data_ptr())
            apart[name] = tensor.clone() if shared else tensor
    return apart
