"""One job of the fault campaign whose workers are guests, each on a host of its own.

`play` starts guest_episode.py on them, and strikes from outside.
"""

from __future__ import annotations

import contextlib
import json
import os
import random
import secrets
import signal
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness.guest_episode import way_of
from harness.namespaces import hosts, kill_host, set_link, signal_host

FAULTS, GUESTS, ADDRESS = 8, 3, "10.77.0.1:29400"
#: After each of these a new host joins.
DEPARTURES = ("kill", "kill a host", "SIGTERM")
KINDS = (*DEPARTURES, "freeze", "cut link")
Record = dict[str, Any]


def read_log(folder: Path) -> list[Record]:
    return list(map(json.loads, (folder / "log.jsonl").read_text().split("\n")[:-1]))


class Site(contextlib.ExitStack):
    """The hosts of one job. Rank 0 has the first, with one MPI worker or none."""

    def __init__(self, seed: int, folder: Path, python: str, variables: dict[str, str]) -> None:
        super().__init__()
        self._folder, self._python, self._variables = folder, python, variables
        self._script = [str(Path(__file__).resolve().with_name("guest_episode.py")), str(seed)]
        self.prefix = self.enter_context(hosts([2000] * (1 + GUESTS + FAULTS)))
        self._output = self.enter_context((folder / "output.txt").open("w"))
        self._free = list(range(2, 2 + GUESTS + FAULTS))
        self.guests: dict[int, subprocess.Popen[bytes]] = {}
        (folder / "key").write_text(secrets.token_hex(32))
        self.launched = seed // 3 % 2
        flags = ["--workers", str(self.launched), "--interface", "lo", "--listen", ADDRESS]
        self.master = self._start(1, "run", *flags)

    def _start(self, host: int, *words: str) -> subprocess.Popen[bytes]:
        command = ["ip", "netns", "exec", f"{self.prefix}{host}", self._python, "-m", "bcgc_mpi"]
        process = subprocess.Popen(
            [*command, *words, "--key", "key", *self._script],
            cwd=self._folder,
            env=os.environ | self._variables,
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
        )
        self.callback(process.wait)
        self.callback(signal_host, self.prefix, host, signal.SIGKILL)
        return process

    def join(self) -> None:
        host = self._free.pop(0)
        self.guests[host] = self._start(host, "join", ADDRESS)

    def await_steps(self, holds: Callable[[Record], bool], count: int) -> list[float]:
        """Return the seconds of all steps from now until so many have been as asked."""
        seen, deadline = len(read_log(self._folder)), time.monotonic() + 60
        while sum(map(holds, steps := read_log(self._folder)[seen:])) < count:
            if time.monotonic() > deadline or self.master.poll() is not None:
                raise TimeoutError
            time.sleep(0.05)
        return [step["seconds"] for step in steps]

    def strike(self, kind: str, host: int, seconds: float) -> None:
        if kind == "kill a host":
            kill_host(self.prefix, host)
        elif kind == "SIGTERM":
            self.guests[host].terminate()
        elif kind == "cut link":
            set_link(self.prefix, host, "down")
            time.sleep(seconds)
            set_link(self.prefix, host, "up")
        else:
            signal_host(self.prefix, host, signal.SIGKILL if kind == "kill" else signal.SIGSTOP)
            time.sleep(seconds)
            signal_host(self.prefix, host, signal.SIGCONT)


def play(
    seed: int, folder: Path, python: str, variables: dict[str, str]
) -> tuple[list[Record], int | None]:
    """Return the faults that struck, and the worst exit status, which is None after a hang."""
    rng, faults = random.Random(seed), []
    with Site(seed, folder, python, variables) as site, contextlib.suppress(TimeoutError):

        def delay_until_all_work(kind: str, seen: int) -> None:
            wanted = len(site.guests) + site.launched
            site.await_steps(lambda step: step["busy"] == wanted, 4)
            seconds = [step["seconds"] for step in read_log(folder)[seen:]]
            delay = max(seconds) - statistics.median(seconds[-3:])
            faults.append({"kind": kind, "moment": "any", "way": way_of(seed), "delay": delay})

        for _ in range(GUESTS):
            site.join()
        site.await_steps(lambda step: step["busy"] == GUESTS + site.launched, 5)
        leavers = []
        for _ in range(FAULTS):
            kind, host, seen = (
                rng.choice(KINDS),
                rng.choice(list(site.guests)),
                len(read_log(folder)),
            )
            time.sleep(rng.uniform(0, 0.2))
            site.strike(kind, host, rng.uniform(0.05, 0.8))
            gone = site.guests.pop(host) if kind in DEPARTURES else None
            leavers += [gone] if gone and kind == "SIGTERM" else []
            delay_until_all_work(f"{kind}, of a guest" if kind != "kill a host" else kind, seen)
            if gone:
                seen = len(read_log(folder))
                site.join()
                delay_until_all_work("join", seen)
        (folder / "stop").touch()
        with contextlib.suppress(subprocess.TimeoutExpired):
            ending = [site.master, *site.guests.values(), *leavers]
            return faults, max(abs(process.wait(30)) for process in ending)
    return faults, None
