"""Command lines and TOML files, both read into the typed options."""

from __future__ import annotations

import argparse
import dataclasses
import logging
import os
import sys
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from bcgc_mpi.errors import InputError, TrainingError, suggestion
from bcgc_mpi.files.text import read_text
from bcgc_mpi.notices import log
from bcgc_mpi.options import Checked, choices_of, flag, types_of
from bcgc_mpi.version import __version__


class Parser(argparse.ArgumentParser):
    """Raises its errors, so that one rank alone reports them."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(
            f"bcgc {command}".strip(),
            description=description,
            allow_abbrev=False,
            conflict_handler="resolve",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        self.add_argument("--version", action="version", version=f"bcgc-mpi {__version__}")

    def error(self, message: str) -> NoReturn:
        _, unknown, words = message.partition("unrecognized arguments: ")
        if unknown:
            word = words.split(" ")[0].partition("=")[0]
            raise InputError(
                f"{word} is not a flag of `{self.prog}`."
                + (suggestion(word, self._option_string_actions) or " See --help.")
            )
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def add_options(self, options: type[Checked]) -> None:
        types = types_of(options)
        self.add_argument(
            "--config", metavar="FILE", help="read options from a TOML file; flags override it"
        )
        for field in dataclasses.fields(options):
            kind = types[field.name]
            text = field.metadata["help"]
            if choices := choices_of(field):
                text += ": " + (" or " if "," in choices else ", ").join(choices)
                text += ", or FILE.py:NAME" * field.metadata["pluggable"]
            if field.default is not None and kind is not bool:
                text += f" (default: {field.default})"
            metavar = field.metadata["metavar"] or {int: "N", float: "X", str: "NAME"}.get(kind)
            how: dict[str, Any] = {"type": _CONVERTERS.get(kind), "metavar": metavar}
            self.add_argument(
                flag(field.name),
                default=argparse.SUPPRESS,
                help=text.replace("%", "%%"),
                **({"action": "store_true"} if kind is bool else how),
            )

    def given(self, argv: Sequence[str]) -> dict[str, Any]:
        """Return the options that the flags and the --config file set."""
        values = vars(self.parse_args(argv))
        config = values.pop("config")
        return (read_config(Path(config)) if config else {}) | values


def _integer(text: str) -> int:
    """Also 2e4, as the paper writes its sizes."""
    try:
        return int(text)
    except ValueError:
        if (value := _number(text)).is_integer():
            return int(value)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


_CONVERTERS: dict[type, Callable[[str], Any]] = {int: _integer, float: _number, str: str}


def read_config(path: Path) -> dict[str, Any]:
    text = read_text(path, 1 << 20)
    try:
        values = tomllib.loads("\n".join(text.splitlines()))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML ({error}). Write a line per option: scheme = "auto".'
        ) from None
    named = {name.lower().replace("-", "_"): value for name, value in values.items()}
    if len(named) < len(values):
        raise InputError(f"{path} sets an option twice, in two spellings. Remove one.")
    return named


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        print(record.getMessage(), file=sys.stderr if warning else sys.stdout, flush=True)


def run(command: Callable[[Sequence[str]], int | None], argv: Sequence[str]) -> int:
    """Run a command, and turn the errors that users can mend into a line and an exit status."""
    if not log.handlers:
        log.addHandler(_Console())
    log.setLevel(logging.INFO)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        return command(argv) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, TrainingError, OSError) as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        return 2 if isinstance(error, InputError) else 1
