"""Fingerprints of all the bytes of tensors and arrays.

Version counters would not do: they miss writes through `.data` and NumPy.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from xxhash import xxh3_64_intdigest

from bcgc_mpi.backend.memory import compact, span

#: On the host, each chunk of so many bytes has a hash of its own, and travels if that changes.
CHUNK = 256 << 10
# On a device, words are summed along both sides of a table of this width, so their order counts.
_WIDTH = 509


class Fingerprint(NamedTuple):
    """It differs when an object's content does."""

    #: Such as the shape and the type.
    form: tuple[Any, ...]
    #: One for each chunk. Until it is `settled`, a device's is a tensor that it may still compute.
    hashes: Any


def hashes_of(raw: Any) -> tuple[int, ...]:
    """Return the hash of each chunk of some bytes on the host."""
    if len(raw) <= CHUNK:
        return (xxh3_64_intdigest(raw),)
    return tuple(xxh3_64_intdigest(raw[at : at + CHUNK]) for at in range(0, len(raw), CHUNK))


def sums_on_device(tensor: torch.Tensor) -> torch.Tensor:
    """Return a few sums of a tensor's bytes, computed where the tensor is."""
    dense = compact(tensor.detach())
    raw = dense.as_strided((span(dense),), (1,)).view(torch.uint8)
    whole = len(raw) - len(raw) % (8 * _WIDTH)
    if not whole:
        return raw.long()
    # As 64-bit words: summing bytes would first widen them all, to eight times the memory.
    words = raw[:whole].clone() if raw.storage_offset() % 8 else raw[:whole]
    rows = words.view(torch.int64).view(-1, _WIDTH)
    return torch.cat([rows.sum(0), rows.sum(1), raw[whole:].long()])


def settled(fingerprints: list[Fingerprint]) -> list[Fingerprint]:
    """Return the fingerprints with hashes in place of sums. It waits for each device once."""
    by_device: dict[torch.device, list[int]] = {}
    for place, fingerprint in enumerate(fingerprints):
        if type(fingerprint.hashes) is not tuple:
            by_device.setdefault(fingerprint.hashes.device, []).append(place)
    for places in by_device.values():
        sums = [fingerprints[place].hashes for place in places]
        on_host = torch.cat(sums).cpu().split([len(one) for one in sums])
        for place, own in zip(places, on_host, strict=True):
            hashes = (xxh3_64_intdigest(own.numpy().tobytes()),)
            fingerprints[place] = fingerprints[place]._replace(hashes=hashes)
    return fingerprints
