"""The files that releases have stored.

fe0a067 wrote `version1/`, 27621f0 `version2/`, a460f15 `version3/` and 2e1a42b `version4/`.
"""

import csv
import json
import shutil
from pathlib import Path

import pytest
from safetensors.numpy import load_file

from bcgc_mpi import load_predictor, report
from bcgc_mpi.planning import Plan
from tests.launch import mpirun, run

HERE = Path(__file__).parent
PLANS = {
    "version1": ["cyclic.json", "on-demand.json", "capacities.json"],
    "version2": ["balanced.json", "repetition.json", "deadline.json"],
    "version3": ["balanced.json", "samples.json", "coordinates.json"],
    "version4": ["balanced.json", "layers.json", "repetition.json"],
}
#: Each run folder, with its steps.
RUNS = {
    "version1": {"run": 4, "library": 3, "demanded": 3},
    "version2": {"run": 4, "library": 3},
    "version3": {"run": 4, "library": 3},
    "version4": {"run": 4, "library": 3},
}


@pytest.fixture(params=PLANS)
def release(request, _own_folder):
    shutil.copytree(HERE / request.param, ".", dirs_exist_ok=True)
    return request.param


@pytest.fixture
def answers(release):
    return json.loads(Path("answers.json").read_text())


def test_a_plan_opens_whole(release):
    for name in PLANS[release]:
        Plan.load(name).save("again.json")
        assert json.loads(Path("again.json").read_text()) == json.loads(Path(name).read_text())


@pytest.mark.parametrize("name", ["rows.csv", "table.csv"])
def test_a_run_predicts_as_it_did(answers, name):
    assert load_predictor("run")(name) == answers["predictions"][name]


def test_a_run_predicts_with_the_conventions_that_it_stored():
    """It has learnt y = power + price / 100 + 20 if red, from a table with decimal commas."""
    Path("rows.csv").write_text("colour;price;power\nred;€1.500;74 bhp\nblue;€2.250;90 bhp\n")
    found = load_predictor(HERE / "version2/regression")("rows.csv")
    assert found == pytest.approx([74 + 15 + 20, 90 + 22.5], abs=0.5)


def test_run_folders_are_reported(release):
    runs = RUNS[release]
    report.main([*runs, "--trace", "trace.json"])
    cells = "".join(f"<td>{steps}</td>" for steps in runs.values())
    assert f"<th>Steps</th>{cells}" in Path("report.html").read_text()
    events = json.loads(Path("trace.json").read_text())["traceEvents"]
    assert {event["pid"] for event in events if event["ph"] == "X"} == {*range(1, len(runs) + 1)}


def test_a_run_resumes_to_the_same_weights(answers):
    status, output = run(mpirun("mpich", 3, "-m", "bcgc_mpi.train", "--resume=run", "--steps=8"))
    assert (status, "Resuming after step 4" in output) == (0, True), output
    for name, weights in load_file("run/model.safetensors").items():
        assert weights.ravel() == pytest.approx(answers["run at step 8"][name], abs=1e-5)
    assert load_predictor("run")("rows.csv")
    report.main(["run"])
    assert "<th>Steps</th><td>8</td>" in Path("run/report.html").read_text()


def test_a_library_checkpoint_resumes_under_auto_and_each_plan(release, answers):
    status, output = run(mpirun("mpich", 5, HERE / "loop.py", 6, *PLANS[release]))
    assert status == 0, output
    for name in ["auto", *PLANS[release]]:
        weights = json.loads(Path(f"weights-{name}").read_text())
        assert weights == pytest.approx(answers["library at step 6"], abs=1e-5)


def test_a_sweep_resumes_with_another_seed_and_keeps_its_results():
    shutil.copytree(HERE / "version4", ".", dirs_exist_ok=True)

    def results():
        return list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))

    before = results()
    status, output = run(mpirun("mpich", 4, "-m", "bcgc_mpi.sweep", "--resume=sweep", "--seeds=2"))
    assert (status, "4 runs, of which 2 are still to make" in output) == (0, True), output
    after = {row["folder"]: row for row in results()}
    assert len(after) == 4
    for row in before:
        for column in ("scheme", "steps", "final_loss", "mean_step_seconds", "test_accuracy"):
            assert after[row["folder"]][column] == row[column]
