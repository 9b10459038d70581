"""A device named "toy", on PyTorch's PrivateUse1 back end.

Like a GPU it refuses mixed-device arithmetic and NumPy, has a generator of its own, lends its
memory to other processes, and runs behind the Python code: `queued` seconds are slept only when it
is synchronised, and a copy to the host that does not block arrives only after a wait or two polls.
"""

import collections
import contextlib
import os
import threading
import time
import types
import weakref
from multiprocessing.reduction import ForkingPickler

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
# The driver's state. As a real one's, it lies in a library, which the walk does not enter.
torch.driver = types.SimpleNamespace(counts=collections.Counter(), late_copies=[], pinned={})
torch.driver.lock = threading.Lock()


def counts():
    """By the way that they took, the bytes that have crossed between host and device.

    Besides, how often the host has waited inside a backward pass, and has emptied the cache.
    """
    return torch.driver.counts


def _wait():
    counts()["waits in backward"] += torch._C._current_graph_task_id() != -1
    _deliver()


def _deliver():
    with torch.driver.lock:  # A copy that another thread has taken may not have arrived yet.
        while torch.driver.late_copies:
            torch.Tensor.copy_(*torch.driver.late_copies.pop(0))


class Event:
    def record(self):
        self.polls = 0

    def query(self):
        self.polls += 1
        if self.polls > 1:
            _deliver()
        return self.polls > 1

    synchronize = staticmethod(_wait)


class Stream:
    def __init__(self, device):
        pass

    def wait_event(self, event):
        assert isinstance(event, Event)

    def wait_stream(self, stream):
        assert isinstance(stream, Stream)


class Backend:
    Event, Stream, current_stream = Event, Stream, Stream
    stream = staticmethod(contextlib.nullcontext)

    def __init__(self):
        self.generator, self.queued = torch.Generator(), 0.0
        self.generator.seed()

    is_initialized = is_available = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device = staticmethod(lambda: 0)
    device_count = staticmethod(lambda: 1)

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed + 1)  # A GPU's numbers are not the CPU's.

    def get_rng_state(self, device):
        return self.generator.get_state()

    def set_rng_state(self, state, device):
        self.generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def synchronize(self, device):
        time.sleep(self.queued)
        self.queued = 0.0
        _wait()

    def empty_cache(self):
        counts()["emptied"] += 1


backend = Backend()
_setup_privateuseone_for_python_backend("toy", backend)
torch.__future__.set_swap_module_params_on_conversion(True)
DEVICE = torch.device("toy:0")


class Toy(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        shape = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        own = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **shape
        )
        own.inner = inner
        return own

    def __repr__(self):
        return f"Toy({self.inner})"

    @classmethod
    def __torch_dispatch__(cls, func, kinds, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [one for one in tree_leaves((args, kwargs)) if torch.is_tensor(one)]
        on_host = [one for one in tensors if not isinstance(one, Toy) and one.ndim]
        if on_host and func not in (aten.copy_.default, aten.index.Tensor):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")
        leaves = (kwargs.get("device") or DEVICE).type == "cpu"
        if func is aten.copy_.default and isinstance(args[0], Toy) != isinstance(args[1], Toy):
            if _crosses_late(*args):
                return args[0]
        elif leaves or func is aten._local_scalar_dense.default:
            counts()["down, pageable"] += args[0].nbytes
            _wait()
        inner, named = tree_map_only(Toy, lambda one: one.inner, (args, kwargs))
        named |= {"device": torch.device("cpu")} if "device" in named else {}
        with torch.random.fork_rng([], enabled=torch.Tag.nondeterministic_seeded in func.tags):
            if torch.Tag.nondeterministic_seeded in func.tags:
                torch.set_rng_state(backend.generator.get_state())
            result = func(*inner, **named)
            if torch.Tag.nondeterministic_seeded in func.tags:
                backend.generator.set_state(torch.get_rng_state())
        if leaves:
            return result
        if func._schema.is_mutable and func._schema.name.endswith("_"):
            return args[0]
        return tree_map_only(torch.Tensor, Toy, result)


def _crosses_late(target, source, non_blocking=False):
    down = isinstance(source, Toy)
    start = (target if down else source).data_ptr()
    pinned = any(start in addresses for addresses in list(torch.driver.pinned.values()))
    counts()[f"{'down' if down else 'up'}, {'pinned' if pinned else 'pageable'}"] += target.nbytes
    if down and pinned and non_blocking:
        torch.driver.late_copies.append((target.fill_(torch.nan), source.inner.clone()))
        return True
    if not (pinned and non_blocking):
        _wait()
    return False


def _empty(*size, pin_memory=False, stock=torch.empty, **how):
    tensor = stock(*size, **how)
    if pin_memory:
        start = tensor.data_ptr()
        torch.driver.pinned[start] = range(start, start + tensor.nbytes)
        weakref.finalize(tensor.untyped_storage(), torch.driver.pinned.pop, start, None)
    return tensor


def _lend(tensor):
    if os.environ.get("TOY_REFUSES") == "lending":
        raise RuntimeError("CUDA error: operation not supported")
    descriptor, size = tensor.inner.untyped_storage()._share_fd_cpu_()
    return _borrow, (f"/proc/{os.getpid()}/fd/{descriptor}", size)


def _borrow(path, size):
    if os.environ.get("TOY_REFUSES") == "borrowing":
        raise RuntimeError("CUDA error: invalid device context")
    return Toy(torch.from_file(path, shared=True, size=size, dtype=torch.uint8, device="cpu"))


torch.empty = _empty
ForkingPickler.register(Toy, _lend)
# Under autocast it computes in the types that it is given.
_autocast = torch.library.Library("_", "IMPL", "AutocastPrivateUse1")
_autocast.fallback(torch.library.fallthrough_kernel)
_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl(
    "empty.memory_format", lambda size, dtype=None, **_: Toy(torch.empty(size, dtype=dtype))
)
_kernels.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Toy(torch.empty_strided(size, stride, dtype=dtype)),
)
