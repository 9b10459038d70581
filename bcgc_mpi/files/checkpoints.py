"""Checkpoints: one safetensors file each, with a JSON tree and a checksum. Nothing is pickled."""

from __future__ import annotations

import collections
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch

from bcgc_mpi.backend.randomness import borrowed, random_state, set_random_state
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.text import check_version
from bcgc_mpi.files.weights import save_tensors, separate
from bcgc_mpi.notices import log

FORMAT_VERSION = 1
_KEPT = 3
_DEEPEST = 50
_DAMAGE = (OSError, ValueError, LookupError, TypeError, RecursionError, safetensors.SafetensorError)
_NAME = re.compile(r"step-(\d+)\.safetensors")


def save_checkpoint(folder: str | os.PathLike[str], step: int, **parts: Any) -> Path:
    """Write `parts` and the random state to `folder`, atomically. The newest three are kept.

    A part has a `state_dict()`, as a model, optimizer, scheduler and master do, or is plain data.
    Returns the file's path, which has the number `step`. Raises `InputError` for a part that holds
    anything but tensors, arrays, numbers, text, lists and dicts.
    """
    states = {name: _state_of(part) for name, part in parts.items()}
    tensors: dict[str, torch.Tensor] = {}
    tree = json.dumps(_encode({"step": step, "parts": states, "random": random_state()}, tensors))
    tensors = separate(tensors)
    metadata = {"format_version": str(FORMAT_VERSION), "tree": tree}
    path = Path(folder) / f"step-{step:09d}.safetensors"
    path.parent.mkdir(parents=True, exist_ok=True)
    for leftover in path.parent.glob(".step-*.partial"):
        leftover.unlink()
    save_tensors(path, tensors, metadata | {"sha256": _digest(tree, tensors)})
    for old in [other for other in saved_in(folder) if other <= path][_KEPT:]:
        old.unlink()
    return path


def load_checkpoint(folder: str | os.PathLike[str], **parts: Any) -> dict[str, Any] | None:
    """Load the newest whole checkpoint into `parts`, and restore the random state.

    Returns everything that was saved, by name and with its `step`; None if there is none. Raises
    `InputError` if every checkpoint in `folder` is damaged, or if a part does not fit.
    """
    saved = newest(folder)
    if saved is not None:
        restore(saved, parts)
    return saved and {"step": saved["step"], **saved["parts"]}


def saved_in(folder: str | os.PathLike[str]) -> list[Path]:
    """Newest first."""
    found = (path for path in Path(folder).glob("step-*") if _NAME.fullmatch(path.name))
    return sorted(found, reverse=True)


def newest(folder: str | os.PathLike[str]) -> dict[str, Any] | None:
    paths = saved_in(folder)
    for path in paths:
        try:
            return _read(path)
        except InputError:
            raise
        except _DAMAGE as error:
            log.warning("The checkpoint %s is damaged (%s), and is passed over.", path, error)
    if paths:
        raise InputError(
            f"Every checkpoint in {folder} is damaged. Restore one, or remove them to start anew."
        )
    return None


def restore(saved: dict[str, Any], parts: Mapping[str, Any]) -> None:
    for name, part in parts.items():
        if name not in saved["parts"]:
            raise InputError(f"The checkpoint holds {', '.join(saved['parts'])}, and no {name}.")
        try:
            part.load_state_dict(saved["parts"][name])
        except (RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
            cause = " ".join(str(error).split())[:400]
            raise InputError(
                f"The checkpoint's {name} does not fit this one ({cause}). Build it as before."
            ) from None
    set_random_state(saved["random"])


def _read(path: Path) -> dict[str, Any]:
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        version = max(int(metadata["format_version"]), 1)
        check_version(path, {"format_version": version}, FORMAT_VERSION)
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    if _digest(metadata["tree"], tensors) != metadata["sha256"]:
        raise ValueError("its checksum is wrong")
    try:
        saved = _decode(json.loads(metadata["tree"]), tensors)
        with borrowed():
            set_random_state(saved["random"])
    except (AttributeError, ArithmeticError, RuntimeError) as error:
        raise ValueError(f"its tree is not as it was written: {error}") from None
    step = saved["step"]
    parts = saved["parts"]
    named = isinstance(parts, dict) and all(isinstance(name, str) for name in parts)
    if not (named and isinstance(step, int)):
        raise ValueError("it lacks its step or its parts")
    return saved


def _digest(tree: str, tensors: Mapping[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(tree.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _state_of(part: Any) -> Any:
    return part.state_dict() if hasattr(part, "state_dict") else part


def _encode(value: Any, tensors: dict[str, torch.Tensor], depth: int = 0) -> Any:
    """JSON in which an object stands for one of the types that JSON lacks."""
    if depth > _DEEPEST:
        raise InputError(f"A checkpoint may nest {_DEEPEST} levels deep. Flatten the state.")
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.Tensor | np.ndarray):
        tensors[name := str(len(tensors))] = (
            value if torch.is_tensor(value) else torch.as_tensor(value, device="cpu")
        )
        if isinstance(value, np.ndarray):
            return {"array": name}
        return {"sparse" if value.is_sparse else "tensor": name}
    if isinstance(value, Mapping):
        kind = "counter" if isinstance(value, collections.Counter) else "dict"
        return {kind: [_encode(list(pair), tensors, depth + 1) for pair in value.items()]}
    if isinstance(value, list | tuple):
        items = [_encode(item, tensors, depth + 1) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    raise InputError(
        f"A checkpoint cannot hold a {type(value).__name__}. Use tensors, arrays, numbers, "
        "text, lists and dicts."
    )


def _decode(value: Any, tensors: Mapping[str, torch.Tensor]) -> Any:
    if isinstance(value, list):
        return [_decode(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, inner),) = value.items()
    if kind in ("tensor", "sparse", "array"):
        tensor = tensors[inner]
        if kind == "sparse":
            return tensor.to_sparse(1)
        return tensor.numpy() if kind == "array" else tensor
    items = _decode(inner, tensors)
    if kind == "tuple":
        return tuple(items)
    return collections.Counter(dict(items)) if kind == "counter" else dict(items)
