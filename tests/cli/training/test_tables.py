"""Tables in the shapes and formats that people have, each against the same clean one."""

import bz2
import csv
import gzip
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import safetensors.torch
import torch
from pyarrow import parquet

from bcgc_mpi import InputError, load_predictor, predict
from bcgc_mpi.cli.training.datasets import load_data
from bcgc_mpi.cli.training.models import linear
from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.files.writing import write_json

HEADER = ["weight", "power", "fuel", "price"]
ROWS = [
    [700 + n * 137 % 900, 50 + n * 29 % 83, ["gas", "oil", "wind"][n % 3], 3000 + n * 811 % 9001]
    for n in range(45)
]


def text_of(rows=ROWS, row="{},{},{},{}", header="weight,power,fuel,price\n"):
    return header + "".join(row.format(*cells, n=n + 1) + "\n" for n, cells in enumerate(rows))


CLEAN = text_of()


def load(content, **options):
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_data(Settings(data="table", **{"target": "price"} | options))


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("README.txt", "About the cars")
        archive.writestr("cars/table.csv", CLEAN)


def workbook(file):
    book = openpyxl.Workbook()
    for row in [["Cars"], [], HEADER, *ROWS]:
        book.active.append(row)
    book.save(file)


SAME = {
    "units and currency": text_of(row='{} kg,{}bhp,{},"₹{:,}"'),
    "blanks": text_of(row="  {:<6} {:<4}\t{}  {}", header="weight power fuel price\n"),
    "R's row names": text_of(row='"{n}" {} {} "{}" {}', header='"weight" "power" "fuel" "price"\n'),
    "other separators in cells": text_of(row="{},{},{}|a;b;c|d|e;f,{}"),
    "a long cell": CLEAN.replace("wind", "wind" * 50_000),
    "gz": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "zip": written(zipped),
    "xlsx": written(workbook),
    "Parquet": written(
        lambda file: parquet.write_table(pa.table(list(zip(*ROWS, strict=True)), HEADER), file)
    ),
    "JSON lines": "".join(json.dumps(dict(zip(HEADER, row, strict=True))) + "\n" for row in ROWS),
}


@pytest.mark.parametrize("name", SAME)
def test_each_shape_and_format_gives_the_same_data(name):
    assert load(SAME[name]).digest == load(CLEAN).digest


def test_points_among_hundreds_are_thousands_and_that_is_said(caplog):
    text = text_of(row="{:_};{};{};{:_}", header="weight;power;fuel;price\n").replace("_", ".")
    assert load(text).digest == load(CLEAN).digest
    assert "in the column 'weight' is read as 1111" in caplog.text and "--decimal ." in caplog.text
    assert load(text, decimal=",").digest == load(CLEAN).digest
    assert load(text, decimal=".").preprocessing["target_mean"][0] < 13


@pytest.mark.parametrize("word", ["unknown", "unbekannt"])
def test_a_column_with_many_unknowns_stays_numeric(word):
    def with_gaps(gap):
        return text_of([[a, gap if n % 3 else b, *c] for n, (a, b, *c) in enumerate(ROWS)])

    assert load(with_gaps(word)).digest == load(with_gaps("")).digest


def test_a_first_row_of_data_is_kept_and_that_is_said(caplog):
    assert load(text_of(header=""), target="4").digest == load(CLEAN).digest
    assert "not a header" in caplog.text
    words = text_of([["a", "b"], *[["c", "d"], ["e", "f"]] * 9], "{},{}", "")
    data = load(words, target="2", no_header=True)
    assert len(data.train) + len(data.test) == 19


def test_stray_quotes_swallow_no_row(caplog):
    rows = [[*row[:2], {7: '"gas', 9: 'oil"'}.get(n, row[2]), row[3]] for n, row in enumerate(ROWS)]
    data = load(text_of(rows).replace(",", "\t"))
    assert (len(data.train) + len(data.test), "line 9" in caplog.text) == (45, True)


@pytest.mark.parametrize(
    ("name", "values", "task"),
    [
        ("G3", np.random.default_rng(0).binomial(20, 0.55, 400), "regression"),
        ("grade", np.arange(400) % 21, "regression"),
        ("y", np.arange(400) % 20, "classification"),
        ("y", np.arange(400) % 3, "classification"),
    ],
)
def test_a_grade_is_a_number_and_numbered_classes_are_classes(name, values, task):
    text = text_of(
        [[n * 0.37 % 1, value] for n, value in enumerate(values)], "{},{}", f"x,{name}\n"
    )
    assert load(text, target=name).preprocessing["task"] == task


def test_the_summary_names_each_columns_kind(caplog):
    caplog.set_level("INFO", "bcgc_mpi")
    load(SAME["units and currency"], ignore="power")
    for words in (
        "45 rows",
        "weight (in kg)",
        "fuel (3)",
        "power (--ignore)",
        "price, as a number",
    ):
        assert words in caplog.text


def stored(content):
    """A run whose model gives back the first input, and so shows how a cell was read."""
    record = load(content).preprocessing
    first, model = record["columns"][0], linear(record["shape"], 1)
    record |= {"model": "linear", "target_mean": [first["mean"]], "target_scale": [first["scale"]]}
    Path("run").mkdir()
    write_json(Path("run/preprocessing.json"), record)
    weights = {"1.weight": torch.eye(1, model[1].in_features), "1.bias": torch.zeros(1)}
    safetensors.torch.save_file(weights, "run/model.safetensors")
    return first["mean"]


def predicted(text):
    Path("new.csv").write_text(text)
    return load_predictor("run")("new.csv")


def test_each_data_row_gets_one_result():
    mean = stored(CLEAN)
    text = "fuel,weight,power\ngas,800,60\n,,\n\noil,,70\naverage,900,65\n"
    assert predicted(text) == pytest.approx([800, mean, mean, 900])


def test_the_conventions_of_training_are_used_to_predict():
    stored(text_of(row="{:_} kg;{},5;{};{}", header="weight;power;fuel;price\n").replace("_", "."))
    assert predicted("weight;power;fuel\n1.250 kg;60;gas\n") == pytest.approx([1250])
    with pytest.raises(InputError, match="was in kg"):
        predicted("weight;power;fuel\n1250 lbs;60;gas\n")


def test_the_command_writes_a_csv_in_which_text_stays_text():
    stored(CLEAN)
    Path("new.csv").write_text('weight,power,fuel,@note\n800,-60,gas,"=SUM(A1,B1)"\n')
    predict.main(["run", "new.csv", "--out", "out.csv"])
    header, row = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["weight", "power", "fuel", "'@note", "prediction"]
    assert (row[:4], float(row[4])) == (["800", "-60", "gas", "'=SUM(A1,B1)"], pytest.approx(800))
    with pytest.raises(InputError, match="--overwrite"):
        predict.main(["run", "new.csv", "--out", "out.csv"])


def test_a_table_encoded_in_several_blocks_is_the_same(monkeypatch):
    whole = load(CLEAN)
    monkeypatch.setattr("bcgc_mpi.files.tables.columns._ROWS_IN_CACHE", 7)
    blocks = load(CLEAN)
    assert torch.equal(blocks.train.tensors[0], whole.train.tensors[0])
    assert torch.equal(blocks.test.tensors[0], whole.test.tensors[0])


def test_numbers_that_are_codes_are_named_and_can_be_made_categories(caplog):
    text = "site,price\n" + "".join(f"{70113 + n % 4 * 977},{n * 1.5}\n" for n in range(40))
    assert "categories" not in load(text).preprocessing["columns"][0]
    assert "--categorical site" in caplog.text
    data = load(text, categorical="Site")
    assert data.preprocessing["columns"][0]["categories"] == ["70113", "71090", "72067", "73044"]
    assert data.train.tensors[0].sum(1).tolist() == [1] * 32


@pytest.mark.parametrize(
    "between", [",,,\nSecond year,,,\nweight,power,fuel,price\n", "See note,,,\n"]
)
def test_a_title_between_two_sections_is_left_out(between):
    assert (
        load(text_of(ROWS[:20]) + between + text_of(ROWS[20:], header="")).digest
        == load(CLEAN).digest
    )
