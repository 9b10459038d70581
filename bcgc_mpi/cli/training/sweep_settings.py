"""The options of `sweep`, and from them the settings of each of its runs."""

from __future__ import annotations

import argparse
import dataclasses
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bcgc_mpi.cli.flags import Parser, read_config
from bcgc_mpi.cli.training.settings import Settings, new_folder
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.run_folder import FORMAT_VERSION, check_free, is_restarted_in
from bcgc_mpi.files.writing import write_text
from bcgc_mpi.options import APPROXIMATE_SCHEMES, Checked, flag, option

#: It keeps a sweep's options, and marks its folder.
SWEEP_FILE = "sweep.toml"
_MOST_RUNS = 10_000
_WITH_CODE = re.compile(r"(.+?)\+(cyclic|repetition|[^+]+\.py:\w+)", re.I)


@dataclass(frozen=True, kw_only=True)
class SweepOptions(Checked):
    """The options that `sweep` has besides those of `train`."""

    schemes: str = option(
        "optimal,single-block,uncoded",
        "each is a scheme, SCHEME+CODE, or a saved plan's .json file",
        metavar="A,B",
    )
    seeds: int = option(3, "how many, counting up from --seed", least=1)
    target_loss: float | None = option(
        None, "the report gives the time to this loss (default: the lowest that all runs reach)"
    )


@dataclass(frozen=True)
class Sweep:
    """A run for each straggler model, seed and scheme. All else is `common` to them."""

    grid: SweepOptions
    stragglers: tuple[str, ...]
    common: Settings
    #: The sweep that its folder has held so far, if it is resumed.
    earlier: Sweep | None = None

    @property
    def injects(self) -> bool:
        return self.common.injects

    @property
    def whole(self) -> Sweep:
        """The grid that covers both this one and the earlier one."""
        if (earlier := self.earlier) is None:
            return self
        schemes = ",".join(dict.fromkeys([*earlier.schemes, *self.schemes]))
        seeds = max(earlier.grid.seeds, self.grid.seeds)
        grid = dataclasses.replace(self.grid, schemes=schemes, seeds=seeds)
        stragglers = tuple(dict.fromkeys([*earlier.stragglers, *self.stragglers]))
        return Sweep(grid, stragglers, self.common)

    @property
    def folder(self) -> Path:
        return self.common.folder

    @property
    def schemes(self) -> list[str]:
        return list(dict.fromkeys(filter(None, map(str.strip, self.grid.schemes.split(",")))))

    @property
    def seeds(self) -> range:
        return range(self.common.seed, self.common.seed + self.grid.seeds)

    def settings(self, stragglers: str, scheme: str, seed: int) -> Settings:
        """Return one run's settings. A flag that its scheme has no use for is left out."""
        values: dict[str, Any] = {"scheme": scheme}
        if scheme.lower().endswith(".json"):
            values = {"plan": scheme}
        elif coded := _WITH_CODE.fullmatch(scheme):
            values = {"scheme": coded[1], "code": coded[2]}
        name = scheme.lower()
        unused = ["drop", "load"]
        if name == "balanced":
            unused += ["code", "split", "min_redundancy"]
        elif name == "uncoded":
            unused += ["code", "min_redundancy"]
        elif name in APPROXIMATE_SCHEMES:
            unused = ["code", "min_redundancy", *["load"] * (name == "ignore-stragglers")]
        values = {option: getattr(Settings, option) for option in unused} | values
        folder = self.folder / _file_name(stragglers) / _file_name(scheme) / f"seed-{seed}"
        values |= {"stragglers": stragglers, "seed": seed, "out": str(folder)}
        return dataclasses.replace(self.common, overwrite=False, resume=True, **values)

    def record(self) -> dict[str, Any]:
        """Return the options as they are saved, which `--config` takes too."""
        values = self.common.as_record() | self.grid.as_record()
        values["stragglers"] = list(self.stragglers)
        not_saved = ("out", "overwrite", "resume", "scheme")
        return {
            name: value
            for name, value in values.items()
            if value is not None and name not in not_saved
        }

    def save(self) -> None:
        import tomli_w

        text = tomli_w.dumps({"format_version": FORMAT_VERSION} | self.whole.record())
        write_text(self.folder / SWEEP_FILE, text)


def _file_name(text: str) -> str:
    """Return a folder's name that is as near to the text as is safe, and no other text's."""
    if re.fullmatch(r"[a-z][a-z-]{0,40}", text):
        return text
    plain = re.sub(r"[^a-z0-9]+", "-", text.lower())[-40:].strip("-")
    return f"{plain}_{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:6]}"


def parser_for_sweep(description: str | None) -> Parser:
    parser = Parser("sweep", description)
    parser.add_options(Settings)
    parser.add_options(SweepOptions)
    absent: Any = argparse.SUPPRESS
    parser.add_argument("--scheme", dest="schemes", default=absent, help=absent)
    parser.add_argument(
        "--stragglers",
        action="append",
        default=absent,
        metavar="MODEL",
        help="as for train; give it again for each further model",
    )
    parser.add_argument(
        "--resume",
        nargs="?",
        const=True,
        default=absent,
        metavar="DIR",
        help="carry on with the sweep in DIR or in --out, also with more schemes or seeds",
    )
    return parser


def read_sweep(argv: Sequence[str], description: str | None = None) -> Sweep:
    given = parser_for_sweep(description).given(argv)
    if isinstance(folder := given.get("resume"), str):
        if Path(str(given.setdefault("out", folder))) != Path(folder):
            raise InputError("--resume DIR and --out name different folders. Drop --out.")
        if not (Path(folder) / SWEEP_FILE).is_file():
            raise InputError(f"--resume {folder}: there is no sweep in that folder.")
        given["resume"] = True
    if given.get("resume") and "out" not in given:
        raise InputError("Name the sweep to carry on with: --resume DIR.")
    saved = Path(str(given.setdefault("out", new_folder()))) / SWEEP_FILE
    if is_restarted_in(saved.parent):
        given |= {"resume": True, "overwrite": False}
    earlier = read_config(saved) if given.get("resume") and saved.exists() else {}
    sweep = _sweep_of(earlier | given)
    common = sweep.common
    check_free(sweep.folder, common.overwrite, common.resume)
    for path in (saved, sweep.folder / "results.csv", sweep.folder / "report.html"):
        if path.exists() and not (common.overwrite or earlier):
            raise InputError(
                f"{sweep.folder} already holds {path.name}. Name another --out, carry on with its "
                "sweep by --resume, or replace it with --overwrite."
            )
    if earlier:
        before = _sweep_of(earlier)
        _check_same(before, sweep)
        return dataclasses.replace(sweep, earlier=before)
    return sweep


def _sweep_of(given: dict[str, Any]) -> Sweep:
    values = dict(given)
    if (version := values.pop("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"The options have format version {version}. Upgrade bcgc-mpi.")
    if values.pop("plan", None):
        raise InputError("In a sweep, a plan is one of the schemes: --schemes optimal,plan.json.")
    if "scheme" in values:
        values.setdefault("schemes", values.pop("scheme"))
    of_sweep = {field.name for field in dataclasses.fields(SweepOptions)}
    grid = SweepOptions.from_mapping({name: values.pop(name) for name in of_sweep & values.keys()})
    models = values.pop("stragglers", Settings.stragglers)
    models = models if isinstance(models, list) else [models]
    if not (models and all(isinstance(model, str) for model in models)):
        raise InputError(f"--stragglers must be text, or a list of texts, not {models!r}.")
    sweep = Sweep(grid, tuple(dict.fromkeys(models)), Settings.from_mapping(values))
    if not 0 < len(sweep.stragglers) * len(sweep.schemes) * grid.seeds <= _MOST_RUNS:
        raise InputError(f"A sweep has 1 to {_MOST_RUNS:,} runs. Check --schemes and --seeds.")
    if sweep.common.out is not None:
        for scheme in sweep.schemes:
            sweep.settings(sweep.stragglers[0], scheme, sweep.common.seed)
    return sweep


def _check_same(earlier: Sweep, now: Sweep) -> None:
    """Runs of one sweep are compared, so they must not differ in anything but the grid."""
    before = earlier.record()
    after = now.record()
    free = {"stragglers", "approximate", *earlier.grid.as_record()}
    for name in sorted((before.keys() | after.keys()) - free):
        if before.get(name) != after.get(name):
            raise InputError(
                f"The sweep in {now.folder} has {flag(name)} {before.get(name)}, not "
                f"{after.get(name)}. Resume it as it was, or start another with a new --out."
            )
