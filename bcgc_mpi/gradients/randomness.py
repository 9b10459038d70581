"""Seeds dropout and augmentation, so that the same data gives the same bits on every worker."""

from __future__ import annotations

import contextlib
import hashlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch


def reseed(*key: int) -> None:
    value = int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=4).digest(), "little")
    # torch.manual_seed would record a stack trace for each kind of device that is not in use.
    torch.default_generator.manual_seed(value)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(value)
    np.random.seed(value)
    random.seed(value)


def random_state() -> dict[str, Any]:
    kind, keys, *rest = np.random.get_state()
    return {
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else [],
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "python": random.getstate(),
    }


def set_random_state(state: dict[str, Any]) -> None:
    torch.set_rng_state(state["torch"])
    for device, own in enumerate(state["cuda"][: torch.cuda.device_count()]):
        torch.cuda.set_rng_state(own, device)
    np.random.set_state(state["numpy"])
    random.setstate(state["python"])


@contextlib.contextmanager
def borrowed() -> Iterator[None]:
    """Leave the user's generators as they were."""
    state = random_state()
    try:
        yield
    finally:
        set_random_state(state)
