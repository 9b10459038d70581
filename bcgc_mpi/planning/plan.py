"""A plan: plain, frozen data that says which blocks there are."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bcgc_mpi.coded.codes import CODES, Code
from bcgc_mpi.coded.codes.matrix import Matrix, Rows, cannot_decode, undecodable
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.text import read_json
from bcgc_mpi.files.writing import write_json

FORMAT_VERSION = 1
MOST_WORKERS = 10_000
MOST_PARAMETERS = 10**15
#: Over all of a plan's matrices. So many fit into its file.
MOST_ENTRIES = 300_000
_SPLITS = ("coordinates", "samples", "layers")
# The split and code with which any one member of a group can compute a part alone.
_ON_DEMAND = ("samples", "repetition")


@dataclass(frozen=True)
class Block:
    """`size` coordinates, or that share of the batch, decoded despite `redundancy` stragglers."""

    redundancy: int
    size: int


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Blocks of rising redundancy whose sizes sum to `parameters`.

    A block is that many coordinates of the gradient, or with `split="samples"` that share of the
    batch. For a `code` that is not built in, `matrices` has each block's encoding matrix. Raises
    `InputError` if the fields do not fit together.
    """

    workers: int
    parameters: int
    scheme: str = "custom"
    split: str = "coordinates"
    code: str = "cyclic"
    blocks: tuple[Block, ...]
    #: Each worker's relative amount of data. Empty for equal amounts.
    capacities: tuple[float, ...] = ()
    micro_batch: int | None = None
    #: Balanced: the blocks only say which data a worker holds, and the master hands out the work.
    on_demand: bool = False
    #: Multiplies the step time: the paper's (M/N)·b·L, or 1.
    scale: float = 1.0
    expected_runtime: float | None = None
    deadline: float | None = None
    completion_probability: float | None = None
    #: For a `code` that is not built in: each block's encoding matrix, with a row per worker and
    #: a column per subset.
    matrices: tuple[Rows, ...] = ()
    #: N − s results need not decode exactly, so the gradient is an estimate.
    approximate: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", tuple(self.blocks))
        object.__setattr__(self, "capacities", tuple(self.capacities))
        check_size(self.workers, self.parameters)
        _require(self.split in _SPLITS, f"the split {self.split!r} is unknown")
        object.__setattr__(self, "matrices", tuple(self.matrices))
        known = isinstance(self.code, str) and (self.code in CODES or bool(self.matrices))
        _require(known, f"the code {self.code!r} is unknown")
        _require(isinstance(self.scheme, str), "the scheme must be text")
        levels = self.levels
        _require(
            all(
                _is_integer(block.redundancy, 0) and _is_integer(block.size, 1)
                for block in self.blocks
            ),
            "each block needs a whole redundancy, and a whole size above 0",
        )
        _require(levels == sorted(set(levels)), "the blocks' redundancies must rise")
        offered = set(CODES.get(self.code, CODES["cyclic"]).levels(self.workers))
        for level in levels:
            _require(
                level in offered,
                f"the {self.code} code has no redundancy {level} with {self.workers} workers",
            )
        total = sum(block.size for block in self.blocks)
        _require(total == self.parameters, f"its sizes sum to {total}, not {self.parameters}")
        _require(
            len(self.capacities) in (0, self.workers)
            and all(0 < value < math.inf for value in (*self.capacities, self.scale)),
            "the scale, and a capacity for each worker or none, must be above 0",
        )
        _require(self.micro_batch is None or _is_integer(self.micro_batch, 1), "bad micro_batch")
        _require(isinstance(self.on_demand, bool), "on_demand must be true or false")
        _require(
            not self.on_demand or (self.split, self.code) == _ON_DEMAND,
            "on_demand needs the split by samples and the repetition code",
        )
        _require(isinstance(self.approximate, bool), "approximate must be true or false")
        if self.matrices:
            self._check_matrices()

    def _check_matrices(self) -> None:
        _require(self.code not in CODES, "with matrices, give `code` a name that is not built in")
        _require(len(self.matrices) == len(self.blocks), "each block needs a matrix")
        matrices = tuple(as_rows(matrix, self.workers) for matrix in self.matrices)
        object.__setattr__(self, "matrices", matrices)
        _require(
            sum(len(rows) * len(rows[0]) for rows in matrices) <= MOST_ENTRIES,
            f"its matrices have over {MOST_ENTRIES:,} entries; lower --max-blocks",
        )
        for rows, level in zip(matrices, self.levels, strict=True):
            if not self.approximate and (fault := undecodable(rows, level)):
                raise cannot_decode(self.code, level, fault)

    @property
    def levels(self) -> list[int]:
        """Each block's redundancy."""
        return [block.redundancy for block in self.blocks]

    @property
    def shares(self) -> np.ndarray:
        """Each block's share of `parameters`."""
        return np.array([block.size / self.parameters for block in self.blocks])

    @functools.cached_property
    def _codes(self) -> list[Code]:
        if self.matrices:
            pairs = zip(self.matrices, self.levels, strict=True)
            return [Matrix(self.code, rows, level, self.approximate) for rows, level in pairs]
        family = CODES[self.code]
        return [family.build(self.workers, level, self.capacities) for level in self.levels]

    def __str__(self) -> str:
        sizes = f", micro-batches of {self.micro_batch}" if self.micro_batch else ""
        if self.on_demand:
            among = "all" if self.levels[-1] == self.workers - 1 else "those that hold the data"
            return f"{self.scheme} for {self.workers} workers, shared by speed among {among}{sizes}"
        blocks = ", ".join(
            f"s={level}: {share:.0%}" for level, share in zip(self.levels, self.shares, strict=True)
        )
        if len(self.blocks) > 8:
            blocks = f"{len(self.blocks)} blocks, s={self.levels[0]} to {self.levels[-1]}"
        extras = self._sizing() + sizes + ", approximate" * self.approximate
        return (
            f"{self.scheme} for {self.workers} workers, by {self.split}, {self.code} code "
            f"({blocks}){extras}"
        )

    def _sizing(self) -> str:
        """Say what the capacities do. Only plain sums and the repetition code can follow them."""
        if not self.capacities:
            return ""
        if self.code == "repetition" or (self.code, self.levels) == ("cyclic", [0]):
            return ", data sized by speed"
        if (self.code, self.levels[0]) == ("cyclic", 0):
            return ", capacities used for s=0 only"
        return ", capacities not used by this code"

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as the plain data that its file holds."""
        fields = dataclasses.asdict(self) | {"approximate": self.approximate or None}
        given = {name: value for name, value in fields.items() if value not in (None, ())}
        return {"format_version": FORMAT_VERSION, "expected_runtime": None} | given

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan as JSON, for `--plan` or `Plan.load`."""
        write_json(Path(path), self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Plan:
        """Read a plan of this or any earlier release. Raises `InputError` for another file."""
        record = read_json(Path(path), FORMAT_VERSION)
        try:
            fields = {f.name: record[f.name] for f in dataclasses.fields(cls) if f.name in record}
            fields |= {name: record[name] for name in ("workers", "parameters", "split", "code")}
            blocks = (Block(block["redundancy"], block["size"]) for block in record["blocks"])
            fields["blocks"] = tuple(block for block in blocks if block.size != 0)
            for name in ("scale", "expected_runtime", "deadline", "completion_probability"):
                if fields.get(name) is not None:
                    fields[name] = float(fields[name])
            return cls(**fields)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"{path} is not a plan ({fault}). Make one with `plan --json`."
            ) from None


def as_rows(matrix: Any, workers: int) -> Rows:
    """Return an encoding matrix as plain data. Raises `InputError` for anything else."""
    wanted = f"a matrix of finite numbers, with {workers} rows and a column for each subset"
    try:
        array = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.ndim != 2 or len(array) != workers:
        found = f"the shape {array.shape}" if array.dtype.kind in "biuf" else "other things"
        raise InputError(f"A code must be {wanted}, and this has {found}.")
    if array.size > MOST_ENTRIES:
        raise InputError(f"A code's matrix may have {MOST_ENTRIES:,} entries, not {array.size:,}.")
    if not (np.isfinite(array).all() and array.any()):
        raise InputError(f"A code must be {wanted}, and this has a NaN, infinity or only zeros.")
    return tuple(map(tuple, array.astype(float).tolist()))


def has_even_loads(plan: Plan) -> bool:
    """Return whether all workers have the same amount of work in each block."""
    return not any(np.ptp(code.loads) for code in codes_of(plan))


def codes_of(plan: Plan) -> list[Code]:
    """Return each block's code."""
    return plan._codes


def spares_of(plan: Plan) -> int:
    """Return how many workers a step can do without, whichever they are."""
    return plan.levels[-1 if plan.on_demand else 0]


def spans_held(plan: Plan, worker: int) -> list[tuple[float, float]]:
    """Return the stretches of the data, as parts of [0, 1], that this worker computes on."""
    spans = []
    for code in codes_of(plan):
        parts = np.array(code.parts(worker))
        for run in filter(len, np.split(parts, np.flatnonzero(np.diff(parts) != 1) + 1)):
            spans.append((float(code.edges[run[0]]), float(code.edges[run[-1] + 1])))
    merged: list[tuple[float, float]] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        else:
            merged.append((start, stop))
    return merged


def check_size(workers: int, parameters: int) -> None:
    sizes = (("workers", workers, MOST_WORKERS), ("parameters", parameters, MOST_PARAMETERS))
    for name, value, most in sizes:
        if not _is_integer(value, 1) or value > most:
            raise InputError(f"--{name} must be a whole number from 1 to {most}, not {value!r}.")


def _is_integer(value: Any, least: int) -> bool:
    is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return is_integer and bool(value >= least)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise InputError(f"The plan is not valid: {fault}.")
