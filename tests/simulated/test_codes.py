"""Users' codes and approximate ones, on the simulated cluster, against plain autograd."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from bcgc_mpi import InputError, per_sample, report
from bcgc_mpi.passes.samples.ring import Ring
from bcgc_mpi.planning import Block, Plan, make_plan
from tests.planning.test_plugins import groups, halves
from tests.ranks.common import cross_entropy, distance, error, flat, mlp, table
from tests.simulated.cluster import Cluster

DATA = table(60)


def run(cluster, script, loss_fn=cross_entropy, hidden=9, **options):
    def timed(model, batch):
        cluster.compute(0.01)
        return loss_fn(model, batch)

    def build():
        return mlp(hidden), timed, None if cluster.rank else DATA

    return cluster.run(build, script, **options)


def steps_of(folder):
    return [json.loads(line) for line in Path(folder, "steps.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("split", ["coordinates", "samples", "layers"])
@pytest.mark.parametrize("scheme", [halves, "auto"])
def test_a_users_code_and_scheme_stay_exact_as_workers_go_and_come(split, scheme, caplog):
    cluster = Cluster(4)

    def script(master, model):
        errors = [error(master, model, DATA)]
        codes = [master.plan.code]
        cluster.freeze(2)
        errors += [error(master, model, DATA) for _ in range(6)]
        cluster.thaw(2)
        errors += [error(master, model, DATA) for _ in range(6)]
        return max(errors), [*codes, master.plan.code]

    worst, codes = run(cluster, script, scheme=scheme, code=groups, split=split, worker_timeout=0.5)
    assert worst < 1e-5 and codes == ["<groups>"] * 2
    assert "With 3, the exact cyclic code stands in" in caplog.text


@pytest.mark.parametrize("hidden", [9, 4000])
def test_ignoring_a_straggler_gives_the_gradient_of_the_other_subsets_and_says_so(caplog, hidden):
    cluster = Cluster(4)

    def script(master, model):
        master.backward()
        cluster.freeze(4)
        model.zero_grad()
        loss = master.backward()
        cluster.thaw(4)
        held = Ring(60).indices(np.arange(45))
        plain = cross_entropy(model, [tensor[held] for tensor in DATA.tensors])
        expected = flat(torch.autograd.grad(plain * 45 / 60, model.parameters()))
        assert distance(flat(one.grad for one in model.parameters()), expected) < 1e-5
        assert loss == pytest.approx(plain.item(), rel=1e-5)
        return len(expected)

    size = run(
        cluster, script, hidden=hidden, scheme="ignore-stragglers", approximate=True, out="run"
    )
    step = steps_of("run")[-1]
    assert step["decoding_residual"] == pytest.approx(1 / 4)
    assert 3 * 4 * size <= step["bytes_received"] <= 4 * 4 * size + 2000
    assert json.loads(Path("run/summary.json").read_text())["approximate"] is True
    report.main(["run"])
    assert "approximate" in caplog.text and "approximate" in Path("run/report.html").read_text()


def test_a_worker_with_no_subset_takes_part():
    matrix = [[1, 0], [0, 0], [0, 1]]
    size = sum(one.numel() for one in mlp(9).parameters())
    plan = Plan(workers=3, parameters=size, blocks=[Block(0, size)], code="idle", matrices=[matrix])
    assert (
        run(Cluster(3), lambda master, model: error(master, model, DATA), plan=plan, out="run")
        < 1e-5
    )
    report.main(["run"])
    assert "the plan &lt;Plan&gt;" in Path("run/report.html").read_text()


def test_an_approximate_plan_is_refused_without_leave_and_for_outputs_per_sample():
    def with_outputs(model, batch):
        return {"loss": cross_entropy(model, batch), "labels": per_sample(batch[1])}

    size = sum(one.numel() for one in mlp(9).parameters())
    plan = make_plan(4, size, scheme="bernoulli", approximate=True)
    with pytest.raises(InputError, match="--approximate"):
        run(Cluster(4), None, plan=plan)
    with pytest.raises(InputError, match="per_sample"):
        run(
            Cluster(4),
            lambda master, _: master.backward(),
            with_outputs,
            plan=plan,
            approximate=True,
        )
