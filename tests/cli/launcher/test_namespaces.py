"""Hosts that are network namespaces on a bridge, started through a hostfile."""

import contextlib
import json
import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness.namespaces import hosts, run
from tests.launch import Job, needs_namespaces, tool

# Stands in for ssh. A worker's host has a name of its own, and cannot see the data.
AGENT = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=${{1##*.}}
shift
[ -e {folder}/dead-$host ] && exit 255
exec ip netns exec {prefix}$host unshare --uts --mount sh -c \\
    "hostname host$host && mount -t tmpfs none {folder}/data && $*"
"""
HOSTS = (1, 2, 3, 4)
pytestmark = [pytest.mark.waits, needs_namespaces]


@pytest.fixture
def prefix():
    with hosts([2000] * len(HOSTS)) as made:
        yield made


def training(prefix, mpi, more):
    Path("data").mkdir()
    inputs = np.random.default_rng(0).normal(size=(300, 1100))
    np.savez("data/rows.npz", x=inputs, y=inputs[:, 0] > 0)
    (agent := Path("agent").resolve()).write_text(AGENT.format(prefix=prefix, folder=Path.cwd()))
    agent.chmod(0o755)
    Path("hosts").write_text("".join(f"10.77.0.{host} slots=1\n" for host in HOSTS))
    flags = f"--hostfile hosts --interface net0 --data data/rows.npz --steps 60 --verify {more}"
    how = f"--prtemca plm_ssh_agent {agent}"
    if mpi == "mpich":
        how = f"-launcher ssh -launcher-exec {agent} -genv UCX_TLS tcp,self"
    command = ["ip", "netns", "exec", f"{prefix}1", tool(mpi, "bcgc"), "train", "--out", "run"]
    command += [f"--mpirun-flags={how}", *flags.split()]
    return Job(command, Path.cwd(), {"UCX_NET_DEVICES": None}, isolated=False)


def kill_host(prefix, host):
    Path(f"dead-{host}").touch()
    for pid in subprocess.check_output(["ip", "netns", "pids", f"{prefix}{host}"]).split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


def check_summary(workers):
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["steps"], summary["plan"]["workers"]) == (60, workers)
    assert summary["max_gradient_error"] < 1e-5


def test_training_goes_on_and_ends_although_a_host_falls_silent_for_good(prefix):
    with training(prefix, "tcp", "--inject off --scheme mean-times --worker-timeout 2") as job:
        job.until(lambda: "step  3/60" in job.output)
        run("ip", "-n", f"{prefix}0", "link", "set", "port3", "down")
        Path("dead-3").touch()
        job.until(lambda: job.process.poll() is not None)
        kill_host(prefix, 3)  # No message can end the processes there.
        assert job.finish() == 0, job.output
        assert "rank 2 on host3 is silent" in job.output
        assert job.output.count("--no-ulfm") == 1
    check_summary(workers=2)


@pytest.mark.parametrize("mpi", ["mpich", "tcp"])
def test_after_a_hosts_death_the_job_resumes_on_the_others(prefix, mpi):
    more = "--scheme auto --pass-seconds 0.05 --checkpoint-every 5 --max-restarts 1"
    with training(prefix, mpi, more) as job:
        job.until(lambda: "step 12/60" in job.output)
        kill_host(prefix, 3)
        assert job.finish() == 0, job.output
        assert "No answer from 10.77.0.3. Going on with 3 ranks." in job.output
        assert int(re.search(r"Resuming after step (\d+)", job.output)[1]) >= 10
        assert "bcgc:" not in job.output
    check_summary(workers=2)
