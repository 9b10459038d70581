"""A tensor's own bytes: reading them where they lie, and copying or pickling no more than those."""

from __future__ import annotations

import contextlib
import ctypes
import io
import pickle
from typing import IO, Any

import numpy as np
import torch

from bcgc_mpi.errors import InputError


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


def rows_of(tensor: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
    """Return a copy of these rows, with the tensor's class and attributes.

    It is made without waking torch's threads wherever NumPy can make it.
    """
    taken = None
    if tensor.is_cpu and not tensor.is_sparse and tensor.is_contiguous():
        with contextlib.suppress(TypeError, RuntimeError):
            taken = torch.from_numpy(tensor.numpy().take(rows, 0))
    if taken is None:
        taken = tensor.index_select(0, torch.from_numpy(rows).to(tensor.device))
    if not is_wrapper(tensor):
        if type(taken) is not type(tensor) and not isinstance(tensor, torch.nn.Parameter):
            taken = taken.as_subclass(type(tensor))
        vars(taken).update(vars(tensor))
    return taken


def packed(value: object, refusal: str = "Samples cannot be sent ({}).") -> bytes:
    """`refusal` is the message for what cannot be pickled, with {} for the cause."""
    try:
        TensorPickler(file := io.BytesIO()).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(refusal.format(error)) from None
    return file.getvalue()  # No copy. Python 3.12 can crash as it collects a `getbuffer()`.


class TensorPickler(pickle.Pickler):
    """A tensor arrives on the CPU as a leaf, with its class, attributes and `requires_grad`.

    torch would pickle a view with the whole of its storage, such as the entire data set.
    """

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, protocol=5)

    def reducer_override(self, value: Any) -> Any:
        if not (issubclass(type(value), torch.Tensor) and is_ordinary(value)):
            return NotImplemented
        return reduced(value, value.requires_grad, {} if is_wrapper(value) else vars(value))


def reduced(tensor: torch.Tensor, requires_grad: bool, attributes: dict[str, Any]) -> Any:
    """Return the recipe by which pickle makes an ordinary tensor again."""
    kind = type(tensor)
    if is_wrapper(tensor):
        kind = torch.nn.Parameter if isinstance(tensor, torch.nn.Parameter) else torch.Tensor
    host = compact(tensor if tensor.is_cpu else tensor.detach().cpu())
    layout = (host.dtype, tuple(host.shape), host.stride())
    raw = pickle.PickleBuffer(host_bytes(host))
    return _tensor, (raw, *layout, kind, requires_grad, attributes or None)


def _tensor(
    raw: bytearray,
    dtype: torch.dtype,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    kind: type[torch.Tensor],
    requires_grad: bool,
    attributes: dict[str, Any] | None,
) -> torch.Tensor:
    flat = torch.frombuffer(raw, dtype=dtype) if raw else torch.empty(0, dtype=dtype, device="cpu")
    tensor = dressed(flat.as_strided(shape, strides), kind, requires_grad)
    if attributes:
        vars(tensor).update(attributes)
    return tensor
