"""Whole hosts that vanish. Each is a network namespace."""

import contextlib
import subprocess
from pathlib import Path

import pytest
from safetensors.torch import load_file

from benchmarks.harness.namespaces import hosts, kill_host
from tests.guests.jobs import SCRIPTS
from tests.launch import Job, needs_namespaces, tool

pytestmark = [pytest.mark.waits, needs_namespaces]
ADDRESS, SCRIPT = "10.77.0.1:29400", SCRIPTS / "replaced.py"


def test_a_run_whose_machines_have_all_been_replaced_ends_as_an_undisturbed_one():
    with hosts([2000] * 7) as prefix, contextlib.ExitStack() as jobs:

        def on(host, *command):
            command = ["ip", "netns", "exec", f"{prefix}{host}", tool("mpich", "bcgc"), *command]
            return jobs.enter_context(Job(command, Path.cwd(), isolated=False))

        def join(host):
            return on(host, "join", ADDRESS, "--key", "key", SCRIPT, "disturbed")

        def step():
            return int(Path("disturbed.step").read_text() or -1)

        master = on(
            1, "run", "--workers", 0, "--listen", ADDRESS, "--key", "key", SCRIPT, "disturbed"
        )
        master.until(Path("disturbed.step").exists)
        guests = {host: join(host) for host in (2, 3, 4)}
        Path("go-0").touch()
        for turn, (old, new) in enumerate([(2, 5), (3, 6), (4, 7)], 1):
            master.until(lambda turn=turn: step() == 10 * turn)
            guests[new] = join(new)
            for guest in guests.values():  # Each has connected, and is let in with the next step.
                master.until(lambda guest=guest: is_connected(guest))
            Path(f"go-{10 * turn}").touch()
            master.until(lambda turn=turn: step() > 10 * turn + 3, pause=0.005)
            kill_host(prefix, old)
            del guests[old]
        Path("go-40").touch()
        assert master.finish() == 0, master.output
        assert [guest.finish() for guest in guests.values()] == [0] * 3
        assert master.output.count("joins") == 6 and "Rank 0 computes" not in master.output
        assert on(1, "run", "--workers", 2, "--interface", "lo", SCRIPT, "calm").finish() == 0
    disturbed, calm = (load_file(f"{run}/model.safetensors") for run in ("disturbed", "calm"))
    assert calm["1.num_batches_tracked"] == 400
    for name, tensor in calm.items():
        assert (disturbed[name] - tensor).abs().max() < 1e-5, name


def is_connected(guest):
    """It listens for other guests from then on."""
    command = ["nsenter", "--net", "--target", str(guest.process.pid), "ss", "-Hlt"]
    return bool(subprocess.check_output(command))
