"""Lets a pass begin before all weights are in, and its gradients leave before it has ended."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from bcgc_mpi.gradients.layout import Layout


class Arriving(TorchFunctionMode):
    """Holds up each torch function until the weights among its arguments have arrived.

    Compiled and C++ code can read a weight unseen. So weights are NaN until they arrive, and a
    pass whose loss is not finite is repeated.
    """

    def __init__(self, layout: Layout, await_bytes: Callable[[int], None]) -> None:
        super().__init__()
        self._ends = dict(zip(map(id, layout.trained), layout.trained_ends, strict=True))
        self._await_bytes, self._all = await_bytes, layout.state_bytes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if needed := self._needed([*args, *(kwargs or {}).values()]):
            self._await_bytes(needed)
        return func(*args, **(kwargs or {}))

    def _needed(self, values: Any) -> int:
        nested = (self._needed(one) for one in values if isinstance(one, list | tuple))
        return max([0, *(self._ends.get(id(one), 0) for one in values), *nested])

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._await_bytes(self._all)


class Finished:
    """The gradients that a backward pass has finished so far."""

    def __init__(self, number: int) -> None:
        #: The pass's number.
        self.number = number
        self.gradients: dict[int, torch.Tensor] = {}
        self.factor = 1.0
        #: A gradient changed after it seemed finished, as with reentrant checkpoints.
        self.spoiled = False

    @contextlib.contextmanager
    def collected(self, trained: list[torch.nn.Parameter], factor: float) -> Iterator[None]:
        numbers, self.factor = {id(one): number for number, one in enumerate(trained)}, factor

        def note(parameter: torch.Tensor) -> None:
            self.spoiled |= numbers[id(parameter)] in self.gradients
            if parameter.grad is not None and not parameter.grad.is_sparse:
                self.gradients[numbers[id(parameter)]] = parameter.grad

        with contextlib.ExitStack() as hooks:
            for parameter in trained:
                hooks.enter_context(parameter.register_post_accumulate_grad_hook(note))
            yield
