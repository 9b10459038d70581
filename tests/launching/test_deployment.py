"""What can be checked of the Compose file and the MPIJob without an engine."""

from pathlib import Path

import yaml

from bcgc_mpi.launching.hosts import read_hosts
from bcgc_mpi.training.settings import read_settings
from tests.launch import ROOT


def test_compose_names_each_container_and_publishes_nothing():
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    services = compose["services"]
    Path("hosts").write_text(compose["configs"]["hosts"]["content"])
    assert list(read_hosts(Path("hosts"))) == ["master", *services["master"]["depends_on"]]
    assert all(services[name]["hostname"] == name for name in read_hosts(Path("hosts")))
    assert not any("ports" in service for service in services.values())
    assert compose["networks"]["job"]["internal"]


def test_the_mpijob_writes_to_its_volume_with_valid_flags():
    replicas = yaml.safe_load((ROOT / "launch/mpijob.yaml").read_text())["spec"]["mpiReplicaSpecs"]
    (launcher,), (worker,) = (own["template"]["spec"]["containers"] for own in replicas.values())
    settings = read_settings(launcher["args"][3:])
    assert settings.resume
    assert settings.folder.is_relative_to(worker["volumeMounts"][0]["mountPath"])
    port = worker["readinessProbe"]["tcpSocket"]["port"]
    assert f"Port {port}" in (ROOT / "docker/ssh_config").read_text()
