"""Applies the model of a finished `train` run to new rows."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn

from bcgc_mpi.cli.training.datasets import arranged, standardise
from bcgc_mpi.cli.training.models import MODELS, Recipe, for_model
from bcgc_mpi.errors import InputError
from bcgc_mpi.files.limits import fitting
from bcgc_mpi.files.run_folder import PREPROCESSING_VERSION
from bcgc_mpi.files.tables.columns import Table
from bcgc_mpi.files.text import read_json, reading
from bcgc_mpi.user_code import UserCode


class Predictor:
    def __init__(self, model: nn.Module, record: dict[str, Any]) -> None:
        self.model = model
        self._record = record

    @property
    def takes_tables(self) -> bool:
        return "columns" in self._record

    def __call__(
        self, rows: Any, encoding: str | None = None, decimal: str | None = None
    ) -> list[Any]:
        """A class name or a value for each row: a table's path if it learnt one, else an array."""
        if self.takes_tables != isinstance(rows, str | os.PathLike):
            wanted = "the path of a table" if self.takes_tables else "an array of samples"
            raise InputError(f"This model takes {wanted}, like the data that it learnt from.")
        if self.takes_tables:
            return self.of_table(self.table(Path(rows), encoding, decimal))
        return self._results(self._inputs(rows))

    def table(self, path: Path, encoding: str | None, decimal: str | None) -> Table:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        with fitting(path):
            return Table.as_in_training(path, self._record, encoding, decimal)

    def of_table(self, table: Table) -> list[Any]:
        return self._results(torch.from_numpy(table.encoded(self._record["columns"])))

    def _results(self, inputs: torch.Tensor) -> list[Any]:
        record = self._record
        with torch.no_grad():
            chunks = inputs.split(1024)
            outputs = torch.cat([self.model(for_model(self.model, chunk)) for chunk in chunks])
        values = outputs.reshape(len(outputs), -1)[:, : record["outputs"]].cpu().double().numpy()
        if "classes" in record:
            return [record["classes"][number] for number in values.argmax(axis=1)]
        values = values * record.get("target_scale", 1) + record.get("target_mean", 0)
        return (values[:, 0] if record["outputs"] == 1 else values).tolist()

    def _inputs(self, rows: Any) -> torch.Tensor:
        record = self._record
        inputs = arranged(np.asarray(rows)) if "mean" in record else torch.as_tensor(rows)
        if list(inputs.shape[1:]) != record["shape"]:
            raise InputError(
                f"The model takes samples of shape {record['shape']}, not {list(inputs.shape[1:])}."
            )
        if isinstance(inputs, torch.Tensor):
            return inputs
        return torch.from_numpy(standardise(inputs, record["mean"], record["scale"]))


def load_predictor(folder: str | os.PathLike[str], model: nn.Module | None = None) -> Predictor:
    """Return the trained model of the `train` run in `folder`, with its preprocessing.

    Call it with a table's path or an array, for a prediction of each row. Pass `model` if it was
    your own. Raises `InputError` if the folder holds no finished run, or the model does not fit.
    """
    record = read_json(Path(folder) / "preprocessing.json", PREPROCESSING_VERSION)
    if model is None:
        if record["model"] not in MODELS:  # A run folder is data, so no code in it is ever run.
            raise InputError(
                f"This run trained {record['model']}. Build that and pass model=, or name it with "
                "--model."
            )
        model = MODELS[record["model"]](tuple(record["shape"]), record["outputs"])
    with reading(path := Path(folder) / "model.safetensors"):
        try:
            model.load_state_dict(safetensors.torch.load_file(path))
        except (safetensors.SafetensorError, RuntimeError) as error:
            raise InputError(f"{path} is damaged, or is for another model: {error}") from None
    return Predictor(model.eval(), record)


def own_model(folder: Path, name: str) -> nn.Module:
    """Return what `FILE.py:FUNCTION` builds for this run."""
    record = read_json(folder / "preprocessing.json", PREPROCESSING_VERSION)
    if (code := UserCode.named(name)) is None:
        raise InputError(f"--model {name} names no function. Write FILE.py:FUNCTION.")
    example = torch.zeros(1, *record["shape"])
    return Recipe(code, example, record["outputs"], record["task"]).build()
