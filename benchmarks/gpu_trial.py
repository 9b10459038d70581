"""Try the product on one GPU, which all ranks share: exactness, a killed worker, and speed.

It runs from the checkout, needs no network, and ends within 8 minutes. Each part is a job of its
own, so one that fails or hangs does not stop the rest. The status is 0 only if all have passed.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import platform
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

ROOT = Path(__file__).resolve().parents[1]
#: The most seconds for each part. With the time that it takes to stop one, they stay under 480.
PARTS = {
    "precisions": 45,
    "compiled": 85,
    "lightning": 45,
    "trainer": 55,
    "main-job": 50,
    "killed": 50,
    "gpt2": 95,
}
_TO_STOP = 5
# Two cores that simulate a device get so many times as long.
_SIMULATED_PATIENCE = 4
_BCGC = [sys.executable, "-m", "bcgc_mpi"]
_LAUNCH = ["--interface", "lo", "--grace", "2"]


def commands(part: str, device: str) -> list[list[str]]:
    """Return the part's job, and then its guests if it has any."""
    if part == "main-job":  # It builds its own model, and cannot load the simulated device.
        flags = ["--steps", "12", "--verify", "--out", "run"]
        where = "cpu" if device == "toy" else device
        return [[*_BCGC, "train", "-n", "4", *_LAUNCH, *flags, "--device", where]]
    script = [str(ROOT / "benchmarks/harness/gpu_parts.py"), part, device]
    run = [*_BCGC, "run", *_LAUNCH]
    if part != "killed" or _survives_kills():
        return [[*run, "--workers", "1" if part == "gpt2" else "2", *script]]
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    Path("job.key").touch(0o600)
    Path("job.key").write_text(os.urandom(32).hex())
    return [
        [*run, "--workers", "0", "--listen", address, "--key", "job.key", *script],
        [*_BCGC, "join", address, "--key", "job.key", "--workers", "2", *script],
    ]


def _survives_kills() -> bool:
    from bcgc_mpi.cli.launcher.installation import find_installation

    return find_installation(None).ulfm


@contextlib.contextmanager
def _running(command: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    with Path("output.txt").open("ab") as output:
        process = subprocess.Popen(
            command,
            env=os.environ | {"PYTHONPATH": paths, "HF_HUB_OFFLINE": "1"},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:
        yield process
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_TO_STOP)
        process.kill()  # Its ranks end with it.
        process.wait()


def attempt(part: str, device: str, seconds: float) -> dict[str, Any]:
    """Run one part in the current folder, and return how it went, with all that it has noted."""
    started = time.monotonic()
    status: int | str
    try:
        with contextlib.ExitStack() as stack:
            job, *_ = [stack.enter_context(_running(line)) for line in commands(part, device)]
            status = job.wait(seconds)
    except Exception as error:
        status = f"{type(error).__name__}: {error}"
    figures = {path.stem: json.loads(path.read_text()) for path in sorted(Path().glob("*.json"))}
    output = "".join(path.read_text(errors="replace") for path in Path().glob("output.txt"))
    return {
        "passed": status == 0,
        "status": status,
        "seconds": round(time.monotonic() - started, 1),
        "figures": figures,
        "output": output[-6000:],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("gpu-trial.json"), metavar="FILE")
    parser.add_argument(
        "--simulated",
        action="store_true",
        help="run it small on the tests' simulated device; what that cannot do runs on the CPU",
    )
    args = parser.parse_args()
    if unknown := set(args.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)}. Choose from {', '.join(PARTS)}.")
    if not (args.simulated or torch.cuda.is_available()):
        parser.exit(1, f"torch {torch.__version__} sees no GPU. To try the script, --simulated.\n")
    sys.path.insert(0, str(ROOT))
    out = args.out.resolve()
    parts: dict[str, dict[str, Any]] = {}
    results = {
        "device": "simulated" if args.simulated else torch.cuda.get_device_name(),
        "torch": torch.__version__,
        "python": platform.python_version(),
        "parts": parts,
    }
    device, patience = ("toy", _SIMULATED_PATIENCE) if args.simulated else ("cuda", 1)
    for part in args.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            parts[part] = found = attempt(part, device, patience * PARTS[part])
        verdict = "passed" if found["passed"] else f"FAILED ({found['status']})"
        print(f"{part:<11}{verdict} in {found['seconds']} s", flush=True)
        out.write_text(json.dumps(results, indent=1) + "\n")
    print(f"The results are in {out}.")
    return 0 if all(found["passed"] for found in parts.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
