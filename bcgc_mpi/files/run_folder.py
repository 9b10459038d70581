"""The run folder: its files, who may write to it, and how it is read back."""

from __future__ import annotations

import contextlib
import fcntl
import itertools
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.text import reading
from bcgc_mpi.files.writing import replacing
from bcgc_mpi.notices import log

FORMAT_VERSION = 1
#: That of preprocessing.json for a table.
PREPROCESSING_VERSION = 2
LOGS = ("steps.jsonl", "events.jsonl", "timeline.jsonl")
RESULTS = ("summary.json", "model.safetensors")
_SETTINGS = ("run.json", "plan.json", "config.toml", "preprocessing.json")
_FILES = (*_SETTINGS, "status.json", *LOGS, *RESULTS)
RUN_PATTERNS = (
    *_FILES,
    "checkpoints/step-*.safetensors*",
    "tensorboard/events.out.tfevents.*",
)
#: `bcgc` sets this to a random name of the job, a space, and the number of this attempt at it.
ATTEMPT = "BCGC_ATTEMPT"
#: What a step's time can go to, by its name under `spent` in `steps.jsonl`.
SPENT = {
    "counted": "Passes that counted",
    "padding": "Padding in those",
    "wasted": "Wasted passes",
    "messages": "Messages and waiting",
    "checks": "Watching and checking",
    "user": "Your code on rank 0",
}
_LONGEST_LINE = 64 << 20


def run_files(folder: Path, patterns: Sequence[str] = RUN_PATTERNS) -> list[Path]:
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def is_restarted_in(folder: Path) -> bool:
    """Return whether an earlier attempt of this job has made the folder its own.

    Then the job carries on there, whatever it was told to do with the run that it first found.
    """
    with contextlib.suppress(OSError, ValueError):
        return _is_earlier_attempt((folder / ".lock").read_text())
    return False


def check_free(folder: Path, overwrite: bool, resume: bool) -> None:
    if overwrite and resume:
        raise InputError("--overwrite and --resume contradict each other. Choose one.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file. Name a folder.")
    if not (overwrite or resume) and (found := run_files(folder)):
        raise InputError(
            f"{folder} already holds a run ({found[0].name}). Name another --out, carry on with "
            "--resume, or replace it with --overwrite."
        )


@contextlib.contextmanager
def claimed(
    folder: Path, overwrite: bool, resume: bool, patterns: Sequence[str] = RUN_PATTERNS
) -> Iterator[None]:
    """Make the folder this job's own. `overwrite` removes only the files of those patterns."""
    check_free(folder, overwrite, resume)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder / ".lock", os.O_CREAT | os.O_RDWR, 0o666)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Name another --out."
        ) from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another job is writing to {folder}. Wait for it, or name another --out."
            ) from None
        except OSError:  # Some cluster file systems have no locks.
            pass
        check_free(folder, overwrite, resume)  # Another job may have come and gone meanwhile.
        for path in run_files(folder, patterns) if overwrite else ():
            path.unlink()
        os.ftruncate(lock, os.write(lock, _attempt().encode()))
        yield
    finally:
        os.close(lock)


def read_log(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the records of a .jsonl file. A last line that a crash cut short is passed over."""
    if not path.exists():
        return
    with reading(path), path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                record = None
            if isinstance(record, dict) and isinstance(record.get("step"), int):
                yield record
            elif line.endswith(b"\n") and line.strip():
                log.warning("%s, line %d is damaged, and is passed over.", path, number)


def keep_copy(folder: Path) -> Path:
    """Copy the run, but for its checkpoints, to a new folder inside its own, and return that."""
    places = (folder / "earlier" / str(number) for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir(parents=True)
    for path in run_files(folder, _FILES):
        shutil.copyfile(path, place / path.name)
    return place


def rewind(folder: Path, step: int) -> None:
    """Forget what came after `step`, which is about to be done again.

    What a crash has left after a checkpoint is just dropped. Any other run is kept as a copy.
    """
    finished = (folder / "summary.json").exists()
    last = max((record["step"] for record in read_log(folder / "steps.jsonl")), default=0)
    if last > step and (finished or not step):
        copy = keep_copy(folder)
        log.warning(
            "%s holds a run of %d steps, and this one goes on from %s. That run is kept in %s.",
            *(folder, last, f"step {step}" if step else "no checkpoint", copy),
        )
    (folder / "summary.json").unlink(missing_ok=True)
    for name in LOGS:
        with replacing(folder / name) as scratch, scratch.open("w") as file:
            kept = (record for record in read_log(folder / name) if record["step"] <= step)
            file.writelines(json.dumps(record) + "\n" for record in kept)


def _attempt() -> str:
    """Return the mark of this attempt at the job, which is empty without `bcgc`."""
    return os.environ.get(ATTEMPT, "")


def _is_earlier_attempt(mark: str) -> bool:
    """Return whether the mark is that of another attempt at this same job."""
    return bool(mark) and mark != _attempt() and mark.split()[:1] == _attempt().split()[:1]
