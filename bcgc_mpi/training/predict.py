"""Applies the model of a finished `train` run to new rows."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn

from bcgc_mpi.data.columns import Table
from bcgc_mpi.errors import InputError
from bcgc_mpi.files import read_json, reading
from bcgc_mpi.runs.folder import FORMAT_VERSION
from bcgc_mpi.training.datasets import arranged, standardise
from bcgc_mpi.training.models import MODELS, for_model


class Predictor:
    def __init__(self, model: nn.Module, record: dict[str, Any]) -> None:
        self.model, self._record = model, record

    def __call__(self, rows: Any, encoding: str | None = None) -> list[Any]:
        """A class name or a value for each row: a table's path if it learnt one, else an array."""
        record = self._record
        with torch.no_grad():
            chunks = self._inputs(rows, encoding).split(1024)
            outputs = torch.cat([self.model(for_model(self.model, chunk)) for chunk in chunks])
        values = outputs.reshape(len(outputs), -1)[:, : record["outputs"]].cpu().double().numpy()
        if "classes" in record:
            return [record["classes"][number] for number in values.argmax(axis=1)]
        values = values * record.get("target_scale", 1) + record.get("target_mean", 0)
        return (values[:, 0] if record["outputs"] == 1 else values).tolist()

    def _inputs(self, rows: Any, encoding: str | None) -> torch.Tensor:
        record = self._record
        if ("columns" in record) != isinstance(rows, str | os.PathLike):
            wanted = "the path of a CSV file" if "columns" in record else "an array of samples"
            raise InputError(f"This model takes {wanted}, like the data that it learnt from.")
        if "columns" in record:
            table = Table(Path(rows), [column["name"] for column in record["columns"]], encoding)
            return torch.from_numpy(table.encoded(record["columns"]))
        inputs = arranged(np.asarray(rows)) if "mean" in record else torch.as_tensor(rows)
        if list(inputs.shape[1:]) != record["shape"]:
            raise InputError(
                f"The model takes samples of shape {record['shape']}, not {list(inputs.shape[1:])}."
            )
        if isinstance(inputs, torch.Tensor):
            return inputs
        return torch.from_numpy(standardise(inputs, record["mean"], record["scale"]))


def load_predictor(folder: str | os.PathLike[str], model: nn.Module | None = None) -> Predictor:
    """The run's trained model with its preprocessing. Pass `model` if it was your own."""
    record = read_json(Path(folder) / "preprocessing.json", FORMAT_VERSION)
    if model is None:
        if record["model"] not in MODELS:  # A run folder is data, so no code in it is ever run.
            raise InputError(f"This run trained {record['model']}. Build that, and pass model=.")
        model = MODELS[record["model"]](tuple(record["shape"]), record["outputs"])
    with reading(path := Path(folder) / "model.safetensors"):
        try:
            model.load_state_dict(safetensors.torch.load_file(path))
        except (safetensors.SafetensorError, RuntimeError) as error:
            raise InputError(f"{path} is damaged, or is for another model: {error}") from None
    return Predictor(model.eval(), record)
