"""From `--data` to a training part, a test part, and the record of how they were prepared."""

from __future__ import annotations

import hashlib
import importlib.util
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset

from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.arrays import Arrays, is_libsvm, read_idx, read_libsvm, read_npz
from bcgc_mpi.files.limits import fitting
from bcgc_mpi.files.tables.targets import Targets, held_out, targets_of
from bcgc_mpi.notices import log
from bcgc_mpi.passes.samples.datasets import WholeData
from bcgc_mpi.user_code import UserCode


@dataclass(frozen=True)
class Data:
    train: Any
    test: Any
    #: The content of preprocessing.json.
    preprocessing: dict[str, Any]
    #: Tells a resumed run whether the data is still the same.
    digest: str


def load_data(settings: Settings) -> Data:
    with fitting(path := Path(settings.data).expanduser()):
        return _load(path, settings)


def _load(path: Path, settings: Settings) -> Data:
    code = UserCode.named(settings.data)
    if code is None and settings.data != "digits" and not path.exists():
        raise InputError(
            f"--data {settings.data}: there is no such file or folder. Check the path."
        )
    if code is not None:
        data = _from_dataset(code, settings)
    elif settings.data == "digits":
        data = _from_arrays(_digits(), settings)
    elif path.is_dir():
        data = _from_arrays(read_idx(path), settings)
    elif path.suffix.lower() == ".npz":
        data = _from_arrays(read_npz(path), settings)
    elif is_libsvm(path):
        data = _from_arrays(read_libsvm(path, settings.encoding), settings)
    else:
        from bcgc_mpi.cli.training.tables import learn_table

        return _parted(*learn_table(path, settings))
    if settings.target or settings.ignore or settings.categorical:
        raise InputError(
            f"--target, --ignore and --categorical are for tables, and {settings.data} is none."
        )
    return data


def _digits() -> Arrays:
    """scikit-learn's, from its file if that is where it was: the import takes most of a second."""
    spec = importlib.util.find_spec("sklearn")
    file = Path(str(spec and spec.origin)).parent / "datasets" / "data" / "digits.csv.gz"
    if file.is_file():
        table = np.loadtxt(file, delimiter=",")
        return Arrays(table[:, :-1].reshape(-1, 8, 8), table[:, -1].astype(int))
    from sklearn.datasets import load_digits

    digits = load_digits()
    return Arrays(digits.images, digits.target)


def arranged(inputs: np.ndarray) -> np.ndarray:
    """Return a float32 copy, with images as channels × height × width."""
    if inputs.ndim in (1, 3):
        inputs = inputs[:, None]
    elif inputs.ndim == 4 and inputs.shape[3] <= 4 < inputs.shape[1]:
        inputs = inputs.transpose(0, 3, 1, 2)
    with np.errstate(over="ignore"):
        return inputs.astype(np.float32, order="C")


def standardise(inputs: np.ndarray, mean: Any, scale: Any) -> np.ndarray:
    """In place. A missing value becomes the mean."""
    inputs -= np.asarray(mean, np.float32)
    inputs /= np.asarray(scale, np.float32)
    return np.nan_to_num(inputs, copy=False)


def _from_arrays(arrays: Arrays, settings: Settings) -> Data:
    inputs = arranged(arrays.inputs)
    targets = targets_of(arrays.targets, settings.task)
    if np.isinf(inputs).any():
        row = int(np.isinf(inputs).reshape(len(inputs), -1).any(axis=1).argmax())
        raise InputError(f"{settings.data}: row {row + 1} holds an infinite value. Correct it.")
    if missing := int(np.isnan(inputs).sum()):
        log.warning("%s: %d values are missing, and get the mean.", settings.data, missing)
    test = np.arange(len(inputs)) >= len(inputs) - arrays.tested
    if not arrays.tested:
        test = held_out(targets, settings.test_share, settings.seed)
    # Enough rows to scale by. Pixels share one scale, and other inputs have one each.
    rows = np.flatnonzero(~test)
    sample = np.ma.masked_invalid(inputs[rows[:: max(inputs.size // 10**7, 1)]], copy=False)
    axis = 0 if inputs.ndim == 2 else None
    mean = np.ma.filled(sample.mean(axis, np.float64), 0.0)
    scale = np.ma.filled(sample.std(axis, np.float64), 1.0)
    scale = np.where(scale > 1e-7 * np.abs(mean), scale, 1.0)
    record = {"mean": np.asarray(mean).tolist(), "scale": scale.tolist()}
    return _parted(standardise(inputs, mean, scale), targets, test, record)


def _parted(inputs: np.ndarray, targets: Targets, test: np.ndarray, record: dict[str, Any]) -> Data:
    values, learnt = targets.scaled(~test)
    with ThreadPoolExecutor(1) as thread:
        hashing = thread.submit(hashlib.sha256, np.ascontiguousarray(inputs).data)
        train, held = (
            TensorDataset(
                *(torch.from_numpy(array.compress(rows, 0)) for array in (inputs, values))
            )
            for rows in (~test, test)
        )
    (digest := hashing.result()).update(values.tobytes())
    return Data(train, held, {"shape": inputs.shape[1:]} | learnt | record, digest.hexdigest())


def _from_dataset(code: UserCode, settings: Settings) -> Data:
    """The user's samples are used as they are."""
    torch.manual_seed(settings.seed)
    made = code.function()()
    parts = list(made) if isinstance(made, tuple) and len(made) == 2 else [made]
    for part in parts:
        WholeData(part)
        if not isinstance(part[0], tuple | list) or len(part[0]) != 2:
            raise InputError(f"{code.name} must return a Dataset of (input, target) pairs.")
    labels = np.concatenate([_labels(part) for part in parts])
    if labels.dtype.kind not in "biuf":
        raise InputError(f"{code.name} gives targets of type {labels.dtype}. Give numbers.")
    task = settings.task or ("regression" if labels.dtype.kind == "f" else "classification")
    targets = targets_of(labels, task)
    if task == "classification":
        if labels.min() < 0 or labels.max() > 10**6 or (labels % 1).any():
            raise InputError(f"{code.name} must number its classes from 0.")
        names = [str(number) for number in range(int(labels.max()) + 1)]
        targets = Targets(labels.reshape(-1).astype(np.int64), names)
    if len(parts) == 1:
        test = held_out(targets, settings.test_share, settings.seed)
        parts = [Subset(made, np.flatnonzero(rows).tolist()) for rows in (~test, test)]
    record = {"shape": tuple(np.shape(parts[0][0][0])), **targets.record()}
    return Data(parts[0], parts[1], record, hashlib.sha256(labels.tobytes()).hexdigest())


def _labels(dataset: Any) -> np.ndarray:
    if type(dataset) is TensorDataset:
        labels = dataset.tensors[1]
        return (labels.double() if labels.is_floating_point() else labels).numpy()
    return np.array([np.asarray(dataset[index][1]) for index in range(len(dataset))])
