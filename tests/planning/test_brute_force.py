import collections
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from bcgc_mpi import planning
from bcgc_mpi.planning import Block, Plan
from bcgc_mpi.planning.partition import project_onto_simplex
from bcgc_mpi.planning.schemes.ssca import sample_counts


def plan_of(sizes, **more):
    blocks = [Block(level, int(size)) for level, size in enumerate(sizes) if size]
    return Plan(workers=len(sizes), parameters=int(sum(sizes)), blocks=blocks, **more)


def count_vectors(workers):
    every = itertools.product(range(workers + 1), repeat=workers)
    limits = np.append(np.arange(1, workers), workers)
    return [k for k in every if sum(k) == workers and (np.cumsum(k) <= limits).all()]


@pytest.mark.parametrize(("workers", "parameters", "p"), [(3, 4, 0.3), (4, 4, 0.2), (3, 5, 0.5)])
def test_the_best_of_all_vectors_is_monotone_and_is_our_partition(workers, parameters, p):
    outcomes = [
        (times, math.prod(p if time > 1 else 1 - p for time in times))
        for times in itertools.product((1, 7), repeat=workers)
    ]
    means = {
        vector: sum(chance * planning.coordinate_step_time(vector, t) for t, chance in outcomes)
        for vector in itertools.product(range(workers), repeat=parameters)
    }
    best = min(means.values())
    assert min(mean for s, mean in means.items() if list(s) == sorted(s)) == pytest.approx(best)
    plan = planning.make_plan(workers, parameters, stragglers=f"two-point:fast=1,slow=7,p={p}")
    assert plan.expected_runtime == pytest.approx(best)


@given(st.lists(st.integers(1, 30), min_size=2, max_size=5), st.floats(500, 6000))
def test_the_recursion_equals_the_papers_sum(sizes, deadline):
    workers = len(sizes)
    work = np.cumsum(np.arange(1, workers + 1) * sizes) / sum(sizes)
    above = stats.expon(100, 1000).sf(deadline / work)
    between = np.diff(above, append=1.0)
    total = sum(
        math.factorial(workers)
        * math.prod(p**n / math.factorial(n) for p, n in zip(between, k, strict=True))
        for k in count_vectors(workers)
    )
    found = planning.completion_probability(plan_of(sizes), "shifted-exp", deadline)
    assert found == pytest.approx(total, abs=1e-9)


def test_the_sampler_is_uniform():
    counts = collections.Counter(
        map(tuple, sample_counts(np.random.default_rng(0), 5, 42_000).tolist())
    )
    assert set(counts) == set(count_vectors(5))
    assert len(counts) == 42  # Catalan(5)
    assert stats.chisquare(list(counts.values())).pvalue > 0.01


@pytest.mark.parametrize(
    "model", ["shifted-exp:mu=1,t0=0", "lognorm:s=0.5", "pareto:b=3", "two-point:slow=5,p=0.2"]
)
@pytest.mark.parametrize("code", ["cyclic", "repetition"])
def test_the_expected_runtime_equals_a_plain_simulation(model, code):
    sizes = [5, 3, 2, 0, 0, 4]
    times = planning.parse_stragglers(model).sample(np.random.default_rng(1), 200_000, 6)
    waits = np.sort(times)[:, [5, 4, 3, 0]]
    if code == "repetition":
        waits = np.stack([times.reshape(-1, 6 // g, g).min(2).max(1) for g in (1, 2, 3, 6)], 1)
    simulated = (waits * np.cumsum([5, 6, 6, 24]) / 14).max(axis=1).mean()
    found = planning.expected_runtime(plan_of(sizes, code=code), model)
    assert found == pytest.approx(simulated, rel=0.01)


def test_the_asymptote_is_approached_for_large_deadlines():
    plan, model = plan_of([8, 1, 1]), "shifted-exp:mu=1,t0=0.5"
    missed = 1 - planning.completion_probability(plan, model, 14)
    assert planning.failure_asymptote(plan, model, 14) == pytest.approx(missed, rel=0.01)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=8))
def test_the_projection_equals_the_papers_bisection(point):
    shift = optimize.brentq(lambda x: np.maximum(np.add(point, x), 0).sum() - 1, -5, 5)
    assert project_onto_simplex(np.array(point)) == pytest.approx(
        np.maximum(np.add(point, shift), 0), abs=1e-9
    )


@given(st.lists(st.integers(0, 9), min_size=1, max_size=8).filter(any))
def test_a_partition_and_its_vector_agree(sizes):
    vector, times = planning.to_redundancies(sizes), np.random.default_rng(0).random(len(sizes))
    assert planning.to_partition(vector, len(sizes)).tolist() == sizes
    found = planning.step_time(plan_of(sizes), times)
    assert found == pytest.approx(planning.coordinate_step_time(vector, times))


@pytest.mark.parametrize(("workers", "parameters"), [(3, 6), (4, 8), (5, 10), (4, 7)])
def test_ferdinand_half_reaches_the_best_objective(workers, parameters):
    def objective(layers):
        return min((workers - k + 1) / j for j, k in enumerate(layers, 1))

    count = (parameters + 1) // 2
    every = itertools.combinations_with_replacement(range(workers, 0, -1), count)
    best = max(objective(layers) for layers in every if sum(layers) == parameters)
    plan = planning.make_plan(workers, parameters, scheme="ferdinand-half")
    widths = [(workers - block.redundancy, block.size) for block in plan.blocks]
    assert objective([k for k, size in widths for _ in range(size // k)]) == pytest.approx(best)
