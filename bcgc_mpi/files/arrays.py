"""Data files that hold arrays: .npz, LIBSVM and IDX."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from bcgc_mpi.errors import InputError
from bcgc_mpi.files.limits import check_count
from bcgc_mpi.files.text import reading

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
    if len(parts) == 1:
        return Arrays(*parts[0])
    inputs, targets = map(np.concatenate, zip(*parts, strict=True))
    return Arrays(inputs, targets, len(inputs) - len(parts[0][0]))


@contextlib.contextmanager
def _plain_arrays(path: Path) -> Iterator[None]:
    try:
        with reading(path):
            yield
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, NotImplementedError) as error:
        raise InputError(
            f"{path} is cut short, or holds more than plain arrays ({error}). Save it again with "
            "numpy.savez, with no Python objects."
        ) from None


def _stated(file: IO[bytes]) -> tuple[tuple[int, ...], int]:
    """Return the shape and the item size that an .npy header states."""
    formats = np.lib.format
    short = formats.read_magic(file) == (1, 0)
    shape, _, kind = (formats.read_array_header_1_0 if short else formats.read_array_header_2_0)(
        file
    )
    return shape, kind.itemsize


def _load(path: Path, files: list[IO[bytes]]) -> list[np.ndarray]:
    """Their sizes are checked first, and together."""
    stated = [_stated(file) for file in files]
    numbers = sum(math.prod(shape) for shape, _ in stated)
    rows = max([1, *(shape[0] for shape, _ in stated if shape)])
    size = -(-sum(math.prod(shape) * size for shape, size in stated) // max(numbers, 1))
    check_count(path, rows, numbers // rows, size * (1 + (len(files) > 2)))
    for file in files:
        file.seek(0)
    return [np.lib.format.read_array(file, allow_pickle=False) for file in files]


def _member(archive: zipfile.ZipFile, stems: tuple[str, ...], *forms: str) -> IO[bytes] | None:
    names = {name.lower().removesuffix(".npy"): name for name in archive.namelist()}
    spellings = (form.format(stem) for form in forms for stem in stems)
    return next((archive.open(names[name]) for name in spellings if name in names), None)


def read_npz(path: Path) -> Arrays:
    with _plain_arrays(path), zipfile.ZipFile(path) as archive:
        files: list[IO[bytes]] = []
        for forms in (("{}_train", "train_{}", "{}"), ("{}_test", "test_{}")):
            inputs = _member(archive, _INPUTS, *forms)
            targets = _member(archive, _TARGETS, *forms)
            if inputs and targets:
                files += [inputs, targets]
            elif not files or inputs or targets:
                held = ", ".join(name.removesuffix(".npy") for name in archive.namelist()[:60])
                raise InputError(
                    f"{path} holds {held or 'nothing'}. Name the arrays x and y, or x_train, "
                    "y_train, x_test and y_test."
                )
        arrays = _load(path, files)
    return _joined(path, list(zip(arrays[::2], arrays[1::2], strict=True)))


def read_samples(path: Path) -> np.ndarray:
    """Inputs alone, from .npy or .npz."""
    with _plain_arrays(path), path.open("rb") as file:
        found: IO[bytes] | None = file
        if zipfile.is_zipfile(path):
            found = _member(zipfile.ZipFile(file), _INPUTS, "{}", "{}_test", "test_{}")
        samples = _load(path, [found])[0] if found else np.empty(0)
    if samples.dtype.kind not in "biuf" or not (samples.ndim and samples.size):
        raise InputError(f"{path} holds no samples. Save an array of numbers, named x in an .npz.")
    return samples


def is_libsvm(path: Path) -> bool:
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if suffixes & {".svm", ".libsvm", ".svmlight"}:
        return True
    if suffixes & {".csv", ".tsv"} or not path.is_file():
        return False
    packers: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
    try:
        with packers.get(path.suffix.lower(), open)(path, "rb") as file:
            head = file.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        return False  # The reader of tables names the fault.
    line = rb"(\s*+#.*+\n)*+\s*+[-+.\deE]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\d][^\s:]*+(?!:)"
    return bool(re.match(line, head))


def read_libsvm(path: Path, encoding: str | None = None) -> Arrays:
    from sklearn.datasets import load_svmlight_file

    from bcgc_mpi.files.tables.sources import unpacked, utf8

    text = utf8(path, unpacked(path), encoding)
    try:
        inputs, targets = load_svmlight_file(io.BytesIO(text), dtype=np.float32)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is not valid LIBSVM, or is cut short ({error}). Each line must read "
            "`label index:value ...`, with rising indices."
        ) from None
    if not len(targets):
        raise InputError(f"{path} has no samples. Each line must read `label index:value ...`.")
    check_count(path, len(targets), inputs.shape[1], stored_bytes=4)
    return _joined(path, [(inputs.toarray(), targets)])


def read_idx(folder: Path) -> Arrays:
    def find(part: str, content: str) -> Path | None:
        pattern = re.compile(rf"(.*-)?({part})[-_]{content}[-._]idx\d[-_]ubyte(\.gz)?", re.I)
        files = (path for path in sorted(folder.iterdir()) if path.is_file())
        return next((path for path in files if pattern.fullmatch(path.name)), None)

    parts = []
    for part in ("train", "t10k|test"):
        images = find(part, "images")
        labels = find(part, "labels")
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
            kind = np.dtype(_IDX_TYPES[code])
            check_count(path, shape[0], math.prod(shape[1:]), kind.itemsize)
            content = file.read((length := math.prod(shape) * kind.itemsize) + 1)
            if len(content) != length:
                raise EOFError
        except (EOFError, struct.error, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path} is cut short or damaged. Download it again.") from None
    return np.frombuffer(content, kind).reshape(shape)
