"""The manual: its links, its lists of flags and names, its tables, and its tutorials."""

import csv
import os
import re
import sys
from pathlib import Path

import pytest

import bcgc_mpi
from bcgc_mpi import planning
from tests.launch import ROOT, run, tool

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(((?!https?:)[^)]+)\)", FENCE.sub("", page.read_text())):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_the_readme_leads_to_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_reference_has_every_flag_and_no_other():
    flag, found = re.compile(r"(?<![\w-])(?:--[a-z][a-z-]+|-n)\b"), set()
    for name in ("train", "sweep", "run", "doctor", "plan", "predict", "report", "join", "status"):
        status, text = run([sys.executable, "-m", "bcgc_mpi", name, "--help"])
        assert status == 0, text
        found |= set(flag.findall(re.sub(r"-\n +", "-", text)))
    assert found == set(flag.findall((ROOT / "docs/commands.md").read_text()))


def test_every_public_name_is_described():
    prose = "".join(FENCE.sub("", page.read_text()) for page in PAGES if page.name != "api.md")
    code = " ".join(re.findall(r"`[^`]+`", prose))
    members = [name for name in vars(bcgc_mpi.Master) if name[0] != "_"]
    names = {*bcgc_mpi.__all__, *planning.__all__, *members, "BcgcStrategy", "BcgcTrainer"}
    assert names - set(re.findall(r"\w+", code)) == set()


def test_the_tables_are_those_of_the_kept_results():
    status, output = run([sys.executable, ROOT / "benchmarks/publish.py", "--check"])
    assert status == 0, output


def test_the_api_reference_is_that_of_the_docstrings():
    status, output = run([sys.executable, ROOT / "docs/make_api.py", "--check"])
    assert status == 0, output


def follow(name, mpi):
    """Save a tutorial's files and type its commands, but for installing and Docker.

    TUTORIAL_VENV names another environment to do that in, such as one with a wheel installed.
    """
    text, outputs = (ROOT / f"docs/tutorial-{name}.md").read_text(), []
    venv = os.environ.get("TUTORIAL_VENV")
    programs = Path(venv, "bin") if venv else Path(tool(mpi, "python")).parent
    variables = {"PATH": f"{programs}:{os.environ['PATH']}"} | (
        {"PYTHONPATH": None} if venv else {}
    )
    for block in FENCE.finditer(text):
        if block[1] != "sh":
            file = re.findall(r"ave this as `(.*?)`", text[: block.start()])[-1]
            Path(file).write_text(block[2])
        elif not re.search("pip install|docker run", block[2]):
            status, output = run(["bash", "-e", "-c", block[2]], seconds=300, env=variables)
            assert status == 0, f"{block[2]}\n{output}"
            outputs.append(output)
    return "".join(outputs)


def test_the_engineers_tutorial():
    output = follow("engineers", "openmpi")
    losses = [float(one) for one in re.findall(r"final loss ([\d.]+)", output)]
    assert losses == pytest.approx([losses[0]] * 5, abs=2e-4) and losses[0] < 0.3
    assert "waiting for a worker" in output and re.search(
        r"finished.*\s+Worker[\s\S]*guest 1", output
    )
    assert '"lost"' in Path("runs/killed/events.jsonl").read_text()
    assert "time went" in Path("runs/killed/report.html").read_text()


@pytest.mark.alone
def test_the_researchers_tutorial():
    output = follow("researchers", "mpich")
    closed_form, best = map(int, re.findall(r"single block: (\d+)%", output))
    assert closed_form == pytest.approx(44, abs=1) and best >= closed_form
    assert Path("runtime.png").exists() and "mine.py:halves (this plan)" in output
    rows = list(csv.DictReader(Path("runs/sweep/results.csv").read_text().splitlines()))
    assert [row["approximate"] for row in rows] == ["False", "True", "False"] * 3
    for optimal, mine in zip(rows[::3], rows[2::3], strict=True):
        assert float(mine["final_loss"]) == pytest.approx(float(optimal["final_loss"]), rel=1e-3)
    assert "mine.py:halves+mine.py:groups" in Path("runs/sweep/report.html").read_text()
