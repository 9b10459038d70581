"""`FILE.py:NAME`: a model, data, code, scheme or straggler model of the user's own."""

from __future__ import annotations

import sys
import tokenize
import traceback
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bcgc_mpi.errors import InputError, in_brief
from bcgc_mpi.files.text import reading
from bcgc_mpi.options import plugin_name


@dataclass(frozen=True)
class UserCode:
    """It carries the file's text, so that workers need no copy of the file."""

    path: Path
    name: str
    source: str

    @classmethod
    def named(cls, text: str) -> UserCode | None:
        file, colon, name = text.rpartition(":")
        if text.endswith(".py"):
            raise InputError(f"Name the function in {text} too: {text}:FUNCTION.")
        if not (colon and file.endswith(".py")):
            return None
        path = Path(file).expanduser()
        with reading(path), tokenize.open(path) as opened:
            return cls(path.resolve(), name, opened.read())

    def function(self) -> Callable[..., Any]:
        """Return the function of that name, and run the file first if that has not been done."""
        if not callable(found := self._variables().get(self.name)):
            raise self._lacking()
        return found

    def value(self) -> Any:
        """Return whatever has that name."""
        if self.name not in (variables := self._variables()):
            raise self._lacking()
        return variables[self.name]

    @property
    def _key(self) -> str:
        return f"bcgc_user_{self.path.stem}"

    def _variables(self) -> dict[str, Any]:
        if getattr(sys.modules.get(self._key), "__file__", None) != str(self.path):
            sys.path.insert(0, str(self.path.parent))
            module = sys.modules[self._key] = types.ModuleType(self._key)
            module.__file__ = str(self.path)
            try:
                exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
            except BaseException:
                del sys.modules[self._key]
                raise
        return vars(sys.modules[self._key])

    def _lacking(self) -> InputError:
        variables = self._variables().items()
        defined = [
            name for name, value in variables if getattr(value, "__module__", 0) == self._key
        ]
        return InputError(
            f"{self.path} has no function {self.name!r}. It has: {', '.join(defined) or 'none'}."
        )


@dataclass(frozen=True)
class Plugin:
    """What the user has given for an option in place of a built-in name."""

    #: The option's flag, and the name of what was given. Every error names both.
    flag: str
    name: str
    value: Any

    @classmethod
    def of(cls, flag: str, given: Any) -> Plugin:
        """`given` is the object itself, or `FILE.py:NAME`."""
        plugin = cls(flag, plugin_name(given), given)
        if isinstance(given, str) and (code := UserCode.named(given.strip())):
            return cls(flag, plugin.name, plugin._guarded("its file", code.value))
        return plugin

    def call(self, signature: str, *arguments: Any) -> Any:
        """Return the function's result. `signature` names its parameters, for an error."""
        if not callable(self.value):
            raise self.error(f"it must be a function of ({signature})")
        return self._guarded(f"called with ({signature}), it", self.value, *arguments)

    def error(self, fault: str) -> InputError:
        return InputError(f"{self.flag} {self.name}: {fault}.")

    def _guarded(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except InputError as error:
            raise self.error(str(error).rstrip(".")) from None
        except Exception as error:
            # The first frame that is not ours is the user's.
            frames = traceback.extract_tb(error.__traceback__)
            users_frame = next((frame for frame in frames if frame.filename != __file__), None)
            place = (
                f" at {Path(users_frame.filename).name}, line {users_frame.lineno}"
                if users_frame
                else ""
            )
            raise self.error(f"{what} raised {in_brief(error)}{place}") from error
