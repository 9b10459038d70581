import json
import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcgc_mpi import InputError
from bcgc_mpi.options import APPROXIMATE_SCHEMES, PAPER_STRAGGLERS, SCHEME_NAMES
from bcgc_mpi.planning import Costs, Plan, make_plan, parse_stragglers, runtime_limit, step_time
from bcgc_mpi.planning.balanced import ddp_time
from bcgc_mpi.planning.partition import refit
from bcgc_mpi.planning.schemes import SCHEMES


@given(
    scheme=st.sampled_from(
        ["optimal", "mean-times", "large-deadline", "single-block", "ferdinand"]
    ),
    workers=st.integers(1, 9),
    parameters=st.sampled_from([1, 3, 1000, 10**12]),
    data=st.data(),
)
def test_rounding_keeps_the_sum_and_the_bounds(scheme, workers, parameters, data):
    least = data.draw(st.integers(0, workers - 1))
    most, blocks = data.draw(st.integers(least, workers)), data.draw(st.integers(1, 4))
    bounds = {"min_redundancy": least, "max_redundancy": most, "max_blocks": blocks}
    plan = make_plan(workers, parameters, scheme=scheme, **bounds)
    assert sum(block.size for block in plan.blocks) == parameters
    assert least <= plan.levels[0] <= plan.levels[-1] <= most
    assert len(plan.blocks) <= blocks
    fewer = refit(plan, left := data.draw(st.integers(1, workers)), 77)
    assert fewer.levels[0] >= min(least, left - 1)


@pytest.mark.parametrize("model", ["shifted-exp:mu=1,t0=0", "pareto:b=0.7", "two-point:slow=inf"])
def test_every_scheme_copes_with_hard_distributions(model):
    for scheme in [name for name in SCHEMES if name not in ("ssca", "subgradient")] + ["auto"]:
        plan = make_plan(5, 1000, scheme=scheme, stragglers=model, deadline=8)
        assert 0 < plan.completion_probability <= 1
        assert plan.expected_runtime > 0


def test_an_infinite_expectation_is_reported_as_such():
    assert make_plan(5, 99, stragglers="two-point:slow=inf").expected_runtime == math.inf
    assert (
        make_plan(5, 99, stragglers="pareto:b=0.7", scheme="uncoded").expected_runtime == math.inf
    )
    assert make_plan(5, 99, stragglers="pareto:b=0.7").expected_runtime < math.inf


def test_every_scheme_has_a_flag():
    assert [*SCHEMES, "balanced", "auto", *APPROXIMATE_SCHEMES] == list(SCHEME_NAMES)


def test_auto_balances_unless_a_code_is_asked_for():
    costs = Costs(pass_overhead=0.05, batch_size=1024)
    auto = make_plan(8, 1000, scheme="auto", costs=costs)
    assert auto.on_demand and auto.levels == [7]
    for asked in ({"min_redundancy": 1}, {"split": "samples"}, {"code": "cyclic"}):
        coded = make_plan(8, 1000, scheme="auto", costs=costs, max_blocks=2, **asked)
        assert not coded.on_demand and coded.micro_batch <= 1024 / 8
        assert runtime_limit(8, PAPER_STRAGGLERS) < auto.expected_runtime < coded.expected_runtime


def test_the_limit_of_a_balanced_plan_heeds_who_holds_the_data():
    times = [1, 1, 2, 6]
    everything, halves = (make_plan(4, 9, scheme="balanced", max_redundancy=s) for s in (3, 2))
    assert step_time(everything, times) == pytest.approx(4 / (1 + 1 + 1 / 2 + 1 / 6))
    assert step_time(halves, times) == pytest.approx(2 / (1 / 2 + 1 / 6))


@pytest.mark.parametrize("bandwidth", [1e5, 1e7, 3e7, 1e12])
def test_ddp_hides_each_layers_all_reduce_behind_the_rest_of_the_backward_pass(bandwidth):
    plan = make_plan(8, 2_000_000, scheme="uncoded")
    one_layer = 2 * 7 / 8 * 1_000_000 / bandwidth
    link_is_free = 0
    for layer in range(1, 9):
        link_is_free = max(link_is_free, 0.2 + layer * 0.05) + one_layer
    costs = Costs(bandwidth=bandwidth, latency=0, pass_overhead=0)
    assert ddp_time(plan, 0.6, costs) == pytest.approx(link_is_free)


def test_a_balanced_plan_hides_most_of_its_transfers_and_still_loses_on_even_workers():
    costs = Costs(bandwidth=12e6, latency=0.001, pass_overhead=0, batch_size=512)
    plan = make_plan(8, 500_000, scheme="auto", stragglers=[[0.6] * 8], costs=costs)
    transfer = 4 * 500_000 / 12e6
    assert ddp_time(plan, 0.6, costs) < plan.expected_runtime < 0.6 + transfer


def test_dear_messages_mean_fewer_blocks():
    def plan(bandwidth):
        return make_plan(
            12, 10**6, scheme="auto", split="samples", costs=Costs(bandwidth=bandwidth)
        )

    free, dear = plan(1e12), plan(500)
    assert len(free.blocks) >= 4 > len(dear.blocks) == 1
    assert free.code == "repetition"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"stragglers": "shifted-exp:mu=-1"}, "rate mu must be above 0"),
        ({"stragglers": "lognorn:s=1"}, "Did you mean lognorm"),
        ({"stragglers": "norm"}, "negative times"),
        ({"stragglers": "lognorm"}, "needs s=VALUE"),
        ({"scheme": "best"}, "Choose from optimal"),
        ({"scheme": "deadline"}, "needs --deadline"),
        ({"scheme": "deadline", "deadline": 1}, "No plan can meet"),
        ({"min_redundancy": 3, "max_redundancy": 2}, "above --max-redundancy"),
        ({"min_redundancy": 2, "max_redundancy": 2, "code": "repetition"}, "one of 0, 1, 3"),
        ({"max_blocks": 1.5}, "whole number"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        make_plan(4, 100, **options)


@given(st.sampled_from(["shifted-exp:", "two-point:", "gamma:", ""]), st.text("amuspt0=,.-19e inf"))
def test_any_straggler_text_gives_a_model_or_a_message(start, rest):
    try:
        model = parse_stragglers(start + rest)
    except InputError as error:
        assert "--stragglers" in str(error)
    else:
        assert model.median > 0


def test_a_saved_plan_comes_back_whole():
    plan = make_plan(6, 500, stragglers="two-point:slow=inf", deadline=9)
    plan.save("plan.json")
    assert Plan.load("plan.json") == plan
    assert json.loads(Path("plan.json").read_text())["expected_runtime"] == "inf"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"parameters": 7}, "sum to 500"),
        ({"blocks": [{"redundancy": 6, "size": 500}]}, "no redundancy 6"),
        ({"on_demand": True}, "needs the split by samples"),
        ({"on_demand": "no"}, "true or false"),
        ({"blocks": 3}, "not a plan"),
        ({"workers": 10**9}, "from 1 to"),
    ],
)
def test_a_wrong_plan_is_refused(change, words):
    Path("plan.json").write_text(json.dumps(make_plan(6, 500, scheme="uncoded").to_dict() | change))
    with pytest.raises(InputError, match=words):
        Plan.load("plan.json")
