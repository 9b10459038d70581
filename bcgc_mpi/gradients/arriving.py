"""Lets a forward pass begin while the weights are still on their way.

A weight must never be read before it has come. Three things see to that. A module waits for its own
weights. Every operation of torch waits for the weights whose memory it reads, also in TorchScript
and through views. And for code that reads memory behind torch's back, a missing weight is NaN, so
that the caller can tell and repeat the pass.
"""

from __future__ import annotations

import bisect
import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bcgc_mpi.gradients.layout import Layout


class ArrivingWeights(TorchDispatchMode):
    """Holds up one forward pass wherever it needs a weight that it has not had yet.

    `fetch` gets a trained tensor's number, and returns once that tensor has its values.
    """

    def __init__(self, layout: Layout, fetch: Callable[[int], None]) -> None:
        super().__init__()
        self._layout = layout
        self._fetch = fetch
        self._lacking = set(layout.places)
        self._numbers = {id(layout.trained[number]): number for number in layout.places}
        addresses = ((_address(layout.trained[number]), number) for number in layout.places)
        self._by_address = sorted(pair for pair in addresses if pair[0])
        #: The tensors' numbers in the order of their first use, and how many operations there were.
        self.first_uses: list[int] = []
        self.operations = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default would load torch's compiler, which takes seconds.

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Run a forward pass inside. After it, all weights are there."""
        with contextlib.ExitStack() as stack:
            for module in self._layout.modules:
                own = list(module.parameters(recurse=False))
                if own and not isinstance(module, torch.jit.ScriptModule):
                    hook = self._hook_for(own)
                    stack.enter_context(module.register_forward_pre_hook(hook, prepend=True))
            with self:
                yield
        for number in sorted(self._lacking):
            self._need(number)

    def _hook_for(self, parameters: list[Any]) -> Callable[..., None]:
        # A plain function, so that a loss that copies a module does not copy this object too.
        return lambda module, inputs: self._need_all(parameters)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        kwargs = kwargs or {}
        if self._lacking:
            self._need_all([*args, *kwargs.values()])
        return func(*args, **kwargs)

    def _need_all(self, values: Iterable[Any]) -> None:
        for value in values:
            if isinstance(value, list | tuple):
                self._need_all(value)
            elif isinstance(value, torch.Tensor):
                number = self._number_of(value)
                if number in self._lacking:
                    self._need(number)

    def _number_of(self, tensor: torch.Tensor) -> int:
        """Return the number of the weight that this tensor is or is a view of, or else -1."""
        if id(tensor) in self._numbers:
            return self._numbers[id(tensor)]
        address = _address(tensor)
        place = bisect.bisect_left(self._by_address, (address + 1,))
        if not place:
            return -1
        start, number = self._by_address[place - 1]
        return number if address < start + self._layout.trained[number].nbytes else -1

    def _need(self, number: int) -> None:
        self._lacking.remove(number)
        self.first_uses.append(number)
        self._fetch(number)


def _address(tensor: torch.Tensor) -> int:
    """Return where a tensor's first element lies, or 0 if it has no memory of its own."""
    try:
        return tensor.data_ptr()
    except RuntimeError:
        return 0
