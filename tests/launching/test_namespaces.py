"""Hosts that are network namespaces on a bridge, started through a hostfile."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.launch import Job, tool

# Stands in for ssh. A worker's host has a name of its own, and cannot see the data.
AGENT = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=${{1##*.}}
shift
exec ip netns exec {prefix}$host unshare --uts --mount sh -c \\
    "hostname host$host && mount -t tmpfs none {folder}/data && $*"
"""
HOSTS = (1, 2, 3, 4)


def ip(*words):
    subprocess.run(["ip", *map(str, words)], check=True, capture_output=True)


@pytest.fixture
def prefix():
    name, made = f"bcgc{os.getpid()}-", []
    try:
        for host in (0, *HOSTS):
            ip("netns", "add", f"{name}{host}")
            made.append(f"{name}{host}")
        ip("-n", made[0], "link", "add", "bridge0", "up", "type", "bridge")
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"making network namespaces takes iproute2 and root: {error}")
    else:
        for host in HOSTS:
            peer = ["peer", "name", "net0", "netns", made[host]]
            ip("-n", made[0], "link", "add", f"port{host}", "type", "veth", *peer)
            ip("-n", made[0], "link", "set", f"port{host}", "master", "bridge0", "up")
            ip("-n", made[host], "address", "add", f"10.77.0.{host}/24", "dev", "net0")
            for device in ("lo", "net0"):
                ip("-n", made[host], "link", "set", device, "up")
        yield name
    finally:
        for namespace in made:
            ip("netns", "delete", namespace)


@pytest.mark.alone
def test_training_across_hosts_survives_a_cut_link(prefix):
    Path("data").mkdir()
    inputs = np.random.default_rng(0).normal(size=(300, 1100))
    np.savez("data/rows.npz", x=inputs, y=inputs[:, 0] > 0)
    Path("agent").write_text(AGENT.format(prefix=prefix, folder=Path.cwd()))
    Path("agent").chmod(0o755)
    Path("hosts").write_text("".join(f"10.77.0.{host} slots=1\n" for host in HOSTS))
    flags = (
        "--hostfile hosts --interface net0 --data data/rows.npz --inject off --scheme mean-times"
    )
    flags += " --steps 60 --worker-timeout 2 --verify --out run"
    agent = f"--mpirun-flags=--prtemca plm_ssh_agent {Path.cwd()}/agent --mca pml ob1"
    command = ["ip", "netns", "exec", f"{prefix}1", tool("tcp", "bcgc"), "train", agent]
    with Job([*command, *flags.split()], Path.cwd(), isolated=False) as job:
        job.until(lambda: "step  3/60" in job.output)
        ip("-n", f"{prefix}0", "link", "set", "port3", "down")
        job.until(Path("run/summary.json").exists)
        # No message can end the processes on a host that is cut off, until it is back.
        ip("-n", f"{prefix}0", "link", "set", "port3", "up")
        assert job.finish() == 0, job.output
        assert "rank 2 on host3 is silent" in job.output
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["steps"], summary["plan"]["workers"]) == (60, 2)
    assert summary["max_gradient_error"] < 1e-5
