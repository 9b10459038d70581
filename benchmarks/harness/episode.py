"""One job of the fault campaign: what its seed draws, and what its ranks do. See ../campaign.py."""

from __future__ import annotations

import json
import multiprocessing
import os
import random
import signal
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

WORKERS, BATCH, FAULTS_PER_SESSION = 5, 80, 4
#: The time-out, and the longest that a fault lasts. Some end before it, and some after.
TIMEOUT, LONGEST = 0.4, 0.8
LINK = "root tbf rate {}mbit burst 32kb latency 100ms"
FAST, SLOW = 2000, 4
#: Each way to train: the model's hidden width, whether workers have the data, and the options.
WAYS: dict[str, tuple[int, bool, dict[str, Any]]] = {
    "balanced": (16, True, {}),
    "balanced, in memory": (2500, True, {}),
    "balanced, streamed": (2500, True, {"route": "direct"}),
    "balanced, relayed": (2500, True, {"route": "relay"}),
    "balanced, dataset=None": (2500, False, {"route": "relay", "max_redundancy": 1}),
    "coded": (2500, True, {"scheme": "optimal", "stragglers": "shifted-exp"}),
    "coded, dataset=None": (
        2500,
        False,
        {
            "scheme": "optimal",
            "stragglers": "shifted-exp",
            "split": "samples",
            "code": "repetition",
        },
    ),
}


class Fault(NamedTuple):
    kind: str
    moment: str
    rank: int
    #: How many such moments pass first, and how long it lasts.
    after: int
    seconds: float


class Episode(NamedTuple):
    mpi: str
    networked: bool
    #: Each session's way to train, and its turns. The faults of a turn overlap.
    sessions: list[tuple[str, list[list[Fault]]]]


def draw(seed: int) -> Episode:
    rng, (networked, ulfm) = random.Random(seed), divmod(seed % 4, 2)
    alive, sessions = list(range(1, WORKERS + 1)), []

    def fault(way: str, moments: list[str], rank: int, kind: str = "") -> Fault:
        own = ["relay"] * ("relay" in str(WAYS[way])) + ["mid-write"] * 2 * ("memory" in way)
        moment = rng.choice(moments + own * ("pass" in moments))
        kinds = ["freeze"] * 3 + ["slow link", "cut link"] * 3 * networked
        kinds += ["out of memory"] * 4 * (moment == "pass") + ["kill"] * (ulfm and len(alive) > 2)
        kind = kind or rng.choice(kinds)
        if kind == "kill" and rank:
            alive.remove(rank)
        return Fault(kind, moment, rank, rng.randrange(4), rng.uniform(0.05, LONGEST))

    ways = rng.sample(list(WAYS), 4)
    if not networked and (shared := "balanced, in memory") not in ways:
        ways[rng.randrange(4)] = shared
    for way in ways:
        turns = [[fault(way, ["start"], rng.choice(alive))]] if rng.random() < 0.4 else []
        while sum(map(len, turns)) < FAULTS_PER_SESSION:
            ranks = rng.sample(alive, rng.choice([1, 1, 2]))
            moments = ["saving"] if rng.random() < 0.15 else ["pass", "message"]
            turns.append([fault(way, moments, rank) for rank in ranks])
        turns += [[fault(way, ["end"], rng.choice(alive))]] if rng.random() < 0.4 else []
        sessions.append((way, turns))
    if rng.random() < (0.3 if ulfm else 0.8):  # One that ends the job.
        way, turns = sessions[-1]
        moments = ["saving"] if ulfm or rng.random() < 0.3 else ["pass", "message", "end"]
        turns[:] = [turn for turn in turns if turn[0].moment != "end"]
        turns.append(
            [fault(way, moments, 0 if moments == ["saving"] else rng.choice(alive), "kill")]
        )
    return Episode("openmpi" if ulfm else "mpich", bool(networked), sessions)


def note(**record: Any) -> None:
    """One write, so that the ranks' lines do not mix and a kill loses none."""
    with open("log.jsonl", "ab", buffering=0) as file:
        file.write(json.dumps(record | {"at": time.monotonic()}).encode() + b"\n")


def _link(rank: int, tool: str, words: str) -> None:
    switch = os.environ["CAMPAIGN_SWITCH"]
    subprocess.run([tool, "-n", switch, *words.format(f"port{rank + 1}").split()], check=True)


def strike(fault: Fault, name: str) -> None:
    pid = int(Path(f"pid-{fault.rank}").read_text())
    note(struck=name, **fault._asdict())
    Path(f"struck-{name}").touch()
    if fault.kind == "out of memory":
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory")
    if fault.kind == "cut link":
        _link(fault.rank, "ip", "link set {} down")
    elif fault.kind == "slow link":
        _link(fault.rank, "tc", "qdisc replace dev {} " + LINK.format(SLOW))
    else:
        os.kill(pid, signal.SIGKILL if fault.kind == "kill" else signal.SIGSTOP)


def heal(fault: Fault, name: str, withdrawn: threading.Event) -> None:
    while not Path(f"struck-{name}").exists():
        if withdrawn.wait(0.01):
            return
    time.sleep(fault.seconds + 0.05)
    if fault.kind == "cut link":
        _link(fault.rank, "ip", "link set {} up")
    elif fault.kind == "slow link":
        _link(fault.rank, "tc", "qdisc replace dev {} " + LINK.format(FAST))
    elif fault.kind == "freeze":
        os.kill(int(Path(f"pid-{fault.rank}").read_text()), signal.SIGCONT)


class Victim:
    """Strikes this rank at a moment inside the runtime, once rank 0 has ordered that."""

    def __init__(self, rank: int) -> None:
        self._order, self._passed = Path(f"order-{rank}"), 0

    def at(self, moment: str) -> None:
        try:
            name, fields = json.loads(self._order.read_text())
            if (fault := Fault(*fields)).moment != moment:
                return
            self._passed += 1
            if self._passed <= fault.after * (moment != "pass"):
                return
            self._order.unlink()
        except FileNotFoundError:  # There is none, or it has been withdrawn.
            return
        self._passed = 0
        strike(fault, name)

    def follow(self, owner: Any, name: str, moment: Callable[..., str | None]) -> None:
        """After each call of that function comes the moment that `moment` names, if any."""
        plain = getattr(owner, name)

        def followed(*arguments: Any, **named: Any) -> Any:
            result = plain(*arguments, **named)
            if found := moment(*arguments):
                self.at(found)
            return result

        setattr(owner, name, followed)


class Turn:
    """Rank 0's part in some faults: it orders them, heals them, and notes the delay."""

    def __init__(self, faults: list[Fault], name: str) -> None:
        self.faults = {f"{name}.{number}": fault for number, fault in enumerate(faults)}
        self._withdrawn = threading.Event()
        # No thread runs while MPICH starts, so a fault at the start is healed by a process.
        kind = multiprocessing.Process if faults[0].moment == "start" else threading.Thread
        self._healers = [
            kind(target=heal, args=(fault, own, self._withdrawn), daemon=True)
            for own, fault in self.faults.items()
        ]
        for healer in self._healers:
            healer.start()

    def order(self) -> None:
        for name, fault in self.faults.items():
            Path("order").write_text(json.dumps([name, fault]))
            Path("order").rename(f"order-{fault.rank}")

    def strike(self) -> None:
        for name, fault in self.faults.items():
            strike(fault, name)

    def sit_out(self, step: Callable[[], float], longest: float, usual: float) -> None:
        """Step on until all is healed. A worker that gets no work is not struck."""
        for count in range(10**6):
            longest = max(longest, step())
            if not any(healer.is_alive() for healer in self._healers):
                break
            if count == 30:
                for fault in self.faults.values():
                    Path(f"order-{fault.rank}").unlink(missing_ok=True)
            if count == 33:
                self._withdrawn.set()
        self.close(max(longest, step()) - usual)

    def close(self, delay: float) -> None:
        for healer in self._healers:
            healer.join()
        for name in self.faults:
            note(delayed=name, seconds=max(delay, 0))


def main(seed: int) -> None:
    import torch
    from torch import nn
    from torch.utils.data import TensorDataset

    import bcgc_mpi
    from bcgc_mpi.cluster.channel import Channel
    from bcgc_mpi.cluster.host.environment import launched
    from bcgc_mpi.cluster.protocol import PartialSum, Weights
    from bcgc_mpi.files import writing
    from bcgc_mpi.passes import sums

    rank = launched()[1]
    Path(f"pid-{rank}").write_text(str(os.getpid()))
    victim, chunks = Victim(rank), (Weights, PartialSum)
    if rank:
        victim.follow(sums, "flattened", lambda *_: "mid-write")  # Between two tensors of a sum.
        victim.follow(Channel, "_start", lambda *_: "message")
        victim.follow(
            Channel, "send", lambda _, __, sent: "relay" if isinstance(sent, chunks) else None
        )
    else:
        victim.follow(writing, "_sync", lambda _: "saving")
    torch.manual_seed(seed)
    data, steps = TensorDataset(torch.randn(400, 16), torch.randint(3, (400,))), 0
    flat = nn.utils.parameters_to_vector

    # A fault is no part of the pass that it strikes, and unlike that may write to files.
    outside = ThreadPoolExecutor(1)
    outside.submit(int).result()

    def loss_fn(model: nn.Module, batch: Any) -> torch.Tensor:
        hidden = model[:2](batch[0])
        if rank:
            seconds = 0.001 * len(batch[0]) * (way.startswith("balanced") or 0.25)
            time.sleep(seconds)
            # The other half passes once the last layer has its gradient, which can leave meanwhile.
            hidden.register_hook(lambda _: time.sleep(seconds))
            if len(batch[0]) > 1:
                outside.submit(victim.at, "pass").result()
        return nn.functional.cross_entropy(model[2](hidden), batch[1])

    def step() -> float:
        nonlocal steps
        indices, steps = torch.randint(len(data), (BATCH,)), steps + 1
        plain = flat(torch.autograd.grad(loss_fn(model, data[indices]), list(model.parameters())))
        optimizer.zero_grad()
        started = time.monotonic()
        master.backward(indices)
        seconds = time.monotonic() - started
        gap = (flat(one.grad for one in model.parameters()) - plain).norm() / plain.norm()
        note(error=float(gap.nan_to_num(torch.inf)))
        optimizer.step()
        return seconds

    def save() -> None:
        note(saving=steps, total=float(flat(model.parameters()).detach().double().sum()))
        bcgc_mpi.save_checkpoint("checkpoints", steps, model=model)
        note(saved=steps)

    for number, (way, drawn) in enumerate(draw(seed).sessions):
        (hidden, has_data, options), names = WAYS[way], [f"{number}.{n}" for n in range(len(drawn))]
        model = nn.Sequential(nn.Linear(16, hidden), nn.Tanh(), nn.Linear(hidden, 3))
        optimizer, turns = torch.optim.SGD(model.parameters(), 0.01) if not rank else None, []
        turns = list(zip(drawn, names, strict=True))
        first = turns.pop(0) if drawn[0][0].moment == "start" else None
        last = turns.pop() if drawn[-1][0].moment == "end" else None
        if first and rank == first[0][0].rank:  # In the first session, before MPI has started.
            strike(first[0][0], f"{first[1]}.0")
        opening, started = Turn(*first) if first and not rank else None, time.monotonic()
        own = data if has_data or not rank else None
        options = options | {"worker_timeout": TIMEOUT, "cut": "always"}
        with bcgc_mpi.connect(model, loss_fn, own, frozen=[victim], **options) as master:
            if master is None:
                continue
            note(way=way)
            waited = time.monotonic() - started if number else 0.0
            usual = statistics.median(step() for _ in range(5))
            save()
            if opening:
                opening.sit_out(step, waited + usual, usual)
            for faults, name in turns:
                turn = Turn(faults, name)
                if faults[0].moment != "saving" or not faults[0].rank:
                    turn.order()
                else:
                    turn.strike()
                for _ in range(3 * (faults[0].moment == "saving")):
                    step(), save()
                turn.sit_out(step, 0.0, usual)
            save()
            if closing := last and Turn(*last):
                closing.strike()
            started = time.monotonic()
        if closing:
            closing.close(time.monotonic() - started)
    if not rank:
        note(finished=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
