"""Pickles for the ranks of one job, in which a tensor takes no more than its own bytes."""

from __future__ import annotations

import io
import pickle
from typing import IO, Any

import torch

from bcgc_mpi.backend.memory import compact, dressed, host_bytes, is_ordinary, is_wrapper
from bcgc_mpi.errors import InputError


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
