import csv
import io
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi import InputError
from bcgc_mpi.files.tables.cells import number, split_unit
from bcgc_mpi.files.tables.grid import read_grid
from bcgc_mpi.files.tables.marks import Marks
from bcgc_mpi.files.tables.numbers import read_numbers


def grid_of(content, encoding=None):
    Path("table.csv").write_bytes(content)
    return read_grid(Path("table.csv"), lambda rows: (0, True), encoding)


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\xa0234,5", ",", 1234.5),
        ("−2e-3", ".", -0.002),
        ("($12)", ".", -12),
        ("₹12,34,567", ".", 1234567),
        ("74 bhp", ".", 74),
        ("12,5 %", ",", 0.125),
        ("１２．５", ".", 12.5),
        ("1,23", ".", None),
        ("1_000", ".", None),
    ],
)
def test_numbers_in_their_spellings(cell, mark, value):
    assert number(split_unit(cell)[0], mark) == value


@given(
    st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.text('ab ,;"\né', min_size=1)), min_size=1, max_size=6
    ),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_the_csv_module_writes_comes_back(rows, separator, encoding):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([("value", "words"), *rows])
    grid = grid_of(text.getvalue().encode(encoding), None if "utf-8" in encoding else encoding)
    assert read_numbers(grid, Marks(grid), 0).values.tolist() == [value for value, _ in rows]
    assert grid.columns[1].to_pylist() == [words.strip() for _, words in rows]


@given(st.binary(max_size=60) | st.text('1,;."\n\r\t a#', max_size=60).map(str.encode))
def test_any_bytes_give_a_rectangle_or_a_message(content):
    try:
        grid = grid_of(content)
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert list(map(len, grid.columns)) == [len(grid.lines)] * len(grid.names)
