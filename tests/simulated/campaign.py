"""One seeded run with random faults on the simulated cluster, judged by plain autograd."""

import math
import random
from typing import NamedTuple

import torch

from bcgc_mpi.library.master import engine_of
from tests.ranks.common import COMBINATIONS, coded, cross_entropy, distance, error, flat, mlp, table
from tests.simulated.cluster import Cluster

STEPS, SAMPLES, STEP_SECONDS = 8, 60, 0.1
#: The hidden width and the options. A width of 4,000 is streamed, or offered before it is sent.
WAYS = {
    "coded": lambda rng: (
        rng.choice([9, 4000]),
        coded(*rng.choice(COMBINATIONS), scheme="mean-times", inject="off"),
    ),
    "direct": lambda rng: (rng.choice([9, 4000]), {"route": "direct"}),
    "relay": lambda rng: (4000, {"route": "relay"}),
}


class Outcome(NamedTuple):
    way: str
    faults: int
    #: The largest relative error of a step's gradient or loss, or of an evaluation.
    error: float
    #: Of every message, with its time.
    digest: str


def run(seed):
    rng = random.Random(seed)
    way = list(WAYS)[seed % len(WAYS)]
    hidden, options = WAYS[way](rng)
    workers = rng.randint(2, 5)
    # Half of the runs take guests. They may have no other worker, and may lose every one.
    guests = STEPS + 2 if seed // len(WAYS) % 2 else 0
    launched = rng.randint(0, workers) if guests else workers
    rate, woken = rng.choice([2e7, 1e9]), rng.random() < 0.7
    cluster = Cluster(launched, rate, woken=woken, limit=120, guests=guests)
    ranks, everyone = list(range(1, launched + 1)), launched + guests + 1
    data, shipped = table(SAMPLES), rng.random() < 0.3
    options |= {"worker_timeout": rng.choice([0.3, 1.0]), "check": rng.random() < 0.2}
    faults = []

    def build():
        luck = random.Random(seed * 100 + cluster.rank)

        def loss_fn(model, batch):
            slowness = 20 if luck.random() < 0.03 else 0.5 + luck.expovariate(2)
            seconds = STEP_SECONDS * slowness * workers * len(batch[0]) / SAMPLES
            locked = luck.random() < 0.1
            hidden = model[:2](batch[0])
            # Weights may arrive during the first half, and sums may leave during the second.
            cluster.compute(seconds / 2, locked)
            if hidden.requires_grad:
                hidden.register_hook(lambda _: cluster.compute(seconds / 2, locked))
            return torch.nn.functional.cross_entropy(model[2](hidden), batch[1])

        return (
            mlp(hidden),
            loss_fn,
            None if shipped and cluster.rank else data,
            {"unwatched": [luck]},
        )

    def come(delay):
        """A guest, which may share a host with another, or be out of the others' reach."""
        ranks.append(rank := cluster.join(cluster.now + delay, rng.choice([None, launched + 1])))
        if rng.random() < 0.2:
            cluster.cut([rank], range(1, everyone))
        faults.append("join")

    def strike():
        """Within the next step or so. Rank 1 stays or is replaced, so that the run can end."""
        rank, start = rng.choice(ranks), cluster.now + rng.uniform(0, 2 * STEP_SECONDS)
        kinds = ["freeze", "freeze", "cut", "kill", *["kill", "notice", "join"] * bool(guests)]
        kind, seconds = rng.choice(kinds), rng.expovariate(2)
        if kind == "notice" and rank > launched:
            cluster.give_notice(rank)
        elif kind == "kill" and (rank > 1 or guests):
            cluster.kill(rank, min(start, cluster.turns.killed_at[rank]))
        elif kind == "cut":
            cluster.cut([rank], range(rng.randint(0, 1), everyone), start, seconds)
        elif kind != "join":
            cluster.freeze(rank, start, seconds)
        if guests and kind in ("notice", "kill", "join"):
            come(seconds)
        faults.append(kind)

    def await_all_answers(side):
        """Every fault but a kill heals, so a worker that stays busy has been lost for no reason."""
        members, killed_at = side.members.everyone.items(), cluster.turns.killed_at
        while any(member.outstanding and killed_at[rank] == math.inf for rank, member in members):
            side.job.clock.sleep(0.05)
            side.inbox.listen()

    def script(master, model):
        errors = []
        for _ in range(min(workers - launched, 2)):
            come(rng.uniform(0, STEP_SECONDS))
        for _ in range(STEPS):
            if rng.random() < 0.7:
                strike()
            indices = rng.sample(range(SAMPLES), rng.choice([1, 7, 40, SAMPLES]))
            errors.append(error(master, model, data, indices))
            if rng.random() < 0.2:  # Batches of one size, so that their mean is that of all.
                model.zero_grad()
                master.accumulate([range(start, start + 10) for start in range(0, SAMPLES, 10)])
                plain = torch.autograd.grad(cross_entropy(model, data.tensors), model.parameters())
                errors.append(distance(flat(one.grad for one in model.parameters()), flat(plain)))
            if rng.random() < 0.2:
                with torch.no_grad():
                    plain = float(cross_entropy(model, data.tensors))
                errors.append(abs(master.evaluate()["loss"] / plain - 1))
        await_all_answers(engine_of(master).team.side)
        return max(errors)

    worst = cluster.run(build, script, cut="always", **options)
    assert not cluster.refusals
    return Outcome(
        way + ", with guests" * bool(guests), len(faults), worst, cluster.network.digest.hexdigest()
    )
