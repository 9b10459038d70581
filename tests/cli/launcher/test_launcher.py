import argparse
import os
import pty
import shlex
import subprocess
from pathlib import Path

import pytest

from bcgc_mpi import InputError, TrainingError
from bcgc_mpi.cli.launcher import survivors
from bcgc_mpi.cli.launcher.command import Spread, add_launch_flags, placement_of
from bcgc_mpi.cli.launcher.hosts import read_hosts
from bcgc_mpi.cli.launcher.survivors import without
from tests.launch import ROOT, mpirun, run, tool


@pytest.mark.parametrize(("mpi", "other"), [("mpich", "openmpi"), ("openmpi", "mpich")])
def test_the_matching_mpirun_is_found_although_another_is_first_on_the_path(mpi, other):
    path = {"PATH": f"{Path(tool(other, 'mpirun')).parent}:{os.environ['PATH']}"}
    status, output = run([tool(mpi, "bcgc"), "train", "--data", "a b.csv", "--dry-run"], env=path)
    words = shlex.split(output)
    assert (status, Path(words[0]).samefile(tool(mpi, "mpirun"))) == (0, True)
    assert words[-4:] == ["-m", "bcgc_mpi.train", "--data", "a b.csv"]
    assert ({"--oversubscribe", "ulfm"} <= set(words)) == (mpi == "openmpi")
    status, output = run([tool(mpi, "bcgc"), "doctor", "--interface", "lo"], env=path)
    assert (status, "ok: 2 ranks" in output) == (0, True), output
    assert "rank 1           computes on cpu" in output and "ok: the gradient" in output
    assert ("is survived (ULFM)" in output) == (mpi == "openmpi")


SCRIPT = """
import os, signal, sys, time
if "mpi4py" in sys.argv[1]:
    from mpi4py import MPI
from bcgc_mpi.cluster.process import start
if start().is_master:
    time.sleep(0.5)
    unclosed = open("unclosed", "w")
    unclosed.write("kept")
    if int(sys.argv[2]):
        sys.exit(int(sys.argv[2]))
if "frozen" in sys.argv[1] and start().transport.rank == 2:
    os.kill(os.getpid(), signal.SIGSTOP)
"""


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
@pytest.mark.parametrize(
    ("workers", "exit"), [("--well", 3), ("frozen", 0), ("frozen,mpi4py", 3), ("frozen,mpi4py", 0)]
)
def test_the_masters_exit_status_is_passed_on(mpi, workers, exit):
    """mpi4py would wait for the frozen rank, if it has started MPI."""
    Path("script.py").write_text(SCRIPT)
    command = [tool(mpi, "bcgc"), "run", "-n", 3, "--interface", "lo", "script.py", workers]
    status, output = run([*command, exit], seconds=30)
    assert (status, Path("unclosed").read_text()) == (exit, "kept"), output


def test_a_bare_mpirun_that_must_abort_reports_no_success():
    Path("script.py").write_text(SCRIPT)
    status, output = run(mpirun("mpich", 3, "script.py", "frozen", 3), seconds=30)
    assert (status, "bcgc run" in output) == (1, True), output


@pytest.mark.parametrize(
    ("flags", "layer", "ulfm"),
    [
        ("", None, True),
        ("--mca pml ob1", "ucx", True),
        ("--mca pml ucx", None, False),
        ("", "^ob1", False),
    ],
)
def test_asking_for_another_messaging_layer_turns_ulfm_off(flags, layer, ulfm):
    command = [tool("openmpi", "bcgc"), "train", "--dry-run", f"--mpirun-flags={flags}"]
    assert ("ulfm" in shlex.split(run(command, env={"OMPI_MCA_pml": layer})[1])) == ulfm


@pytest.mark.parametrize("terminal", [True, False], ids=["srun --pty bash", "srun within that"])
def test_a_shell_that_srun_has_started_is_no_rank(terminal):
    slurm = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "21", "SLURM_PTY_PORT": "40000"}
    ours, theirs = pty.openpty()
    done = subprocess.run(
        ["setsid", "--wait", *["--ctty"] * terminal, tool("mpich", "bcgc"), "train", "--dry-run"],
        env=os.environ | slurm | {"PMI_RANK": "0", "PMI_SIZE": "21"},
        stdin=theirs,
        capture_output=True,
        timeout=60,
    )
    os.close(ours), os.close(theirs)
    assert (done.returncode, b"mpirun" in done.stdout) == ((0, True) if terminal else (2, False))


@pytest.mark.parametrize(("ranks", "left"), [(12, 8), (6, 6), (10, 8), (24, 16)])
def test_a_restart_fits_the_hosts_that_are_left(ranks, left):
    placement = Spread({"a": 4, "b": 4, "c": 4}, ranks)
    assert without(["b"], placement) == ({"a": 4, "c": 4}, left)


@pytest.mark.parametrize(("dead", "words"), [("a", "run folder"), ("b", "Bring one back")])
def test_no_restart_without_rank_0s_host_or_any_worker(dead, words):
    with pytest.raises(TrainingError, match=words):
        without([dead], Spread({"a": 1, "b": 4}, 5))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_hostfile_in_either_spelling(encoding):
    Path("hosts").write_text("# ours\r\na SLOTS = 2\r\n\r\n b:3 # big\r\nc\r\nc\r\n", encoding)
    assert read_hosts(Path("hosts")) == {"a": 2, "b": 3, "c": 2}


@pytest.mark.parametrize(
    ("line", "hosts"),
    [
        ("a max_slots=4", {"a": 4}),
        ("a slots=2 max-slots=8", {"a": 2}),
        ("a:2 ifhn=a-ib binding=user:0,2", {"a": 2}),
        ("a:2 user=kim", {"kim@a": 2}),
        ("fd00:0::2 slots=3", {"fd00::2": 3}),
        ("[fd00::2]:3", {"fd00::2": 3}),
        ("node[09-11] slots=2", {"node09": 2, "node10": 2, "node11": 2}),
        ("r[1-2]n[1,7],login", dict.fromkeys(["r1n1", "r1n7", "r2n1", "r2n7", "login"], 1)),
    ],
)
def test_hostfiles_as_each_launcher_documents_them(line, hosts, caplog):
    Path("hosts").write_text(line)
    assert read_hosts(Path("hosts")) == hosts
    assert ("Use --interface" in caplog.text) == ("ifhn" in line)


def test_an_ipv6_host_reaches_open_mpi_whole_and_mpich_says_why_not():
    Path("hosts").write_text("[fd00::2]:3")
    flags, env = ["train", "--hostfile", "hosts", "--dry-run"], {"TMPDIR": str(Path.cwd())}
    words = shlex.split(run([tool("openmpi", "bcgc"), *flags], env=env)[1])
    assert Path(words[words.index("--hostfile") + 1]).read_text() == "fd00::2 slots=3\n"
    status, output = run([tool("mpich", "bcgc"), *flags])
    assert (status, "cannot take an IPv6" in output) == (2, True)


@pytest.mark.parametrize(
    "line",
    ["a;reboot", "-oProxyCommand=x", "a slots=0", "a 4", "# none", "n[4-1]", "n[1-999][1-999]"],
)
def test_what_is_no_host_is_refused(line):
    Path("hosts").write_text(line)
    with pytest.raises(InputError, match="slots=4"):
        read_hosts(Path("hosts"))


def test_the_example_hostfile_has_a_slot_for_each_of_20_workers():
    assert sum(read_hosts(ROOT / "launch/hosts.txt").values()) == 20


@pytest.mark.parametrize(
    ("workers", "hosts"),
    [(16, {"a": 9, "b": 8}), (3, {"a": 4}), (11, {"a": 9, "b": 3}), (34, {"a": 19, "b": 16})],
)
def test_rank_0_shares_the_first_host_and_takes_no_workers_slot(workers, hosts):
    Path("hosts").write_text("a slots=8\nb slots=8\n")
    add_launch_flags(parser := argparse.ArgumentParser())
    args = parser.parse_args(["--hostfile", "hosts", "--workers", str(workers)])
    assert placement_of(args) == (hosts, workers + 1)


def test_a_host_is_dead_only_if_its_probe_fails_twice(monkeypatch):
    scripts = {"well": "true", "dead": "false", "unlucky": "test -e tried || ! touch tried"}

    def flags(mpi, args, placement):
        (host,) = placement.hosts
        return ["sh", "-c", scripts[host]]

    monkeypatch.setattr(survivors, "launcher_flags", flags)
    placement = survivors.Spread(dict.fromkeys(scripts, 1), 3)
    assert survivors.dead_hosts(None, None, placement) == ["dead"]
