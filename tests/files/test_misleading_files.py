"""Logs and tables that look like something that they are not."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from bcgc_mpi import InputError
from bcgc_mpi.cli.training.datasets import load_data
from bcgc_mpi.cli.training.settings import Settings
from bcgc_mpi.files.traces import read_trace
from bcgc_mpi.files.writing import write_json

TIMES = (4 + np.random.default_rng(0).random(24)).round(3).tolist()


def trace(lines):
    Path("log").write_text("\n".join(lines) + "\n")
    return read_trace(Path("log"))


def table(content, **options):
    Path("table").write_bytes(content)
    return load_data(Settings(data="table", target="y", **options))


@pytest.mark.parametrize(
    "row",
    [
        lambda n, time: f"{n // 3 + 1},{time}",
        lambda n, time: f"{n // 2 % 6 + 1},{time}",
        lambda n, time: f"{time},{n % 4 + 1}",
        lambda n, time: f"{n // 4 + 1},{n % 4 + 1},{time}",
    ],
)
def test_a_column_that_counts_is_no_worker(row):
    assert trace(map(row, range(24), TIMES)).ravel().tolist() == TIMES


def test_whole_numbers_beside_fractions_are_asked_about():
    with pytest.raises(InputError, match="--times"):
        trace(f"{n * n % 7 + 1},{time}" for n, time in enumerate(TIMES))


@pytest.mark.parametrize("first", [[40.0], [40.0, 9.5]])
def test_a_warm_up_is_no_straggler(first, caplog):
    assert trace(["seconds", *map(str, first + TIMES)]).ravel().tolist() == TIMES
    assert "warm-up" in caplog.text


def test_one_slow_worker_in_the_first_round_is_a_straggler():
    rows = [[40.0, 4.5, 4.25], *np.reshape(TIMES, (8, 3)).tolist()]
    assert trace(",".join(map(str, row)) for row in rows).tolist() == rows


def test_columns_of_fixed_width_may_have_empty_cells():
    rows = [("JobID", "Partition", "Elapsed"), ("-" * 9, "-" * 10, "-" * 9)]
    for job in range(1, 5):
        rows += [(job, "long q", f"00:0{job}:10"), (f"{job}.batch", "", f"00:0{job}:09")]
    found = trace(f"{job:<9} {queue:>10} {time:>9} " for job, queue, time in rows)
    assert found.ravel().tolist() == [70, 130, 190, 250]


def test_a_json_document_is_read_or_named():
    rows = [{"step": n, "seconds": time} for n, time in enumerate(TIMES)]
    assert trace([json.dumps({"name": "a", "steps": rows}, indent=1)]).ravel().tolist() == TIMES
    with pytest.raises(InputError, match="no step times"):
        trace([json.dumps({"log_history": [{"step": 1, "eval_runtime": 2.0}]}, indent=1)])
    with pytest.raises(InputError, match="one JSON object"):
        trace([json.dumps({"a": rows, "b": rows}, indent=1)])


def test_rows_of_several_kinds_are_named_before_a_zero():
    rows = (f"{n},0,{kind},{t}" for n in range(4) for kind, t in [("pass", 1.5), ("wait", 0)])
    with pytest.raises(InputError, match="differ in phase"):
        trace(["step,rank,phase,seconds", *rows])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"% about\n\n@RELATION a\n@attribute y real\n@data\n1\n", "ARFF"),
        (gzip.compress(b"@relation a\n"), "ARFF"),
        (pickle.dumps({"y": [1]}), "a pickle"),
        (b"\x89HDF\r\n\x1a\n\0\0", "HDF5"),
        (b"<!DOCTYPE html>\n<p>Not found", "web page"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, name):
    with pytest.raises(InputError, match=f"{name}.*not read"):
        table(content)


@pytest.mark.parametrize(("value", "notices"), [(-9999, 2), (999.9, 2), (-3, 0)])
def test_nines_far_from_the_rest_get_a_notice(value, notices, caplog):
    rows = [(value, value)] * 2 + list(zip(TIMES, reversed(TIMES), strict=True))
    table(("x,y\n" + "".join(f"{x},{y}\n" for x, y in rows)).encode())
    assert caplog.text.count("looks like a missing value") == notices


def test_sentences_that_repeat_are_free_text_unless_a_resumed_run_began_with_them():
    rows = (f"{t},we liked part {n // 2} a lot,{n % 2}\n" for n, t in enumerate(TIMES))
    content = ("x,remark,y\n" + "".join(rows)).encode()
    assert [one["name"] for one in table(content).preprocessing["columns"]] == ["x"]
    Path("run").mkdir()
    earlier = {"format_version": 2, "columns": [{"name": "remark", "categories": []}]}
    write_json(Path("run/preprocessing.json"), earlier)
    assert len(table(content, out="run", resume=True).preprocessing["columns"]) == 2
