"""Imports torch without its compiler's parts, for a worker that runs no code of the user's.

They take two fifths of `import torch`, and every rank on a machine pays that anew.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

#: What follows is known to be safe with this release. Any other is imported whole.
_RELEASE = "2.13."
#: Modules that `import torch` would load.
_LEFT_OUT = (
    *("_higher_order_ops", "_meta_registrations", "_native", "compiler", "export", "func"),
    *("fx", "fx.experimental.sym_node", "fx.operator_schemas", "distributed._meta_registrations"),
    *("quantization", "nn.intrinsic", "nn.qat", "nn.quantizable", "nn.quantized"),
    *(
        "distributions",
        "hub",
        "masked",
        "nested",
        "optim",
        "profiler",
        "distributed.config",
        "fx.traceback",
    ),
)
#: The functions that it takes from them, and a cache that it only ever empties.
_FUNCTIONS, _CACHE = ("cond", "while_loop", "vmap"), "_SCHEMA_TO_SIGNATURE_CACHE"


class _StandIn(ModuleType):
    """Passes on to the real module what is asked of it after all."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in _FUNCTIONS:
            return lambda *arguments, **named: self._real(name)(*arguments, **named)
        return {} if name == _CACHE else self._real(name)

    def _real(self, name: str) -> Any:
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


def _is_known() -> bool:
    spec = importlib.util.find_spec("torch")
    file = Path(spec.origin if spec and spec.origin else "").parent / "version.py"
    return file.is_file() and f"__version__ = '{_RELEASE}" in file.read_text()


def import_light_torch() -> None:
    left_out = _LEFT_OUT if "torch" not in sys.modules and _is_known() else ()
    stand_ins = [_StandIn(f"torch.{name}") for name in left_out]
    sys.modules.update({one.__name__: one for one in stand_ins})
    try:
        importlib.import_module("torch")
    finally:
        for one in stand_ins:
            one.withdraw()
