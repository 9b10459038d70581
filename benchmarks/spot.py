"""Spot machines: we and torchft, on four machines of which one is killed every 20 seconds.

    python benchmarks/spot.py

A batch sleeps for 0.1 s, and a step has 16. A killed machine starts again 5 s later, and both sides
meet the same kills. torchft gives each machine four batches, and leaves out those of a missing one.
Ours are shared out, so every step has all 16. The figure is the batches that count, per second.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness.namespaces import hosts
from harness.results import new_folder, parser, report
from harness.spot_machine import BATCHES, MACHINES, PORT
from harness.turns import Spread, ratio, take_turns

MACHINE = Path(__file__).with_name("harness") / "spot_machine.py"
EVERY, AWAY, PATIENCE = 20, 5, 120
#: How many times as slow each machine is.
WEATHERS = {"even": [1, 1, 1, 1], "one three times as slow": [1, 1, 1, 3]}


def commands(rival: str) -> tuple[list[str], list[str]]:
    """Of the process that is never killed, and of a machine."""
    if rival == "torchft":
        return [str(MACHINE), "lighthouse"], [str(MACHINE), "torchft"]
    address, bcgc = f"127.0.0.1:{PORT}", ["-m", "bcgc_mpi"]
    ours = ["--key", "key", str(MACHINE), "ours"]
    listening = ["run", "--workers", "0", "--interface", "lo", "--listen", address]
    return [*bcgc, *listening, *ours], [*bcgc, "join", address, *ours]


def steps_in(folder: Path) -> list[dict[str, float]]:
    """Each of torchft's machines logs a step. Its first line counts."""
    lines = map(json.loads, (folder / "steps").read_text().split("\n")[:-1])
    return list({step["step"]: step for step in reversed(list(lines))}.values())[::-1]


def race(rival: str, slowness: list[int], turn: int) -> tuple[float, int]:
    """Return the batches a second while each machine is killed once, and a step's fewest."""
    with hosts([1000]) as prefix, contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "key").write_text(secrets.token_hex(32))
        (folder / "steps").touch()
        output = stack.enter_context((folder / "output").open("w"))

        def start(words: list[str], machine: int = 0) -> subprocess.Popen[bytes]:
            variables = {"MACHINE": str(machine), "SLOWNESS": str(slowness[machine])}
            process = subprocess.Popen(
                ["ip", "netns", "exec", f"{prefix}1", sys.executable, *words],
                cwd=folder,
                env=os.environ | variables | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"},
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            stack.callback(kill, process)
            return process

        centre, machine = commands(rival)
        start(centre)
        machines = [start(machine, number) for number in range(MACHINES)]
        deadline = time.monotonic() + PATIENCE
        while sum(step["machines"] == MACHINES for step in steps_in(folder)) < 5:
            if time.monotonic() > deadline:
                raise SystemExit(f"{rival} has not started:\n{(folder / 'output').read_text()}")
            time.sleep(0.2)
        began = time.monotonic()
        for number in range(MACHINES):
            victim = (number + turn) % MACHINES
            kill(machines[victim])
            time.sleep(AWAY)
            machines[victim] = start(machine, victim)
            time.sleep(max(began + EVERY * (number + 1) - time.monotonic(), 0))
        batches = [step["batches"] for step in steps_in(folder) if step["at"] > began]
        return sum(batches) / (time.monotonic() - began), int(min(batches))


def kill(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def main() -> None:
    args = parser(__doc__, "spot", repeats=2).parse_args()
    folder, rows = new_folder(args), []
    for weather, slowness in WEATHERS.items():
        rivals = {name: functools.partial(race, name, slowness) for name in ("torchft", "ours")}
        turns = take_turns(rivals, args.repeats)
        rates = {name: [rate for rate, _ in found] for name, found in turns.items()}
        fewest = {name: min(least for _, least in found) for name, found in turns.items()}
        if fewest["ours"] != BATCHES:
            raise SystemExit(f"A step of ours has had {fewest['ours']} batches.")
        rows.append(
            {"machines": weather}
            | {f"{name}, batches/s": Spread.of(rates[name]) for name in rivals}
            | {"ours over torchft's": ratio(rates["ours"], rates["torchft"])}
            | {f"fewest in a step, {name}": fewest[name] for name in rivals}
        )
    report(folder, rows)


if __name__ == "__main__":
    main()
