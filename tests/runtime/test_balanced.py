"""Balanced steps against plain autograd. The ranks run tests/ranks/balanced.py."""

import re

import pytest

from bcgc_mpi import report
from tests.launch import scenarios


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    return scenarios("mpich", 5, "balanced", folder) | {"folder": folder}


def test_work_that_was_done_twice_counts_once(found):
    errors, routes, counted, wasted = zip(*found["work_done_twice"], strict=True)
    assert max(errors) < 1e-5
    assert routes == ("direct", "relay", "direct", "relay")
    assert counted == (20 * 103,) * 4
    assert min(wasted) > 0


def test_the_report_shows_each_workers_passes_share_and_waste(found):
    report.main([str(found["folder"] / "twice-3")])
    page = (found["folder"] / "twice-3/report.html").read_text()
    rows = re.findall(r"<td>(\d+)</td><td>([\d.]+)%</td><td>([\d.]+)%</td>", page)
    passes, shares, wasted = (sum(map(float, column)) for column in zip(*rows, strict=True))
    assert len(rows) == 4 and passes >= 20 * 4
    assert shares == pytest.approx(100, abs=0.3)
    assert wasted == pytest.approx(100 * found["work_done_twice"][3][3] / 2060, abs=0.3)


def test_a_worker_gets_work_only_from_the_data_that_it_holds(found):
    for worst, touched in found["only_held_data"]:
        assert worst < 1e-5
        assert 100 < max(touched) <= 200


def test_a_fast_worker_gets_more_passes_and_no_larger_ones(found):
    worst, ((fast, largest), *slow) = found["no_pass_beyond_an_even_share"]
    assert worst < 1e-5
    assert fast > 2 * max(samples for samples, _ in slow)
    assert max(largest, *(size for _, size in slow)) == 200 / 4


def test_a_pass_that_runs_out_of_memory_is_halved_with_one_notice(found):
    assert max(found["out_of_memory"]["errors"]) < 1e-5
    assert "can't allocate memory" in found["out_of_memory"]["hopeless"]
    assert found["output"].count("ran out of memory") == 6
