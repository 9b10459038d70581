"""What is to be predicted: classes or numbers, and a test part that has its share of each."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcgc_mpi.errors import InputError

# Whole numbers with more values than this are taken for a quantity.
_MOST_GUESSED_CLASSES = 30
_MOST_CLASSES = 100_000
# In a table, whole numbers with more values than this need a reason to count as classes.
_FEW_CLASSES = 10
_CLASS_NAME = re.compile(r"class|label|categor|type|species|digit|letter|cluster|kind|(\b|_)id\b")
_QUANTITY_NAME = re.compile(
    r"grade|score|price|(\b|_)age|count|amount|points|marks?\b|rings|cost|years|days|hours"
)


@dataclass(frozen=True)
class Targets:
    #: Class numbers, or rows × outputs.
    values: np.ndarray
    classes: list[str] | None = None

    @classmethod
    def of_classes(cls, codes: np.ndarray, names: list[str]) -> Targets:
        if not 2 <= len(names) <= min(max(0.9 * len(codes), 9), _MOST_CLASSES):
            raise InputError(
                f"The target has {len(names)} distinct values in {len(codes)} rows, so there are "
                "no classes to learn. Choose another --target or --task."
            )
        return cls(codes.astype(np.int64), names)

    def record(self) -> dict[str, Any]:
        if self.classes:
            return {"task": "classification", "outputs": len(self.classes), "classes": self.classes}
        return {"task": "regression", "outputs": self.values.shape[1]}

    def scaled(self, train: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        if self.classes:
            return self.values, self.record()
        mean = self.values[train].mean(axis=0)
        scale = self.values[train].std(axis=0)
        scale[scale == 0] = 1
        learnt = {"target_mean": mean.tolist(), "target_scale": scale.tolist()}
        return ((self.values - mean) / scale).astype(np.float32), self.record() | learnt


def targets_of(values: np.ndarray, task: str | None) -> Targets:
    if len(values) < 2:
        raise InputError(f"The data has {len(values)} rows with a target. It needs at least 2.")
    table = values.reshape(len(values), -1)
    if values.dtype.kind in "US":
        if task == "regression" or table.shape[1] > 1:
            raise InputError("The targets are text, so they must be one class per row.")
        names, codes = np.unique(table[:, 0].astype(str), return_inverse=True)
        return Targets.of_classes(codes, names.tolist())
    table = table.astype(np.float64)
    if not np.isfinite(table).all():
        row = int(np.isfinite(table).all(axis=1).argmin())
        raise InputError(f"The target in row {row + 1} is not a finite number. Correct the row.")
    if table.shape[1] > 1:
        one_hot = np.isin(table, (0, 1)).all() and (table.sum(axis=1) == 1).all()
        if task == "classification" and not one_hot:
            raise InputError("Classification needs one target per row. Use --task regression.")
        if task == "regression" or not one_hot:
            return Targets(table)
        table = table.argmax(axis=1)[:, None].astype(np.float64)
    distinct, codes = np.unique(table[:, 0], return_inverse=True)
    numbered = distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
    few = len(distinct) <= _MOST_GUESSED_CLASSES or (numbered and values.dtype.kind in "iu")
    discrete = (distinct % 1 == 0).all() and few and len(distinct) <= max(len(table) / 3, 2)
    if task == "regression" or not (task or discrete):
        return Targets(table)
    return Targets.of_classes(codes, [f"{value + 0:.15g}" for value in distinct])


def task_of(name: str, values: np.ndarray) -> str | None:
    """For a table's column of numbers. None leaves it to `targets_of`."""
    distinct, counts = np.unique(values, return_counts=True)
    name = name.lower()
    if (distinct % 1 != 0).any() or len(distinct) <= _FEW_CLASSES / 2:
        return None
    if _CLASS_NAME.search(name) and len(distinct) <= len(values) / 3:
        return "classification"
    if _QUANTITY_NAME.search(name):
        return "regression"
    # Classes are numbered without gaps and drawn about equally, and a quantity has rare extremes.
    numbered = distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
    even = numbered and counts.min() >= 0.7 * np.median(counts)
    return None if even or len(distinct) <= _FEW_CLASSES else "regression"


def held_out(targets: Targets, share: float, seed: int) -> np.ndarray:
    """A mask of the test rows: shuffled, then taken evenly along the classes or the values."""
    count = len(targets.values)
    rng = np.random.default_rng([seed, 7])
    keys = targets.values.reshape(count, -1)[:, 0]
    if not targets.classes:  # Strata of about ten neighbours.
        keys = np.argsort(np.argsort(keys, kind="stable")) // 10
    shuffled = np.argsort(rng.random(count))
    keys = keys.astype(np.min_scalar_type(keys.max()))  # Short numbers sort far faster.
    order = shuffled[np.argsort(keys[shuffled], kind="stable")]
    test = np.zeros(count, bool)
    test[order] = np.diff(np.floor(np.arange(count + 1) * share)) > 0
    return test
