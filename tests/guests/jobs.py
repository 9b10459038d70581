"""Jobs and guests on loopback."""

import contextlib
import json
import socket
from pathlib import Path

from tests.launch import Job, tool

SCRIPTS = Path(__file__).with_name("scripts")
STEADY = SCRIPTS / "steady.py"


class Site(contextlib.ExitStack):
    """A free port and a key file, and all that is started for them."""

    def __init__(self, mpi="mpich"):
        super().__init__()
        self._bcgc = tool(mpi, "bcgc")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    def start(self, *command, **variables):
        return self.enter_context(
            Job([self._bcgc, *command], Path.cwd(), variables, isolated=False)
        )

    def master(self, *program, command="run", workers=0):
        flags = [
            "--workers",
            workers,
            "--interface",
            "lo",
            "--listen",
            self.address,
            "--key",
            "job.key",
        ]
        job = self.start(command, *flags, *program)
        job.until(Path("job.key").exists)
        return job

    def guest(self, *program, key="job.key", **variables):
        return self.start("join", self.address, "--key", key, *program, **variables)


def steps():
    """The records that `steady.py` has logged."""
    path = Path("log.jsonl")
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def await_busy(master, count):
    """Until so many workers take part in a step that ends from now on."""
    seen = len(steps())
    master.until(lambda: any(len(step["busy"]) == count for step in steps()[seen:][-1:]))


def stop(master, status=0):
    Path("stop").write_text(str(status))
    assert master.finish() == status, master.output
    assert max(step["error"] for step in steps()) < 1e-5
