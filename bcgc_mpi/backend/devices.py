"""Accelerators: choosing one, waiting for it, and the host memory that it copies to."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend.nested import fields_of, rebuilt
from bcgc_mpi.errors import InputError

_NO_MEMORY = re.compile(r"out of memory|can't allocate memory|not enough memory|ALLOC_FAILED", re.I)
# What CUDA, ROCm and Level Zero say of the hardware. A failed assertion or an illegal address is
# not among them: it is the script's fault, and would strike every worker.
_FAULT = re.compile(
    r"(CUDA|HIP) error: (uncorrectable|unspecified launch failure|unknown error|"
    r".*busy or unavailable|.*hardware error)|DEVICE_LOST"
)


def accelerators() -> dict[str, int]:
    """Return how many devices of each kind this process sees, apart from the CPU."""
    counts = {}
    for kind in ("cuda", "xpu", "mps", torch._C._get_privateuse1_backend_name()):
        if (module := getattr(torch, kind, None)) is not None and module.is_available():
            counts[kind] = module.device_count()
    return counts


def device_for(wanted: str, local_rank: int, seen: Mapping[str, int], who: str) -> str:
    """`seen` is that rank's `accelerators()`."""
    try:
        device = torch.device(wanted)
    except RuntimeError:
        raise InputError(f"--device {wanted} is unknown. Use cpu, cuda or cuda:INDEX.") from None
    if device.type == "cpu":
        return wanted
    if (device.index or 0) >= (count := seen.get(device.type, 0)):
        raise InputError(
            f"--device {wanted}: {who} sees {count} such GPUs. Use --device cpu, or leave it out "
            "and put each rank's model on its own device."
        )
    return f"{device.type}:{local_rank % count if device.index is None else device.index}"


def device_of(model: torch.nn.Module) -> torch.device:
    return getattr(next(model.parameters(), None), "device", torch.device("cpu"))


def _call(device: torch.device, name: str, *arguments: Any) -> Any:
    """Back ends differ in what they offer."""
    function = getattr(torch.get_device_module(device), name, None)
    return function and function(*arguments)


def make_current(device: torch.device) -> None:
    """For tensors that the user's code makes on plain "cuda"."""
    if device.type != "cpu":
        _call(device, "set_device", device)


def synchronize(device: torch.device) -> None:
    """Kernels run behind the Python code that queues them."""
    if device.type != "cpu":
        _call(device, "synchronize", *[device][: device.type != "mps"])


def _tf32_flags(device: torch.device) -> list[tuple[Any, str, Any]]:
    """Return the owner and the name of each flag for TF32, and its value for full precision."""
    if device.type != "cuda":
        return []
    cudnn: Any = torch.backends.cudnn
    matmul = torch.backends.cuda.matmul
    if hasattr(cudnn, "conv"):  # From torch 2.9. The older flags then may refuse to be read.
        return [(part, "fp32_precision", "ieee") for part in (cudnn.conv, cudnn.rnn, matmul)]
    return [(part, "allow_tf32", False) for part in (cudnn, matmul)]


def uses_tf32(device: torch.device) -> bool:
    """Return whether float32 products are rounded to 10 bits there, as cuDNN's are by default."""
    return any(getattr(owner, name) in ("tf32", True) for owner, name, _ in _tf32_flags(device))


@contextlib.contextmanager
def without_tf32(device: torch.device) -> Iterator[None]:
    """Meanwhile float32 products keep all their bits."""
    with contextlib.ExitStack() as restoring:
        for owner, name, exact in _tf32_flags(device):
            restoring.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, exact)
        yield


def hardware(device: torch.device) -> str:
    """Ranks that differ in this may round differently."""
    if device.type == "cpu":
        return f"torch {torch.__version__}, {torch.backends.cpu.get_cpu_capability()}"
    name = _call(device, "get_device_name", device) or device.type
    return f"torch {torch.__version__}, {name}" + ", TF32" * uses_tf32(device)


def autocasts() -> dict[str, torch.dtype]:
    """Return the kinds of device for which autocast is on, each with its type."""
    kinds = ("cpu", "cuda", "xpu", "mps", torch._C._get_privateuse1_backend_name())
    known = filter(torch.amp.is_autocast_available, kinds)
    return {
        kind: torch.get_autocast_dtype(kind) for kind in known if torch.is_autocast_enabled(kind)
    }


def pinned(length: int) -> np.ndarray:
    """Host bytes that a device can copy to directly, where its back end has such memory."""
    with contextlib.suppress(RuntimeError):
        return torch.empty(length, dtype=torch.uint8, device="cpu", pin_memory=True).numpy()
    return torch.empty(length, dtype=torch.uint8, device="cpu").numpy()


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))


def is_device_fault(error: BaseException) -> bool:
    """Return whether the device itself has failed, so that this process cannot use it again."""
    return isinstance(error, RuntimeError) and bool(_FAULT.search(str(error)))


def release_memory(device: torch.device) -> None:
    """Give back what torch keeps for later tensors, since another rank may use that device."""
    if device.type != "cpu":
        _call(device, "empty_cache")


def moved(batch: Any, device: torch.device) -> Any:
    """Return the batch with its tensors on the device, however they are nested."""
    if hasattr(batch, "to"):
        result = batch.to(device)
        return batch if result is None else result
    if (fields := fields_of(batch)) is None:
        attributes = getattr(batch, "__dict__", {})
        fields = {name: value for name, value in attributes.items() if torch.is_tensor(value)}
    if not fields:
        return batch
    return rebuilt(batch, {key: moved(value, device) for key, value in fields.items()})


@contextlib.contextmanager
def threads_restored() -> Iterator[None]:
    """Afterwards torch has as many threads on the CPU as before."""
    threads = torch.get_num_threads()
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def outside_inference_mode() -> contextlib.AbstractContextManager[Any]:
    """Tensors that were made in inference mode could not be used in a later step."""
    inferring = torch.is_inference_mode_enabled()
    return torch.inference_mode(False) if inferring else contextlib.nullcontext()
