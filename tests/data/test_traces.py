from pathlib import Path

import numpy as np
import pytest

from bcgc_mpi import InputError
from bcgc_mpi.data.traces import read_trace
from bcgc_mpi.planning import parse_stragglers

TIMES = [[1.5, 2.25], [3.0, 0.5], [1.75, 4.5]]


def read(text, encoding="utf-8"):
    Path("times.csv").write_bytes(text.encode(encoding))
    return read_trace(Path("times.csv"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5,2.25\n3,0.5\n1.75,4.5",
        "Büro,b\r\n1.5,2.25\r\n\r\n3,0.5\r\n,\r\n1.75,4.5\r\n",
        "Times of May\n\na;b\n1,5;2,25\n3;0,5\n1,75;4,5\n",
        "ROUND\ta\tb\n1\t1.5\t2.25\n2\t3\t0.5\n3\t1.75\t4.5\n",
        "0,1.5,2.25\n1,3,0.5\n2,1.75,4.5\n",
        "when,a,b\n2026-01-02 10:00,1.5,2.25\n3 Jan 2026,3,0.5\n04.01.2026,1.75,4.5\n",
        ",0,1\n0,1.5,2.25\n1,3,0.5\n2,1.75,4.5\n",
        'a,b\n"1,5","2,25"\n3,"0,5"\n"1,75","4,5"\n',
        "a,b,remarks\n1.5,2.25,fine\n3,0.5,\n1.75,4.5,late\n",
        "1.5  2.25\n3 0.5\n1.75 4.5\n",
    ],
)
def test_a_trace_is_read_as_people_save_it(text, encoding):
    assert read(text, encoding).tolist() == TIMES


def test_a_single_column_and_empty_cells():
    assert read("seconds\n1,5\n2,05\n").tolist() == [[1.5], [2.05]]
    assert np.isnan(read("a,b\n1.5,\n2.5,3.5\n")).tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1.5,-2\n", "line 2, b: '-2' is not a positive time"),
        ("a,b\n1.5,2\n2.5,slow\n", "line 3, b: 'slow' is not a number"),
        ("a,b\n1.5,2\n2.5,1\n3.5\n", "line 4 has 1 cells"),
        ("", "is empty"),
    ],
)
def test_a_bad_trace_is_named(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_the_fit_matches_the_moments():
    np.savetxt("times.csv", 3 + np.random.default_rng(0).exponential(2, 20_000))
    fitted = parse_stragglers("fit:times.csv")
    assert (fitted.t0, fitted.mu) == pytest.approx((3, 0.5), rel=0.03)


def test_injection_replays_the_rounds_in_order():
    np.savetxt("times.csv", TIMES, delimiter=",")
    trace = parse_stragglers("trace:times.csv")
    assert [trace.at_step(0, step, 2).tolist() for step in (1, 2, 3, 4)] == [*TIMES, TIMES[0]]
