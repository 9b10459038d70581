"""Seeds dropout and augmentation, so that the same data gives the same bits on every worker."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import random
from collections.abc import Iterator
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
    return {
        kind: module
        for kind, module in modules
        if getattr(module, "is_initialized", lambda: True)()
    }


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
        for device, saved in enumerate(state.get(kind, [])[: module.device_count()]):
            module.set_rng_state(saved, device)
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


#: The kinds of generator that a script may make for itself.
GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


def state_of(generator: Any) -> Any:
    """Return the state of one of the `GENERATORS`, as plain data."""
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy()
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate()


def set_state(generator: Any, state: Any) -> None:
    """Give one of the `GENERATORS` a state that `state_of` has returned."""
    if isinstance(generator, torch.Generator):
        generator.set_state(torch.from_numpy(state))
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        generator.setstate(state)


def seed_own(generator: Any, *key: object) -> None:
    """Seed one of the `GENERATORS` from a key."""
    seed = int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=8).digest(), "little")
    if isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed(divmod(seed, 2**32))
    else:
        generator.seed(seed)
