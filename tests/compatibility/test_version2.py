"""A run on a table whose `preprocessing.json` is at version 2."""

from pathlib import Path

import pytest

from bcgc_mpi import load_predictor

STORED = Path(__file__).parent / "version2"


def test_a_run_predicts_with_the_conventions_that_it_stored():
    """It has learnt y = power + price / 100 + 20 if red, from a table with decimal commas."""
    Path("rows.csv").write_text("colour;price;power\nred;€1.500;74 bhp\nblue;€2.250;90 bhp\n")
    found = load_predictor(STORED)("rows.csv")
    assert found == pytest.approx([74 + 15 + 20, 90 + 22.5], abs=0.5)
