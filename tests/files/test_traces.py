import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from bcgc_mpi import InputError
from bcgc_mpi.files.traces import read_trace
from bcgc_mpi.planning import parse_stragglers

TIMES = [[1.5, 2.25], [3.0, 0.5], [1.75, 4.5]]


def read(text, encoding="utf-8"):
    Path("times.csv").write_bytes(text.encode(encoding))
    return read_trace(Path("times.csv"), encoding=None if "utf-8" in encoding else encoding)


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
        "Times of May,\n1.5,2.25\n3,0.5\n1.75,4.5\n",
        "Times of May\n1.5 2.25\n3 0.5\n1.75 4.5\n",
    ],
)
def test_a_trace_is_read_as_people_save_it(text, encoding):
    assert read(text, encoding).tolist() == TIMES


def test_a_stray_word_in_the_first_row_does_not_make_that_a_header():
    with pytest.raises(InputError, match="oops"):
        read("1.5,oops,2.5\n" + "1.25,2.25,3.5\n1.5,2.5,3.75\n" * 5)


def long(header, row):
    cells = ((n, worker, time) for n, own in enumerate(TIMES) for worker, time in enumerate(own))
    return header + "".join(row(*one) + "\n" for one in cells)


def wide(header, row):
    return header + "".join(row(n, *times) + "\n" for n, times in enumerate(TIMES))


LOGS = {
    "long": long("step,rank,seconds\n", "{},{},{}".format),
    "long, times first": long("seconds,rank,step\n", lambda n, w, t: f"{t},{w},{n + 1}"),
    "long among others": long(
        "ts,epoch,host,loss,lr,step_time\n",
        lambda n, w, t: f"{1.8e9 + 9 * n + w},{n},node{w},{2 - n / 7},0.01,{t}",
    ),
    "wide among others": wide(
        "step,unix_time,loss,time_0,time_1\n",
        lambda n, a, b: f"{n},{1.8e9 + 9 * n},{2 - n / 7},{a},{b}",
    ),
    "JSON lines": long("", lambda n, w, t: json.dumps({"step": n, "rank": w, "seconds": t})),
    "JSON lists": wide("", lambda n, a, b: json.dumps({"loss": 2 - n / 7, "times": [a, b]})),
    "savetxt": wide("# w0 w1\n", lambda _, a, b: f"{a:.18e} {b:.18e}"),
    "units in cells": wide("a,b\n", lambda _, a, b: f"{a * 1000:g}ms,{b} s"),
    "a unit in the name": long("step,rank,time (ms)\n", lambda n, w, t: f"{n},{w},{t * 1000:g}"),
    "stopwatch": wide("a,b\n", lambda _, a, b: f"0:00:{a:05.2f},00:{b:05.2f}"),
}


@pytest.mark.parametrize("name", LOGS)
def test_a_log_gives_its_times_and_says_which(name, caplog):
    assert read(LOGS[name]) == pytest.approx(np.array(TIMES))
    assert "2 workers × 3 rounds, from" in caplog.text


def test_a_packed_log():
    Path("log.gz").write_bytes(gzip.compress(LOGS["JSON lines"].encode()))
    assert read_trace(Path("log.gz")).tolist() == TIMES


def test_sacct_gives_each_completed_job_once():
    text = (
        "JobID|JobName|NCPUS|Elapsed|State\n7_1|fit|4|00:01:23|COMPLETED\n"
        "7_1.batch|batch|4|00:01:23|COMPLETED\n7_2|fit|4|1-00:00:01|COMPLETED\n"
        "7_3|fit|4|00:00:02|FAILED\n"
    )
    assert read(text).tolist() == [[83], [86401]]


def test_unrelated_times_are_never_pooled():
    text = long("step,rank,data_time,step_time\n", lambda n, w, t: f"{n},{w},0.{n + 1},{t}")
    with pytest.raises(InputError, match=r"--times COLUMN.*candidates are: data_time, step_time"):
        read(text)
    assert read_trace(Path("times.csv"), "STEP_TIME").tolist() == TIMES


def test_a_run_folder_is_a_trace():
    steps = ({"worker_seconds": {"1": a, "2": b}} for a, b in TIMES)
    Path("steps.jsonl").write_text("".join(json.dumps(step) + "\n" for step in steps) + '{"st')
    assert read_trace(Path()).tolist() == TIMES


def test_a_single_column_and_empty_cells():
    assert read("seconds\n1,5\n2,05\n").tolist() == [[1.5], [2.05]]
    assert np.isnan(read("a,b\n1.5,\n2.5,3.5\n")).tolist() == [[False, True], [False, False]]
    assert read("a,b\n#VALUE!,2\n2.5,3.5\n")[:, 1].tolist() == [2, 3.5]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1.5,-2\n", "line 2, b: '-2' is not a positive time"),
        ("a,b\n1.5,2\n2.5,slow\n", "line 3, b: 'slow' is not a number"),
        ("a,b,c\nabout 1,2.5,3\n2.5,1,2\n", "line 2, a: 'about 1' is not a number"),
        ("a,b\n1.5,2\n2.5,1\n3.5\n", "line 4 has 1 cells"),
        ("step rank time (s)\n1 1 1.5\n1 2 2.5\n2 1 3.5\n2 2 1.5\n", "line 2 has 3 cells"),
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


def test_an_infinite_time_is_kept_and_named(caplog):
    assert read("a,b\n1.5,inf\n3,0.5\n2,1\n").tolist() == [[1.5, np.inf], [3, 0.5], [2, 1]]
    assert "with 1 infinite" in caplog.text


ROUNDS = [[2 + (3 * step + rank) % 7 / 4 for rank in range(3)] for step in range(8)]


def lines(pattern):
    cells = ((step, rank, time) for step, own in enumerate(ROUNDS) for rank, time in enumerate(own))
    return [pattern.format(*one) + "\n" for one in cells]


def test_a_separator_that_ends_each_row_but_the_header():
    assert read("step,rank,seconds\n" + "".join(lines("{},{},{},"))).tolist() == ROUNDS


@pytest.mark.parametrize("header", ["", "host,seconds\n"])
def test_each_rounds_total_is_left_out(caplog, header):
    rows = lines("node{1},{2}")
    text = "".join("".join(rows[n : n + 3]) + "TOTAL,9.5\n" for n in range(0, len(rows), 3))
    assert read(header + text).ravel().tolist() == np.ravel(ROUNDS).tolist()
    assert "left out 8 × a summary" in caplog.text


@pytest.mark.parametrize("names", ["job_0,job_1,job_2", "ash,elm,fir"])
def test_a_rounds_time_beside_the_workers_needs_a_choice(names):
    rows = "".join(",".join(map(str, [*own, max(own) + 0.1])) + "\n" for own in ROUNDS)
    with pytest.raises(InputError, match=f"--times.*{names[:3]}.*round_time"):
        read(f"{names},round_time\n{rows}")


def test_the_time_beside_its_phases_is_taken():
    rows = "".join(",".join(map(str, [*own, sum(own)])) + "\n" for own in ROUNDS)
    assert read(f"load,forward,backward,time\n{rows}").ravel().tolist() == list(map(sum, ROUNDS))


def test_a_printed_log_and_a_worker_that_never_answered_are_named():
    with pytest.raises(InputError, match=r"printed log.*step,rank,seconds"):
        read("".join(lines("Step {}: rank = {}, seconds = {}")) + "All done\n")
    with pytest.raises(InputError, match=r"line 2.*never answered. Write inf"):
        read("1.5 2.5\n-1.0 2.25\n")
