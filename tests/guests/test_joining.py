"""Real guests on loopback: coming, going, and the job's end."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest

from bcgc_mpi import report
from bcgc_mpi.cli import status
from bcgc_mpi.files.run_folder import read_log
from tests.guests.jobs import SCRIPTS, STEADY, Site, await_busy, stop
from tests.launch import run


def processes_of(guests):
    return guests.processes(BCGC_GUEST_PLACE="0")


def test_guests_come_and_go_beside_an_mpi_worker(capsys):
    with Site() as site:
        master = site.master(STEADY, 2500, workers=1)
        await_busy(master, 1)
        pair, single = site.guest("--workers", 2, STEADY, 2500), site.guest(STEADY, 2500)
        await_busy(master, 4)
        master.until(lambda: Path("run/status.json").read_text().count("guest") == 3)
        status.main(["run"])
        single.process.terminate()
        assert single.finish() == 0, single.output
        await_busy(master, 3)
        processes_of(pair)[0].kill()
        master.until(lambda: "guest 5" in master.output)
        await_busy(master, 3)
        stop(master)
        assert (pair.finish(), "The job has ended" in pair.output) == (0, True), pair.output
    shown = capsys.readouterr().out
    assert "running" in shown and "4 workers" in shown and "Passes that counted" in shown
    events = [event["event"] for event in read_log(Path("run/events.jsonl"))]
    assert [event for event in events if event != "plan"] == [
        *["joined"] * 3,
        "left",
        "lost",
        "joined",
    ]
    report.main(["run"])
    page = Path("run/report.html").read_text()
    assert [page.count(words) for words in ("left at step", "lost at step", "stayed")] == [1, 1, 2]
    status.main(["run", "--watch"])
    assert "run: finished" in capsys.readouterr().out


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_a_guest_rejoins_a_master_that_restarts_and_ends_with_a_job_that_fails(mpi):
    with Site(mpi) as site:
        master = site.master("--max-restarts", 1, STEADY)
        master.until(lambda: "has no worker, and waits" in master.output)
        guest = site.guest(STEADY)
        await_busy(master, 1)
        os.kill(int(Path("master.pid").read_text()), signal.SIGKILL)
        guest.until(lambda: guest.output.count("has joined") == 2)
        await_busy(master, 1)
        stop(master, status=3)
        assert (guest.finish(), "The job has failed" in guest.output) == (1, True), guest.output


def test_a_guest_gives_up_on_a_master_that_stays_away():
    with Site() as site:
        master = site.master(STEADY)
        guest = site.guest("--patience", 1, STEADY)
        await_busy(master, 1)
        master.process.kill()
        assert (guest.finish(), "has not come back in 1 s" in guest.output) == (1, True), (
            guest.output
        )


def test_a_guest_whose_device_fails_is_replaced(monkeypatch):
    with Site() as site:
        master = site.master(STEADY)
        master.until(lambda: "has no worker, and waits" in master.output)
        with monkeypatch.context() as patch:
            patch.setenv("BAD_GPU", "1")
            broken = site.guest(STEADY)
        assert broken.finish() and "device has failed" in broken.output, broken.output
        site.guest(STEADY)
        await_busy(master, 1)
        stop(master)
    assert "has lost its device" in master.output


def test_train_takes_guests_with_no_script_and_no_data_under_a_coded_plan():
    flags = [
        "--scheme",
        "mean-times",
        "--pass-seconds",
        0.02,
        "--steps",
        25,
        "--verify",
        "--out",
        "run",
    ]
    with Site() as site:
        Path("job.key").write_text("a key of the user's own choice\r\n")
        guests = site.guest("--workers", 3)
        master = site.master(*flags, command="train")
        assert (master.finish(), guests.finish()) == (0, 0), master.output + guests.output
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["max_gradient_error"] < 1e-5
    assert summary["workers"] == summary["plan"]["workers"] == len(summary["hosts"]) > 1


def test_both_trainers_are_served_by_a_guest_that_comes_after_their_first_calls():
    script = SCRIPTS / "trainers.py"
    with Site() as site:
        master = site.master(script)
        first = site.guest(script)
        master.until(Path("weights-0").exists, seconds=240)
        first.process.kill()
        second = site.guest(script)
        Path("go").touch()
        assert (master.finish(240), second.finish()) == (0, 0), master.output + second.output
    assert "Rank 0 computes" not in master.output
    shared = json.loads(Path("weights-1").read_text())
    assert run([sys.executable, script])[0] == 0
    assert shared == pytest.approx(json.loads(Path("weights-1").read_text()), abs=1e-6)
