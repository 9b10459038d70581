"""The options of `train`, from flags, a TOML file, or the run that is resumed."""

from __future__ import annotations

import argparse
import dataclasses
import datetime
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bcgc_mpi.cli.flags import Parser, read_config
from bcgc_mpi.cli.launcher.listening import add_listening_flags
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.run_folder import FORMAT_VERSION, check_free, is_restarted_in
from bcgc_mpi.files.writing import write_text
from bcgc_mpi.options import Options, checked_cut, option

_RUNS = Path("runs")


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    model: str = option("mlp", "linear, mlp, cnn, or FILE.py:FUNCTION")
    data: str = option(
        "digits",
        "digits, a table, an .npz or LIBSVM file, an IDX folder, or FILE.py:FUNCTION",
        metavar="SOURCE",
    )
    target: str | None = option(
        None, "the table's column to predict, by name or by position from 1", metavar="COLUMN"
    )
    ignore: str | None = option(None, "the table's columns to leave out", metavar="A,B")
    categorical: str | None = option(
        None, "the table's columns whose numbers are codes, and no quantities", metavar="A,B"
    )
    task: str | None = option(
        None, "what to learn (default: by the target)", choices=("classification", "regression")
    )
    test_share: float = option(0.2, "the share of the data held out for testing", least=0)
    steps: int = option(60, "how many steps to train", least=1)
    batch_size: int | None = option(None, "samples per step (default: all, up to 4096)", least=1)
    cut: str | None = option(
        None,
        "cut each batch into pieces of N samples, as a model with BatchNorm needs, or never "
        "(default: anywhere)",
        metavar="N",
    )
    optimizer: str = option(
        "adam",
        "from torch.optim",
        choices=("adam", "adamw", "sgd", "rmsprop"),
    )
    momentum: float | None = option(
        None, "for sgd (default: 0.9; 0 is plain gradient descent) and rmsprop", least=0
    )
    lr: float = option(0.01, "the learning rate", positive=True)
    weight_decay: float | None = option(
        None, "the optimizer's weight decay (default: by the size of the data)", least=0
    )
    schedule: str = option("constant", "of the learning rate", choices=("constant", "cosine"))
    checkpoint_every: int | None = option(
        None, "steps between checkpoints; 0 for none but the last (default: a minute)", least=0
    )

    def __post_init__(self) -> None:
        if type(self.cut) is int:  # As a TOML file has it.
            object.__setattr__(self, "cut", str(self.cut))
        super().__post_init__()
        checked_cut(self.declared_cut)
        if self.test_share >= 1:
            raise InputError(f"--test-share must be below 1, not {self.test_share}.")
        if self.momentum is not None and self.optimizer not in ("sgd", "rmsprop"):
            raise InputError(f"{self.optimizer} takes no --momentum. Add --optimizer sgd.")
        if (self.momentum or 0) >= 1:
            raise InputError(f"--momentum must be below 1, not {self.momentum}.")

    @property
    def folder(self) -> Path:
        assert self.out is not None
        return Path(self.out)

    @property
    def declared_cut(self) -> str | int:
        """The built-in losses are means over samples, so by default a batch may be cut anywhere."""
        cut = (self.cut or "always").strip().lower()
        return int(cut) if cut.isdecimal() and len(cut) < 20 else cut

    def for_connect(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(Options)}
        if self.target:  # Then these two describe the table, and not a trace.
            values |= {"decimal": None, "no_header": False}
        return values | {"cut": self.declared_cut}

    def save(self) -> None:
        """Without the folder's own name, so that --config with this file repeats the run."""
        import tomli_w

        values = {
            name: value
            for name, value in dataclasses.asdict(self).items()
            if value is not None and name not in ("out", "overwrite", "resume")
        }
        text = tomli_w.dumps({"format_version": FORMAT_VERSION} | values)
        write_text(self.folder / "config.toml", text)


def parser_for_train(description: str | None) -> Parser:
    parser = Parser("train", description)
    parser.add_options(Settings)
    add_listening_flags(parser)  # They are taken out before the settings are read.
    parser.add_argument(
        "--resume",
        nargs="?",
        const=True,
        default=argparse.SUPPRESS,
        metavar="DIR",
        help="carry on with the run in DIR, in --out, or else the latest in runs/",
    )
    return parser


def read_settings(argv: Sequence[str], description: str | None = None) -> Settings:
    given = parser_for_train(description).given(argv)
    if isinstance(given.get("resume"), str):
        if Path(str(given.setdefault("out", given["resume"]))) != Path(given["resume"]):
            raise InputError("--resume DIR and --out name different folders. Drop --out.")
        if not Path(given["resume"]).is_dir():
            raise InputError(f"--resume {given['resume']}: there is no such run folder.")
        given["resume"] = True
    if "out" not in given:
        given["out"] = _latest_folder() if given.get("resume") else new_folder()
    if is_restarted_in(Path(str(given["out"]))):
        given |= {"resume": True, "overwrite": False}
    if given.get("resume") and (config := Path(str(given["out"])) / "config.toml").exists():
        given = read_config(config) | given
    version = given.pop("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"The options have format version {version}. Upgrade bcgc-mpi.")
    settings = Settings.from_mapping(given)
    check_free(settings.folder, settings.overwrite, settings.resume)
    return settings


def new_folder() -> Path:
    """Return a name that no other job takes, even one that starts in the same second."""
    return _RUNS / f"{datetime.datetime.now():%Y-%m-%d-%H%M%S}-{secrets.token_hex(3)}"


def _latest_folder() -> Path:
    configs = sorted(_RUNS.glob("*/config.toml"), key=lambda path: path.stat().st_mtime)
    if not configs:
        raise InputError(f"--resume finds no run in {_RUNS}/. Name its folder: --resume DIR.")
    return configs[-1].parent
