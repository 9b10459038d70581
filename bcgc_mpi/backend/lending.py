"""Device memory that another process on this host may read, as `torch.multiprocessing` lends it."""

from __future__ import annotations

import base64
import pickle
import secrets
from collections.abc import Hashable
from multiprocessing.reduction import ForkingPickler

import torch

from bcgc_mpi.backend.devices import is_device_fault
from bcgc_mpi.errors import in_brief

_SEAL = 16


class Unshareable(Exception):
    """The memory cannot be lent or borrowed, for the reason in `args[0]`."""


class Lendable:
    """Bytes on a device. Its owner must wait for its own writes before it says that they are there.

    Random bytes follow them, by which a borrower knows that it has opened the right memory.
    """

    def __init__(self, length: int, device: torch.device) -> None:
        self._seal = secrets.token_bytes(_SEAL)
        self._memory = torch.empty(length + _SEAL, dtype=torch.uint8, device=device)
        self._memory[length:].copy_(torch.tensor(list(self._seal), dtype=torch.uint8, device="cpu"))
        self.raw = self._memory[:length]
        self._addresses: dict[Hashable, str] = {}

    def address(self, borrower: Hashable) -> str:
        """Return the text for `borrow`. torch counts its loans, so each is to be opened once."""
        if borrower not in self._addresses:
            try:
                pickled = ForkingPickler.dumps((self._memory, self._seal))
            except RuntimeError as error:
                raise _refusal(error) from None
            self._addresses[borrower] = base64.b64encode(pickled).decode()
        return self._addresses[borrower]


def borrow(address: str) -> torch.Tensor:
    """Return another process's bytes, on the device where they lie. Raises `Unshareable`."""
    try:
        memory, seal = pickle.loads(base64.b64decode(address))
        found = bytes(memory[-_SEAL:].cpu().tolist())
    except RuntimeError as error:
        raise _refusal(error) from None
    if found != seal:
        raise Unshareable("the memory that was opened holds other bytes")
    return memory[:-_SEAL]


def _refusal(error: RuntimeError) -> Exception:
    return error if is_device_fault(error) else Unshareable(in_brief(error))


class Borrowed:
    """Keeps each other rank's latest bytes open, since opening them takes long."""

    def __init__(self) -> None:
        self._latest: dict[int, tuple[str, torch.Tensor]] = {}

    def bytes_of(self, owner: int, address: str) -> torch.Tensor:
        """Return what `borrow` does. The owner's earlier bytes are let go."""
        if owner not in self._latest or self._latest[owner][0] != address:
            self._latest[owner] = address, borrow(address)
        return self._latest[owner][1]
