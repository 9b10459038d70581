"""The suite's bookkeeping. Nothing here judges a time."""

import json
import signal
import sys
from pathlib import Path

from benchmarks.harness.turns import Spread, ratio, take_turns
from tests.launch import ROOT, Job, run

SUITE = [sys.executable, ROOT / "benchmarks/suite.py"]


def test_rivals_alternate_and_the_spread_is_over_the_turns():
    calls = []
    rivals = {name: lambda turn, name=name: calls.append(name) or turn for name in "ab"}
    assert take_turns(rivals, 3) == {"a": [0, 1, 2], "b": [0, 1, 2]}
    assert "".join(calls) == "abbaab"
    assert ratio([2, 9, 4], [1, 1, 1]) == Spread(4, 2, 9, 3)


def test_it_skips_with_a_reason_goes_on_after_an_interruption_and_compares():
    flags = ["weather", "even-workers", "traces", "paper-model"]
    flags += ["-n", 3, "--data", "<none>", "--out", "out"]
    with Job([*SUITE, *flags, "--seed", 5], Path.cwd()) as job:
        job.until(lambda: "paper-model:" in job.output)
        job.process.send_signal(signal.SIGTERM)
        assert (job.finish(), "--resume out" in job.output) == (130, True)
    status, output = run([*SUITE, "--resume", "out"])
    assert status == 0, output
    found = json.loads(Path("out/results.json").read_text())["benchmarks"]
    assert found["weather"]["reason"] == "it needs 5 ranks, and there are 3"
    assert "there is no data" in found["even-workers"]["reason"]
    assert "--traces" in found["traces"]["reason"]
    done = found["paper-model"]
    assert (done["seed"], len(done["machines"]), "-n 3" in done["command"]) == (5, 3, True)
    assert [row["measured over predicted"]["turns"] for row in done["tables"]["table"]] == [3] * 3
    status, output = run([*SUITE, "--resume", "out"])
    assert (status, "paper-model" in output) == (0, False)
    assert run([*SUITE, "--compare", "out", "out/results.json", "--out", "both"])[0] == 0
    page = Path("both/index.html").read_text()
    assert (page.count("<td>single-block</td>"), page.count("<img")) == (2, 1)
    assert "<none>" not in page
    status, output = run([*SUITE, "weather", "--out", "out"])
    assert (status, "is not empty" in output) == (1, True)


def test_an_unknown_name_gets_the_nearest():
    status, output = run([*SUITE, "wether"])
    assert (status, "Did you mean weather?" in output) == (2, True)
