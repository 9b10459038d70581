"""A tensor's own bytes, read and written where they lie."""

from __future__ import annotations

import ctypes

import torch


def is_ordinary(tensor: torch.Tensor) -> bool:
    """Return whether its values are a dense block of memory, on the host or on a device."""
    if tensor.layout != torch.strided or tensor.is_quantized or tensor.is_nested or tensor.is_meta:
        return False
    return not (tensor.is_cpu and is_wrapper(tensor))


def is_wrapper(tensor: torch.Tensor) -> bool:
    """Return whether its class carries out torch's operations itself."""
    return type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__


def span(tensor: torch.Tensor) -> int:
    """Return how many elements of memory lie between the tensor's first and last, inclusive."""
    if tensor.is_contiguous():
        return tensor.numel()
    strides = zip(tensor.shape, tensor.stride(), strict=True)
    return 1 + sum((size - 1) * stride for size, stride in strides)


def compact(tensor: torch.Tensor) -> torch.Tensor:
    """Return the tensor, or a copy of it if its elements have gaps between them.

    Overlapping windows stay as they are, since their memory is far less than their length.
    """
    if tensor.is_conj() or tensor.is_neg():
        tensor = tensor.detach().resolve_conj().resolve_neg()
    return tensor if span(tensor) <= tensor.numel() else tensor.detach().contiguous()


def host_bytes(tensor: torch.Tensor) -> memoryview:
    """Return the memory of a `compact` tensor on the CPU. The view keeps the tensor alive.

    `Tensor.numpy` would do, but it forbids the user's code to resize the tensor ever after.
    """
    length = span(tensor) * tensor.itemsize
    if not length:
        return memoryview(bytearray())
    array = (ctypes.c_ubyte * length).from_address(tensor.data_ptr())
    array.owner = tensor  # type: ignore[attr-defined]
    return memoryview(array).cast("B")


def dressed(plain: torch.Tensor, kind: type[torch.Tensor], requires_grad: bool) -> torch.Tensor:
    """Return a leaf of that class, with the memory of `plain`."""
    return torch.Tensor._make_subclass(kind, plain, requires_grad)
