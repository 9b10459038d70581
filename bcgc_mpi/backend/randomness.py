"""Seeds dropout and augmentation, so that the same data gives the same bits on every worker."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import random
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from bcgc_mpi.backend.devices import accelerators


@functools.cache
def _accelerators() -> dict[str, Any]:
    return {kind: getattr(torch, kind) for kind in accelerators()}


def _accelerators_in_use() -> dict[str, Any]:
    """Touching the generator of one that is not would start it. Apple's is always ready."""
    modules = _accelerators().items()
    return {kind: own for kind, own in modules if getattr(own, "is_initialized", lambda: True)()}


#: A loading process must not draw what the pass over the same samples will.
LOADING = "loading"


def reseed(*key: int, purpose: str = "") -> None:
    """Each generator gets its own bits: 64 for torch, which takes no more, and 128 for the rest."""
    bits = hashlib.blake2b(repr((*key, purpose)).encode(), digest_size=40).digest()
    value = int.from_bytes(bits[:8], "little")
    # torch.manual_seed would record a stack trace for each kind of device that is not in use.
    torch.default_generator.manual_seed(value)
    for module in _accelerators_in_use().values():
        (getattr(module, "manual_seed_all", None) or module.manual_seed)(value)
    np.random.seed(np.frombuffer(bits[8:24], np.uint32))
    random.seed(int.from_bytes(bits[24:], "little"))


def random_state() -> dict[str, Any]:
    name, keys, *rest = np.random.get_state()
    return {
        "torch": torch.get_rng_state(),
        "cuda": [],
        **{
            kind: [module.get_rng_state(device) for device in range(module.device_count())]
            for kind, module in _accelerators_in_use().items()
        },
        "numpy": (name, np.asarray(keys).tolist(), *rest),
        "python": random.getstate(),
    }


def drew_since(before: dict[str, Any]) -> bool:
    def plain(state: Any) -> Any:
        if isinstance(state, list) and state and torch.is_tensor(state[0]):
            return list(map(plain, state))
        return state.tolist() if torch.is_tensor(state) else state

    return any(plain(now) != plain(before.get(kind)) for kind, now in random_state().items())


def set_random_state(state: dict[str, Any]) -> None:
    torch.set_rng_state(state["torch"])
    for kind, module in _accelerators().items():
        for device, own in enumerate(state.get(kind, [])[: module.device_count()]):
            module.set_rng_state(own, device)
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


GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


@contextlib.contextmanager
def kept(generators: Iterable[Any]) -> Iterator[None]:
    """Leave these `GENERATORS` of the user's own as they were."""
    with contextlib.ExitStack() as stack:
        for one in generators:
            if isinstance(one, np.random.Generator):
                stack.callback(setattr, one.bit_generator, "state", one.bit_generator.state)
            elif isinstance(one, torch.Generator | np.random.RandomState):
                stack.callback(one.set_state, one.get_state())  # type: ignore[arg-type]
            elif not isinstance(one, random.SystemRandom):
                stack.callback(one.setstate, one.getstate())
        yield
