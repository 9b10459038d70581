"""A device named "toy", on PyTorch's PrivateUse1 back end.

Like a GPU it refuses mixed-device arithmetic and NumPy, has a generator of its own, and runs
behind the Python code: `queued` seconds are slept only when the device is synchronised.
"""

import time

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten


class Backend:
    def __init__(self):
        self.generator, self.queued = torch.Generator(), 0.0
        self.generator.seed()
        #: How many floats each copy to the host has had.
        self.copies = []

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
        return [torch.bfloat16]

    def synchronize(self, device):
        time.sleep(self.queued)
        self.queued = 0.0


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
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [one for one in tree_leaves((args, kwargs)) if torch.is_tensor(one)]
        on_host = [one for one in tensors if not isinstance(one, Toy) and one.ndim]
        if on_host and func not in (aten.copy_.default, aten.index.Tensor):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")
        leaves = (kwargs.get("device") or DEVICE).type == "cpu"
        if leaves or (func is aten.copy_.default and not isinstance(args[0], Toy)):
            backend.copies.append(args[0].numel() * args[0].is_floating_point())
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


_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl(
    "empty.memory_format", lambda size, dtype=None, **_: Toy(torch.empty(size, dtype=dtype))
)
_kernels.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Toy(torch.empty_strided(size, stride, dtype=dtype)),
)
