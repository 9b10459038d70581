"""The options, defined once for `connect` and for the commands' flags."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from bcgc_mpi.errors import InputError, suggestion

PAPER_STRAGGLERS = "shifted-exp:mu=1e-3,t0=100"
#: The most samples in one pass, unless --micro-batch or the plan says otherwise.
DEFAULT_MICRO_BATCH = 1024
#: Each has a code of its own, which may decode only approximately.
APPROXIMATE_SCHEMES = ("ignore-stragglers", "erasurehead", "bernoulli")
#: The paper's, which `planning.schemes` solves, and then our own.
SCHEME_NAMES = (
    *("optimal", "subgradient", "mean-times", "mean-speeds", "deadline", "ssca", "large-deadline"),
    *("single-block", "tandon-partial", "ferdinand", "ferdinand-half", "uncoded"),
    *("balanced", "auto"),
    *APPROXIMATE_SCHEMES,
)


def is_plugin(value: Any) -> bool:
    """Return whether an option's value is an object or a file of the user's, and not a name."""
    if isinstance(value, str):
        return bool(re.search(r"\.py(:[^:/]*)?$", value.strip()))
    return value is not None and not isinstance(value, os.PathLike | numbers.Number)


def plugin_name(value: Any) -> str:
    """Return what to call an option's value in messages and records."""
    if isinstance(value, str):
        return value.strip()
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def option(
    default: Any,
    help: str,
    *,
    choices: Sequence[str] = (),
    least: float | None = None,
    positive: bool = False,
    metavar: str | None = None,
    pluggable: bool = False,
) -> Any:
    """Return a dataclass field that carries its help text and its valid values.

    A `pluggable` one also takes a plug-in, which is checked where it is used.
    """
    rules = {"choices": choices, "least": least, "positive": positive, "pluggable": pluggable}
    return dataclasses.field(default=default, metadata={"help": help, "metavar": metavar, **rules})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def choices_of(field: dataclasses.Field[Any]) -> Sequence[str]:
    return field.metadata["choices"]


def types_of(options: type) -> dict[str, type]:
    """Return each field's type, without its `| None`."""
    hints = typing.get_type_hints(options)
    return {name: (typing.get_args(hint) or (hint,))[0] for name, hint in hints.items()}


@dataclass(frozen=True, kw_only=True)
class Checked:
    """Options that check their own types and ranges."""

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        known = types_of(cls)
        for name in values:
            if name not in known:
                hint = suggestion(name, known) or f" The options are {', '.join(known)}."
                raise InputError(f"There is no option {name!r}.{hint}")
        return cls(**values)

    def __post_init__(self) -> None:
        types = types_of(type(self))
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata["pluggable"] and is_plugin(value):
                continue
            if value is not None or field.default is not None:
                value = _converted(field.name, value, types[field.name])
                if field.metadata["choices"]:
                    value = value.strip().lower()
                _check_range(field, value)
                object.__setattr__(self, field.name, value)

    def as_record(self) -> dict[str, Any]:
        """Return the options as plain data, with a name in place of each object."""
        return {
            name: plugin_name(value) if is_plugin(value) else value
            for name, value in vars(self).items()
        }


def _converted(name: str, value: Any, kind: type) -> Any:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    accepted, words = {
        bool: (bool, "true or false"),
        int: (numbers.Integral, "a whole number"),
        float: (numbers.Real, "a number"),
        str: (str, "text"),
    }[kind]
    if not isinstance(value, accepted) or isinstance(value, bool) != (kind is bool):
        raise InputError(f"{flag(name)} must be {words}, not {value!r}.")
    return kind(value)


def _check_range(field: dataclasses.Field[Any], value: Any) -> None:
    name = flag(field.name)
    least = field.metadata["least"]
    choices = choices_of(field)
    if choices and value not in choices:
        or_file = ", or FILE.py:NAME" * field.metadata["pluggable"]
        raise InputError(f"{name} {value} is unknown. Choose from {', '.join(choices)}{or_file}.")
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value}.")
    if isinstance(value, int) and value >= 2**63:
        raise InputError(f"{name} must be below 2^63, not {value}.")
    if least is not None and value < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    if field.metadata["positive"] and value <= 0:
        raise InputError(f"{name} must be above 0, not {value}.")


@dataclass(frozen=True, kw_only=True)
class PlanOptions(Checked):
    """What decides a plan."""

    scheme: str | Callable[..., Any] = option(
        "optimal", "how the work is shared out", choices=SCHEME_NAMES, pluggable=True
    )
    split: str | None = option(
        None,
        "what a block is a share of (default: coordinates; samples for auto)",
        choices=("coordinates", "samples", "layers"),
    )
    code: str | Callable[..., Any] | None = option(
        None,
        "the gradient code (default: cyclic; repetition for auto)",
        choices=("cyclic", "repetition"),
        pluggable=True,
    )
    approximate: bool = option(False, "allow a code that N−s results cannot decode exactly")
    drop: int | None = option(
        None, "results that an approximate scheme does without (default: N/4)", least=0
    )
    load: int | None = option(
        None, "subsets per worker for erasurehead and bernoulli (default: 2)", least=1
    )
    stragglers: str | Any = option(
        PAPER_STRAGGLERS,
        "the workers' slowness: shifted-exp:mu=M,t0=T, two-point:fast=F,slow=S,p=P, a "
        "scipy.stats name such as lognorm:s=0.5, trace:FILE, fit:FILE, FILE.py:NAME, or auto to "
        "measure it",
        metavar="MODEL",
        pluggable=True,
    )
    times: str | None = option(
        None, "the trace's columns of times (default: detected)", metavar="COLUMNS"
    )
    decimal: str | None = option(
        None, "the decimal mark of the table or trace (default: detected)", choices=(".", ",")
    )
    encoding: str | None = option(
        None, "the encoding of the table or trace (default: UTF-8)", metavar="NAME"
    )
    no_header: bool = option(False, "the first row of the table or trace is data")
    min_redundancy: int = option(0, "lost workers to ride out with no pause", least=0)
    max_redundancy: int | None = option(None, "bounds the data that a worker holds", least=0)
    max_blocks: int | None = option(None, "bounds the messages per worker and step", least=1)
    deadline: float | None = option(
        None, "a step time to meet, in the stragglers' time unit", positive=True
    )
    seed: int = option(0, "seeds the draws, the batches and the dropout masks", least=0)
    route: str = option(
        "auto",
        "whether weights and gradients go straight between master and worker, or from worker to "
        "worker (for balanced and uncoded)",
        choices=("auto", "direct", "relay"),
    )

    @property
    def balanced(self) -> bool:
        """Whether the scheme shares the work out within each step, with no code."""
        wants_code = self.min_redundancy or self.split or self.code
        return self.scheme == "balanced" or (self.scheme == "auto" and not wants_code)


@dataclass(frozen=True, kw_only=True)
class Options(PlanOptions):
    """What decides a run. The defaults are those of `train`."""

    inject: str = option(
        "paper", "slow the workers down on purpose", choices=("paper", "measured", "off")
    )
    pass_seconds: float = option(
        0.2, "with --inject paper: the median worker's time for one subset", positive=True
    )
    slowdown: float = option(
        40.0, "with --inject measured: the median worker's wall time over CPU time", positive=True
    )
    plan: str | Any | None = option(
        None, "run a plan saved by `plan --json`, or FILE.py:NAME", metavar="FILE", pluggable=True
    )
    micro_batch: int | None = option(
        None,
        "most samples in one pass (default: 1024; for auto also at most 1.25 even shares)",
        least=1,
    )
    worker_timeout: float | None = option(
        None,
        "seconds until a silent worker is left out (default: adapts to the step time)",
        positive=True,
    )
    device: str | None = option(
        None, "where workers compute; cuda picks a GPU by local rank (default: where the model is)"
    )
    verify: bool = option(False, "check each gradient against plain autograd")
    out: str | None = option(None, "the run folder", metavar="DIR")
    overwrite: bool = option(False, "replace the run that --out holds")
    resume: bool = option(False, "carry on with the run that --out holds")
    tensorboard: bool = option(False, "also write TensorBoard events to the run folder")

    @property
    def injects(self) -> bool:
        return self.inject != "off"


@dataclass(frozen=True)
class LoopOptions:
    """What only `start` and `connect` take."""

    num_workers: int = 0
    check: bool = True
    multiple_of: int = 1
    lengths: Any = None
    #: "always", "never", a number of samples, or "auto" if the script has said nothing.
    cut: str | int = "auto"

    def __post_init__(self) -> None:
        for name, least, most in [("num_workers", 0, 1024), ("multiple_of", 1, 2**31)]:
            value = getattr(self, name)
            if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
                raise InputError(f"{name} must be from {least} to {most}, not {value!r}.")
            object.__setattr__(self, name, int(value))
        if not isinstance(self.check, bool):
            raise InputError(f"check must be True or False, not {self.check!r}.")
        object.__setattr__(self, "cut", self._declared(checked_cut(self.cut)))

    def _declared(self, cut: str | int) -> str | int:
        """`lengths` and `multiple_of` mean nothing without a cut, so they declare one."""
        if self.lengths is None and self.multiple_of == 1:
            return cut
        name = "multiple_of" if self.lengths is None else "lengths"
        if cut == "never":
            raise InputError(f'{name} says how to cut a batch, and cut="never". Leave one out.')
        if isinstance(cut, int) and self.lengths is not None:
            raise InputError(
                f"cut={cut} takes the samples in the batch's order, and lengths would sort them. "
                "Leave one out."
            )
        if isinstance(cut, int) and cut % self.multiple_of:
            raise InputError(f"cut={cut} is no multiple of {self.multiple_of}. Choose one that is.")
        return "always" if cut == "auto" else cut

    def under_plan(self, fixed: bool) -> LoopOptions:
        """A `fixed` plan gives each worker its subsets of a batch, and so declares the cut too."""
        if fixed and self.cut == "never":
            raise InputError(
                'A coded plan cuts each batch into subsets, and cut="never" (--cut never). Use a '
                "number of samples, such as cut=32, or the scheme auto."
            )
        return dataclasses.replace(self, cut="always") if fixed and self.cut == "auto" else self

    @property
    def placed(self) -> bool:
        """Whether a batch may be cut by where its samples lie in the data."""
        return self.cut == "always" and self.multiple_of == 1 and self.lengths is None


def checked_cut(cut: Any) -> str | int:
    """Return the value of `cut`, or refuse it."""
    if isinstance(cut, numbers.Integral) and not isinstance(cut, bool) and 0 < int(cut) < 2**63:
        return int(cut)
    if isinstance(cut, str) and cut in ("auto", "always", "never"):
        return cut
    raise InputError(
        f'cut must be a number of samples above 0, "always", "auto" or "never", not {cut!r}.'
    )


CONNECT_DEFAULTS = {"scheme": "auto", "stragglers": "auto", "inject": "off"}
