"""Whether the user's files are still those that a run has read."""

from __future__ import annotations

import functools
import hashlib
from pathlib import Path

from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.files.run_folder import FORMAT_VERSION
from bcgc_mpi.files.text import read_json
from bcgc_mpi.planning.stragglers import trace_path


def _files_of(run: Settings) -> dict[str, Path]:
    """Return the user's files that a run's options name, by the option."""
    paths = {
        name: Path(value).expanduser() for name in ("plan", "data") if (value := getattr(run, name))
    }
    for name in ("scheme", "code", "stragglers", "model", "data"):
        file = str(getattr(run, name)).strip().rpartition(":")[0]
        if file.endswith(".py"):
            paths[name] = Path(file).expanduser()
    if trace := trace_path(run.stragglers):
        paths["stragglers"] = trace / "steps.jsonl" if trace.is_dir() else trace
    return {name: path for name, path in paths.items() if path.is_file()}


def digests_of(run: Settings) -> dict[str, str]:
    """Return what `run.json` keeps as `files_sha256`."""
    return {name: _digest(path, path.stat().st_mtime_ns) for name, path in _files_of(run).items()}


@functools.cache
def _digest(path: Path, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def edited_since(run: Settings) -> list[Path]:
    """Return the files that differ from what the run in its folder has read."""
    if not (record := run.folder / "run.json").exists():
        return []
    files = _files_of(run)
    before = read_json(record, FORMAT_VERSION).get("files_sha256")
    if before is None:  # The format promises only the data's digest, so the rest go by their dates.
        files.pop("data", None)
        return [path for path in files.values() if path.stat().st_mtime > record.stat().st_mtime]
    return [files[name] for name, digest in digests_of(run).items() if digest != before.get(name)]
