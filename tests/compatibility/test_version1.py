"""Programs and files of release fe0a067, which wrote everything in `version1/`."""

import json
import shutil
from pathlib import Path

import pytest
from safetensors.numpy import load_file

from bcgc_mpi import load_predictor, report
from bcgc_mpi.planning import Plan
from tests.compatibility import surface
from tests.launch import mpirun, run

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "version1/answers.json").read_text())
RELEASED = json.loads((HERE / "version1/surface.json").read_text())
PLANS = ["cyclic.json", "on-demand.json", "capacities.json"]


@pytest.fixture(autouse=True)
def _stored(_own_folder):
    shutil.copytree(HERE / "version1", ".", dirs_exist_ok=True)


def test_every_released_call_still_fits():
    today = surface.callables()
    for name, before in RELEASED["callables"].items():
        now = today[name]
        if before is not None:
            assert [one for one in now if one in before] == before, name
            positional = [one for one in before if one[1].startswith("POSITIONAL")]
            assert now[: len(positional)] == positional, name
            added = [one for one in now if one not in before]
            assert all(kind.startswith("VAR") or default for _, kind, default in added), name


def test_every_released_flag_keeps_its_default_and_its_choices():
    flags, options = surface.flags(), surface.options()
    for command, before in RELEASED["flags"].items():
        assert set(before) <= set(flags[command])
    for name, (default, choices) in RELEASED["options"].items():
        assert options[name][0] == default
        assert set(choices) <= set(options[name][1])


@pytest.mark.parametrize("name", PLANS)
def test_a_plan_opens_whole(name):
    Plan.load(name).save("again.json")
    assert json.loads(Path("again.json").read_text()) == json.loads(Path(name).read_text())


@pytest.mark.parametrize("name", ["rows.csv", "table.csv"])
def test_a_run_predicts_as_it_did(name):
    assert load_predictor("run")(name) == ANSWERS["predictions"][name]


def test_run_folders_are_reported():
    report.main(["run", "library", "demanded", "--trace", "trace.json"])
    assert "<th>Steps</th><td>4</td><td>3</td><td>3</td>" in Path("report.html").read_text()
    events = json.loads(Path("trace.json").read_text())["traceEvents"]
    assert {event["pid"] for event in events if event["ph"] == "X"} == {1, 2, 3}


def test_a_run_resumes_to_the_same_weights():
    status, output = run(mpirun("mpich", 3, "-m", "bcgc_mpi.train", "--resume=run", "--steps=8"))
    assert (status, "Resuming after step 4" in output) == (0, True), output
    for name, weights in load_file("run/model.safetensors").items():
        assert weights.ravel() == pytest.approx(ANSWERS["run at step 8"][name], abs=1e-5)
    assert load_predictor("run")("rows.csv")
    report.main(["run"])
    assert "<th>Steps</th><td>8</td>" in Path("run/report.html").read_text()


def test_a_library_checkpoint_resumes_under_auto_and_each_plan():
    status, output = run(mpirun("mpich", 5, HERE / "loop.py", 6, *PLANS))
    assert status == 0, output
    for name in ["auto", *PLANS]:
        weights = json.loads(Path(f"weights-{name}").read_text())
        assert weights == pytest.approx(ANSWERS["library at step 6"], abs=1e-5)
