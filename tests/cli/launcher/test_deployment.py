"""What can be checked of the Compose file and the Kubernetes Job without an engine."""

import argparse
import os
from pathlib import Path

import pytest
import yaml

from bcgc_mpi.cli.launcher.command import add_launch_flags
from bcgc_mpi.cli.launcher.hosts import read_hosts
from bcgc_mpi.cli.training.settings import read_settings
from tests.launch import ROOT, Job, run


def test_compose_names_each_container_and_publishes_nothing():
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    services = compose["services"]
    Path("hosts").write_text(compose["configs"]["hosts"]["content"])
    assert list(read_hosts(Path("hosts"))) == ["master", *services["master"]["depends_on"]]
    assert all(services[name]["hostname"] == name for name in read_hosts(Path("hosts")))
    assert not any("ports" in service for service in services.values())
    assert compose["networks"]["job"]["internal"]


def test_the_kubernetes_job_names_each_pod_and_resumes_from_its_volume():
    service, hosts, job = yaml.safe_load_all((ROOT / "launch/kubernetes.yaml").read_text())
    name, pod = job["metadata"]["name"], job["spec"]["template"]["spec"]
    assert pod["subdomain"] == service["metadata"]["name"]
    Path("hosts").write_text(hosts["data"]["hostfile"])
    others = (f"{name}-{n}.{pod['subdomain']}" for n in range(1, job["spec"]["completions"]))
    assert list(read_hosts(Path("hosts"))) == [f"{name}-0", *others]
    (container,), parser = pod["containers"], argparse.ArgumentParser(allow_abbrev=False)
    add_launch_flags(parser)
    launch, flags = parser.parse_known_args(container["args"][3:])
    settings = read_settings(flags)
    assert settings.resume and launch.max_restarts
    assert settings.folder.is_relative_to(container["volumeMounts"][0]["mountPath"])


# The worker's DNS has the launcher's name from the third look on.
STAND_INS = {
    "ssh": 'shift 5; exec sh -c "$*"',
    "getent": 'echo "$2" >> looks; [ "$(wc -l < looks)" -gt 2 ]',
    "bcgc": 'echo "$@" after "$(wc -l < looks)" looks',
}


@pytest.mark.parametrize(("flags", "looks"), [("--resume", 3), ("--interface eth0", 0)])
def test_the_first_pod_launches_once_the_workers_can_call_back(flags, looks):
    for name, text in STAND_INS.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    Path("looks").touch()
    Path("hosts").write_text("worker\n")
    variables = {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "JOB_COMPLETION_INDEX": "0"}
    found = run([ROOT / "docker/node.sh", "pod", "hosts", *flags.split()], env=variables)
    assert found == (0, f"train --hostfile hosts {flags} after {looks} looks\n")


def test_an_evicted_worker_pod_fails_so_that_it_is_made_again():
    """The stand-in for `bcgc-node worker` ends with 0 on SIGTERM, as sshd does."""
    node = (ROOT / "docker/node.sh").read_text().replace("/usr/sbin/sshd", "./sshd")
    sshd = "#!/bin/sh\ntrap 'exit 0' TERM; echo listening; while :; do sleep 0.1; done\n"
    for name, text in {"node.sh": node, "sshd": sshd, "ssh-keygen": "#!/bin/sh\n"}.items():
        Path(name).write_text(text)
        Path(name).chmod(0o755)
    variables = {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "JOB_COMPLETION_INDEX": "2"}
    with Job(["./node.sh", "pod", "hosts"], Path.cwd(), variables | {"TMPDIR": "."}) as job:
        job.until(lambda: "listening" in job.output)
        job.process.terminate()
        assert job.finish() == 143
