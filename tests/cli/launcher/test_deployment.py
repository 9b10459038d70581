"""What can be checked of Compose, Kubernetes and Slurm's files without those."""

import argparse
import os
import re
import shlex
from pathlib import Path

import pytest
import yaml

from bcgc_mpi.cli.launcher.command import add_launch_flags, placement_of
from bcgc_mpi.cli.launcher.listening import add_listening_flags
from bcgc_mpi.cli.training.settings import read_settings
from tests.launch import ROOT, run, tool


def assert_guests_find(master, guest, host):
    """These are the two commands. Return the master's port and its settings."""
    parser = argparse.ArgumentParser(allow_abbrev=False)
    add_launch_flags(parser)
    add_listening_flags(parser)
    launch, flags = parser.parse_known_args(master[2:])
    port = launch.listen.rpartition(":")[2]
    assert master[:2] == ["bcgc", "train"] and placement_of(launch).ranks == 1
    assert guest == ["bcgc", "join", f"{host}:{port}", "--key", str(launch.key)]
    return int(port), read_settings([flag.replace("${BCGC_STEPS:-1000}", "9") for flag in flags])


def test_composes_guests_find_the_master_and_nothing_is_published():
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    master, guest = (compose["services"][name] for name in ("master", "guest"))
    assert assert_guests_find(master["command"], guest["command"], "master")[1].resume
    assert not {"ports", "container_name"} & {*master, *guest}
    assert compose["networks"]["job"]["internal"]


def test_kubernetes_guests_find_the_master_which_resumes_from_its_volume():
    service, job, guests = yaml.safe_load_all((ROOT / "launch/kubernetes.yaml").read_text())
    pods = [owner["spec"]["template"] for owner in (job, guests)]
    master, guest = (pod["spec"]["containers"][0] for pod in pods)
    port, settings = assert_guests_find(master["args"], guest["args"], service["metadata"]["name"])
    assert service["spec"] == {"selector": pods[0]["metadata"]["labels"], "ports": [{"port": port}]}
    assert guests["spec"]["selector"]["matchLabels"] == pods[1]["metadata"]["labels"]
    assert settings.resume and settings.folder.is_relative_to(
        master["volumeMounts"][0]["mountPath"]
    )


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [("1", (0, "join --workers 4 node:1 --key k a.py")), ("2", (2, "error: this lends one node"))],
)
def test_a_lent_node_starts_a_guest_for_each_task(nodes, expected):
    Path("bcgc").write_text('#!/bin/sh\necho "$@"\n')
    Path("bcgc").chmod(0o755)
    variables = {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "SLURM_NTASKS": "4"}
    command = ["bash", ROOT / "launch/lend.sbatch", "node:1", "--key", "k", "a.py"]
    status, output = run(command, env=variables | {"SLURM_JOB_NUM_NODES": nodes})
    assert (status, output[: len(expected[1])]) == expected


def test_each_slurm_node_keeps_its_own_gpus_under_mpich():
    """The real launcher, with an `srun` that gives each node other devices, as Slurm may."""
    Path("srun").write_text(
        """#!/bin/bash
while [[ $1 != */hydra_pmi_proxy ]]; do shift; done
for node in 0 1; do SLURM_NODEID=$node CUDA_VISIBLE_DEVICES=gpus-of-$node "$@" & done
wait
"""
    )
    Path("srun").chmod(0o755)
    Path("script.py").write_text("import os; print(os.environ['CUDA_VISIBLE_DEVICES'])")
    slurm = {"SLURM_JOB_ID": "1", "SLURM_NODELIST": "a,b", "SLURM_JOB_NODELIST": "a,b"}
    slurm |= {"SLURM_JOB_NUM_NODES": "2", "SLURM_NNODES": "2", "SLURM_TASKS_PER_NODE": "1(x2)"}
    slurm |= {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "CUDA_VISIBLE_DEVICES": "gpus-of-0"}
    flags = ["--dry-run", "--interface", "lo", "-n", "2"]
    _, line = run([tool("mpich", "bcgc"), "run", *flags, "script.py"], env=slurm)
    status, output = run(shlex.split(line.replace("-m bcgc_mpi.run", "")), env=slurm)
    assert status == 0, output
    assert sorted(re.findall(r"gpus-of-\d", output)) == ["gpus-of-0", "gpus-of-1"]
