import base64
import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

from bcgc_mpi import InputError
from bcgc_mpi.cli.report.stored import bars
from bcgc_mpi.report import main
from tests.launch import mpirun, run

SCRIPT = """
import time, bcgc_mpi
from tests.ranks.common import RANK, coded, cross_entropy, mlp, table

def loss_fn(model, batch):
    time.sleep(len(batch[0]) * (0.002 if RANK == 1 else 0.0002))
    return cross_entropy(model, batch)

with bcgc_mpi.connect(mlp(), loss_fn, table(), out="run", **coded(inject="off")) as master:
    for step in range(12 if master else 0):
        master.backward()
        master.log(**{"$<i>": step / 12})
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    (folder / "script.py").write_text(SCRIPT)
    status, output = run(mpirun("mpich", 3, "script.py"), folder)
    assert status == 0, output
    return folder / "run"


def test_a_run_and_a_class_named_script_stay_text(made):
    folder = shutil.copytree(made, "<script>")
    classes = {"format_version": 1, "classes": ["<script>alert(1)</script>"]}
    Path(folder, "preprocessing.json").write_text(json.dumps(classes))
    main([folder, str(made)])
    page = Path("report.html").read_text()
    assert "<script" not in page and "<i>" not in page
    assert "<th>&lt;script&gt;</th><th>run</th>" in page
    assert "&lt;script&gt;alert(1)" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 2 + 2 * 3
    for source in sources:
        picture = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert not [node for node in ElementTree.fromstring(picture).iter() if "script" in node.tag]


def test_a_run_that_was_cut_short_ranks_its_workers(made):
    folder = Path(shutil.copytree(made, "cut"))
    (folder / "summary.json").unlink()
    for name in ("steps.jsonl", "timeline.jsonl"):
        (folder / name).write_bytes((folder / name).read_bytes()[:-20])
    main(["cut"])
    page = (folder / "report.html").read_text()
    assert "cut short" in page and "<th>Steps</th><td>11</td>" in page
    assert re.findall(r"<tr><td>(\d)</td>", page) == ["1", "2"]


def test_the_chrome_trace_shows_what_each_decoding_used(made):
    main([str(made), "--out", "page.html", "--trace", "trace.json"])
    events = json.loads(Path("trace.json").read_text())["traceEvents"]
    names = [event["name"] for event in events if event["args"].get("step") == 12]
    assert [names.count(name) for name in ("s=0 used", "s=1 used", "s=1 decoded")] == [2, 1, 1]
    assert all(event["dur"] >= 0 for event in events if event["ph"] == "X")


@pytest.mark.parametrize(
    ("more", "stretches"),
    [
        ({}, [(1, 2, 0), (2, 5, 1), (5, 9, None)]),
        ({"asked": [3]}, [(1, 2, 0), (3, 5, 1)]),
        ({"asked": [3, 7]}, [(1, 2, 0), (3, 5, 1), (7, 9, None)]),
    ],
)
def test_waiting_to_be_asked_is_not_drawn_as_work(more, stretches):
    results = [{"block": block, "seconds": at, "used": True} for block, at in enumerate((2, 5))]
    lane = {"rank": 1, "start": 1, "results": results} | more
    found = bars({"lanes": [lane], "decoded": [2, 5, 9]})
    assert [(bar.start, bar.stop, bar.block) for bar in found] == stretches


def test_no_file_of_the_users_is_overwritten(made):
    Path("report.html").write_text("mine")
    with pytest.raises(InputError, match="did not write it"):
        main([str(made), "--out", "report.html"])
    with pytest.raises(InputError, match="not a run folder"):
        main(["."])
    assert Path("report.html").read_text() == "mine"
