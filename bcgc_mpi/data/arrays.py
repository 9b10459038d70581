"""Data files that hold arrays: .npz, LIBSVM and IDX."""

from __future__ import annotations

import gzip
import io
import math
import re
import struct
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bcgc_mpi.data.columns import MOST_NUMBERS, check_count
from bcgc_mpi.data.grid import MOST_BYTES
from bcgc_mpi.errors import InputError
from bcgc_mpi.files import read_text, reading

_INPUTS = ("x", "data", "images", "inputs", "features", "arr_0")
_TARGETS = ("y", "target", "labels", "targets", "label", "arr_1")
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


class Arrays(NamedTuple):
    inputs: np.ndarray
    targets: np.ndarray
    #: How many rows at the end are the file's own test part.
    tested: int = 0


def _joined(path: Path, parts: list[tuple[np.ndarray, np.ndarray]]) -> Arrays:
    for inputs, targets in parts:
        if inputs.dtype.kind not in "biuf" or targets.dtype.kind not in "biufUS":
            raise InputError(
                f"{path} holds {inputs.dtype} and {targets.dtype}. Save plain numbers."
            )
        if not (inputs.ndim and targets.ndim and inputs.size) or len(inputs) != len(targets):
            raise InputError(
                f"{path} has inputs of shape {inputs.shape} and targets of shape {targets.shape}. "
                "Give one target for each row of inputs."
            )
    if len({(inputs.shape[1:], targets.shape[1:]) for inputs, targets in parts}) > 1:
        raise InputError(f"{path}: the training and the test part differ in shape. Match them.")
    inputs, targets = map(np.concatenate, zip(*parts, strict=True))
    return Arrays(inputs, targets, len(inputs) - len(parts[0][0]))


def read_npz(path: Path) -> Arrays:
    try:
        with reading(path), zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 8 * MOST_NUMBERS:
                raise InputError(
                    f"{path} unpacks to over 8 GB. Load it with a Dataset of your own."
                )
        with np.load(path, allow_pickle=False) as file:
            names = {name.lower(): name for name in file.files}

            def find(stems: tuple[str, ...], *forms: str) -> np.ndarray | None:
                spellings = (form.format(stem) for form in forms for stem in stems)
                return next((file[names[name]] for name in spellings if name in names), None)

            parts = []
            for forms in (("{}_train", "train_{}", "{}"), ("{}_test", "test_{}")):
                inputs, targets = find(_INPUTS, *forms), find(_TARGETS, *forms)
                if inputs is not None and targets is not None:
                    parts.append((inputs, targets))
                elif not parts or inputs is not None or targets is not None:
                    raise InputError(
                        f"{path} holds {', '.join(file.files) or 'nothing'}. Name the arrays x and "
                        "y, or x_train, y_train, x_test and y_test."
                    )
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError) as error:
        raise InputError(
            f"{path} is cut short, or holds more than plain arrays ({error}). Save it again with "
            "numpy.savez, with no Python objects."
        ) from None
    return _joined(path, parts)


def is_libsvm(path: Path) -> bool:
    if path.suffix.lower() in (".svm", ".libsvm", ".svmlight"):
        return True
    if path.suffix.lower() in (".csv", ".tsv") or not path.is_file():
        return False
    with reading(path), path.open("rb") as file:
        head = file.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return bool(re.match(rb"(\s*#.*\n)*\s*[-+.\deE]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\d]", head))


def read_libsvm(path: Path) -> Arrays:
    from sklearn.datasets import load_svmlight_file

    text = read_text(path, MOST_BYTES).replace("\r", "\n")
    try:
        inputs, targets = load_svmlight_file(io.BytesIO(text.encode()), dtype=np.float32)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is not valid LIBSVM, or is cut short ({error}). Each line must read "
            "`label index:value ...`, with rising indices."
        ) from None
    if not len(targets):
        raise InputError(f"{path} has no samples. Each line must read `label index:value ...`.")
    check_count(path, *inputs.shape)
    return _joined(path, [(inputs.toarray(), targets)])


def read_idx(folder: Path) -> Arrays:
    def find(part: str, content: str) -> Path | None:
        pattern = re.compile(rf"(.*-)?({part})[-_]{content}[-._]idx\d[-_]ubyte(\.gz)?", re.I)
        files = (path for path in sorted(folder.iterdir()) if path.is_file())
        return next((path for path in files if pattern.fullmatch(path.name)), None)

    parts = []
    for part in ("train", "t10k|test"):
        images, labels = find(part, "images"), find(part, "labels")
        if images and labels:
            parts.append((_read_idx_file(images), _read_idx_file(labels)))
        elif not parts or images or labels:
            name = part.partition("|")[0]
            raise InputError(
                f"{folder} lacks {name}-images-idx3-ubyte or {name}-labels-idx1-ubyte (or .gz). "
                "A folder given to --data must hold MNIST-style files."
            )
    return _joined(folder, parts)


def _read_idx_file(path: Path) -> np.ndarray:
    with reading(path), path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        try:
            zeros, code, dimensions = struct.unpack(">HBB", file.read(4))
            if zeros or code not in _IDX_TYPES or not 0 < dimensions < 5:
                raise InputError(f"{path} is not an IDX file. Download it again.")
            shape = struct.unpack(f">{dimensions}I", file.read(4 * dimensions))
            check_count(path, shape[0], math.prod(shape[1:]))
            kind = np.dtype(_IDX_TYPES[code])
            content = file.read((length := math.prod(shape) * kind.itemsize) + 1)
            if len(content) != length:
                raise EOFError
        except (EOFError, struct.error, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path} is cut short or damaged. Download it again.") from None
    return np.frombuffer(content, kind).reshape(shape)
