"""Show a run's workers, its step rate, and where the time goes. It only reads the run folder.

bcgc status runs/first
bcgc status runs/first --watch
"""

from __future__ import annotations

import collections
import contextlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from bcgc_mpi.cli.flags import Parser
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.run_folder import FORMAT_VERSION, SPENT, read_log
from bcgc_mpi.files.text import read_json

# A job writes its status every second of a step. After so many without, it is busy or gone.
_STALE = 5.0
_BAR = 20


def main(argv: Sequence[str]) -> None:
    parser = Parser("status", __doc__)
    parser.add_argument("folder", type=Path, metavar="RUN_DIR")
    parser.add_argument(
        "--watch", action="store_true", help="keep it up to date until the run ends"
    )
    args = parser.parse_args(argv)
    console = Console()
    status = _read(args.folder)
    if not args.watch:
        console.print(_shown(args.folder, status))
        return
    with contextlib.suppress(KeyboardInterrupt), Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(shown := _shown(args.folder, status), refresh=True)
            if status["ended"]:
                return
            if not console.is_terminal:  # `Live` shows only the last one there.
                console.print(shown, "")
            time.sleep(1)
            status = _read(args.folder)


def _read(folder: Path) -> dict[str, Any]:
    if (path := folder / "status.json").exists():
        return read_json(path, FORMAT_VERSION)
    if not any((folder / name).exists() for name in ("run.json", ".lock")):
        raise InputError(f"{folder} is not a run folder. Name the job's --out, or its out=.")
    last = collections.deque(read_log(folder / "steps.jsonl"), maxlen=1)
    blank: dict[str, Any] = {
        "step": 0,
        "loss": None,
        "steps_per_second": None,
        "spent": {},
        "workers": [],
    }
    known = {name: record[name] for record in last for name in ("step", "loss")}
    return blank | known | {"ended": (folder / "summary.json").exists(), "written": time.time()}


def _shown(folder: Path, status: dict[str, Any]) -> Group:
    try:
        parts = [Text(_headline(folder, status)), _workers(status), _spent(status)]
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{folder / 'status.json'} is not as bcgc-mpi wrote it ({error!r}). Remove it."
        ) from None
    return Group(*(part for part in parts if part is not None))


def _headline(folder: Path, status: dict[str, Any]) -> str:
    silence = time.time() - status["written"]
    if status["ended"]:
        state = "finished" if (folder / "summary.json").exists() else "stopped"
    elif silence > _STALE:
        state = f"silent for {silence:.0f} s, so between two steps or killed"
    else:  # A script that runs alone has a loss, and no workers' time.
        is_alone = status["loss"] is not None and not status["spent"]
        state = "running" if status["workers"] or is_alone else "waiting for a worker"
    facts = [f"step {status['step']}"]
    if status["loss"] is not None:
        facts.append(f"loss {float(status['loss']):.4g}")
    if status["steps_per_second"]:
        facts.append(f"{status['steps_per_second']:.3g} steps a second")
    count = len(status["workers"])
    return f"{folder}: {state}, {', '.join(facts)}, {count} worker{'s' * (count != 1)}"


def _workers(status: dict[str, Any]) -> Table | None:
    table = Table("Worker", "Host", "State", "Speed", "Share", "", box=None, padding=(0, 2, 0, 0))
    for worker in status["workers"]:
        speed = "–" if worker["speed"] is None else f"{worker['speed']:.2f}"
        names = (Text(_printable(worker[key])) for key in ("name", "host", "state"))
        table.add_row(*names, speed, f"{worker['share']:.0%}", _bar(worker["share"]))
    return table if status["workers"] else None


def _spent(status: dict[str, Any]) -> Table | None:
    total = sum(status["spent"].values())
    table = Table("The mean worker's time", "Each step", "", "", box=None, padding=(0, 2, 0, 0))
    for name, label in SPENT.items():
        if seconds := status["spent"].get(name):
            table.add_row(
                label, f"{1e3 * seconds:,.1f} ms", f"{seconds / total:.0%}", _bar(seconds / total)
            )
    return table if total else None


def _bar(share: float) -> str:
    return "#" * round(_BAR * min(share, 1))


def _printable(text: str) -> str:
    """A host's name must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
