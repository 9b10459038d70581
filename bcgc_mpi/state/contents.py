"""The nodes of objects with content: tensors, arrays, random generators, and what is kept in C."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend.randomness import set_state, state_of
from bcgc_mpi.backend.tensors import compact, host_bytes, is_wrapper, packed, reduced, span
from bcgc_mpi.state.look import CHUNK, Fingerprint, hashes_of, sums_on_device
from bcgc_mpi.state.node import Node, Own, Recipe


def _chunks(raw: Any, chunks: list[int]) -> dict[int, bytes]:
    return {chunk: bytes(raw[chunk * CHUNK : (chunk + 1) * CHUNK]) for chunk in chunks}


def _patch(raw: memoryview, chunks: dict[int, bytes]) -> None:
    for chunk, data in chunks.items():
        raw[chunk * CHUNK : chunk * CHUNK + len(data)] = data


class _Bare:
    """Pickles as a tensor without its attributes."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self._tensor = tensor

    def __reduce_ex__(self, protocol: Any) -> Any:
        return reduced(self._tensor, self._tensor.requires_grad, {})


class Tensor(Node):
    """An ordinary tensor. If it has attributes, their dict is in its one slot."""

    has_content = True

    @property
    def pairs(self) -> bool:
        return super().pairs and self.value.is_leaf

    @property
    def size(self) -> float:
        return super().size + span(self.value) * self.value.itemsize / CHUNK

    def read(self) -> list[Any]:
        attributes = vars(self.value)
        return [attributes] if attributes and not is_wrapper(self.value) else []

    def write(self, parts: list[Any]) -> None:
        if not is_wrapper(self.value):
            self.value.__dict__ = parts[0] if parts else {}

    def label(self, slot: int) -> Any:
        return "__dict__"

    def name_of(self, slot: int) -> str:
        return self.name

    def measure(self, on_host: bool = False) -> Fingerprint:
        """With `on_host`, a device's tensor has the same fingerprint as its copy on the CPU."""
        tensor = self.value
        form = (tensor.shape, tensor.dtype, tensor.stride(), tensor.requires_grad)
        if tensor.is_cpu or on_host:
            host = tensor if tensor.is_cpu else tensor.detach().cpu()
            return Fingerprint(form, hashes_of(host_bytes(compact(host))))
        return Fingerprint(form, sums_on_device(tensor))

    def recipe(self) -> Recipe:
        return pickle.loads, (packed(_Bare(self.value)),)

    def dump(self, chunks: list[int] | None) -> Any:
        tensor = self.value
        if chunks is not None and tensor.is_cpu and tensor.is_contiguous():
            return _chunks(host_bytes(compact(tensor)), chunks)
        return packed(_Bare(tensor))

    def load(self, dumped: Any) -> None:
        held = self.value
        if type(dumped) is dict and held.is_cpu and held.is_contiguous():
            _patch(host_bytes(held), dumped)
        elif type(dumped) is dict:
            host = held.detach().cpu().contiguous()
            _patch(host_bytes(host), dumped)
            held.data.copy_(host)
        else:
            self._become(pickle.loads(dumped))

    def _become(self, new: torch.Tensor) -> None:
        """In the same memory if that fits, since other tensors may be views of it."""
        held = self.value
        held.requires_grad_(False)
        if (held.shape, held.dtype, held.stride()) != (new.shape, new.dtype, new.stride()):
            held.data = new.detach().to(held.device)
        elif held.is_cpu:
            host_bytes(held)[:] = host_bytes(new)
        else:
            held.data.copy_(new.detach())
        held.requires_grad_(new.requires_grad)

    def memory(self) -> range:
        """Return the addresses that it lies between."""
        start = 0 if is_wrapper(self.value) else self.value.data_ptr()
        return range(start, start + bool(start) * span(self.value) * self.value.itemsize)


class Array(Node):
    """A NumPy array of numbers or of texts of a fixed length."""

    has_content = True

    @property
    def signature(self) -> str:
        """One that is read-only can only be replaced, so it must be equal from the start."""
        array = self.value
        return f"{array.shape} {array.dtype} {array.flags.writeable or self.measure().hashes}"

    @property
    def size(self) -> float:
        return super().size + min(self.value.nbytes, len(self.memory())) / CHUNK

    def _bytes(self) -> Any:
        array = self.value
        if len(self.memory()) < array.nbytes:  # Overlapping windows, over far less memory.
            while getattr(array, "base", None) is not None:
                array = array.base
            array = array if type(array) is np.ndarray else self.value
        return array.ravel("K").view(np.uint8).data

    def measure(self) -> Fingerprint:
        array = self.value
        form = (array.shape, array.dtype, array.strides, array.flags.writeable)
        return Fingerprint(form, hashes_of(self._bytes()))

    def can_become(self, content: Fingerprint) -> bool:
        assert self.content is not None
        return bool(self.value.flags.writeable) and content.form == self.content.form

    def dump(self, chunks: list[int] | None) -> Any:
        if chunks is not None and self.value.flags.c_contiguous:
            return _chunks(self._bytes(), chunks)
        return self.value.copy()

    def load(self, dumped: Any) -> None:
        if type(dumped) is dict:
            dense = np.ascontiguousarray(self.value)
            _patch(dense.reshape(-1).view(np.uint8).data, dumped)
            dumped = dense.reshape(self.value.shape)
        self.value[...] = dumped

    def memory(self) -> range:
        """Return the addresses that it lies between."""
        return range(*np.lib.array_utils.byte_bounds(self.value))


class Mapped(Own):
    """An array that is a file, and may be larger than the memory. Each rank reads its own."""


class Generator(Node):
    """A random generator of the user's own."""

    has_content = True

    def measure(self) -> Fingerprint:
        return Fingerprint((), hashes_of(pickle.dumps(state_of(self.value))))

    def dump(self, chunks: list[int] | None) -> Any:
        return state_of(self.value)

    def load(self, dumped: Any) -> None:
        set_state(self.value, dumped)


class Sealed(Node):
    """An object that shows its content only by being pickled, such as a data frame's blocks.

    When that changes, the workers get a new object.
    """

    has_content = True

    @property
    def signature(self) -> str:
        return f"{super().signature} {self.measure().hashes}"

    @property
    def size(self) -> float:
        return len(self.content.hashes) if self.content else 1

    def measure(self) -> Fingerprint:
        buffers: list[pickle.PickleBuffer] = []
        pickled = b""
        with contextlib.suppress(Exception):  # Pickling runs the user's code.
            pickled = pickle.dumps(self.value, protocol=5, buffer_callback=buffers.append)
        parts = [pickled, *(buffer.raw() for buffer in buffers)]
        return Fingerprint((), tuple(of_chunk for part in parts for of_chunk in hashes_of(part)))

    def can_become(self, content: Fingerprint) -> bool:
        return False

    def links(self) -> Iterable[Any]:
        return [getattr(self.value, "__dict__", {}).get("__wrapped__")]
