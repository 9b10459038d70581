"""Values that were computed independently of this code, and the paper's own."""

import numpy as np
import pytest

from bcgc_mpi.planning import (
    coordinate_step_time,
    expected_runtime,
    make_plan,
    runtime_limit,
)

SCHEMES = ("optimal", "mean-times", "mean-speeds", "single-block", "tandon-partial", "uncoded")
RUNTIMES = {
    (10, 1e-3, 50): (1169.2, 1305.7, 1275.6, 1500.0, 1975, 2979.0, 453),
    (20, 1e-3, 50): (1409.9, 1577.1, 1568.8, 2000.0, 2815, 3647.7, 418),
    (30, 1e-3, 50): (1626.3, 1810.1, 1813.9, 2500.0, 3332, 4045.0, 407),
    (50, 1e-3, 50): (1998.6, 2200.7, 2214.5, 3500.0, 3983, 4549.2, 398),
    (20, 10**-3.4, 50): (2896.4, 3381.8, 3236.2, 3511.9, 6977, 9087.1, 849),
    (20, 10**-2.6, 50): (739.3, 788.6, 793.4, 1398.1, 1158, 1482.3, 226),
    (20, 1e-3, 100): (1727.6, 1863.4, 1873.9, 3000.0, 2875, 3697.7, 522),
}
CHANCES = {
    10: (0.7456, 0.2894, 0.4407, 0.325),
    20: (0.9907, 0.7115, 0.6872, 0.693),
    30: (0.9999, 0.9277, 0.8251, 0.912),
}


@pytest.mark.parametrize(("workers", "mu", "t0"), RUNTIMES)
def test_expected_runtimes(workers, mu, t0):
    model, (*wanted, limit) = f"shifted-exp:mu={mu},t0={t0}", RUNTIMES[workers, mu, t0]
    for scheme, value in zip(SCHEMES, wanted, strict=True):
        found = make_plan(workers, 10**9, scheme=scheme, stragglers=model).expected_runtime
        slack = 0.002 * value if scheme in ("optimal", "tandon-partial") else 0.06
        assert found == pytest.approx(value, abs=slack), scheme
    assert runtime_limit(workers, model) == pytest.approx(limit, abs=0.5 + 0.002 * limit)


@pytest.mark.parametrize("setting", [(10, 1e-3, 50), (20, 1e-3, 100), (50, 1e-3, 50)])
def test_the_subgradient_method_comes_within_two_percent(setting):
    workers, mu, t0 = setting
    model = f"shifted-exp:mu={mu},t0={t0}"
    plan = make_plan(workers, 20_000, scheme="subgradient", stragglers=model)
    assert plan.expected_runtime < 1.02 * RUNTIMES[setting][0]


def chance(workers, scheme):
    options = {"stragglers": "shifted-exp:mu=0.1,t0=1", "deadline": 10**6.5, "scheme": scheme}
    return make_plan(workers, 40_000, scale=50 / workers * 40_000, **options).completion_probability


@pytest.mark.parametrize("workers", CHANCES)
def test_completion_probabilities(workers):
    best, large, single, partial = CHANCES[workers]
    assert chance(workers, "deadline") == pytest.approx(best, rel=0.002)
    assert chance(workers, "large-deadline") == pytest.approx(large, abs=1e-4)
    assert chance(workers, "single-block") == pytest.approx(single, abs=1e-4)
    assert chance(workers, "tandon-partial") == pytest.approx(partial, abs=2e-3)


@pytest.mark.parametrize(("workers", "published"), [(10, 0.628), (20, 0.905)])
def test_ssca_reaches_the_published_values_and_improves_on_its_start(
    workers, published, monkeypatch
):
    found = chance(workers, "ssca")
    monkeypatch.setattr("bcgc_mpi.planning.schemes.ssca._ITERATIONS", 0)
    assert found >= published > chance(workers, "ssca")


def test_the_authors_saved_partition():
    saved = [5696, 1076, 609, 444, 366, 325, 303, 294, 294, 303]
    saved += [321, 349, 390, 448, 534, 663, 868, 1222, 1912, 3583]
    plan = make_plan(20, 20_000, scheme="mean-times", stragglers="shifted-exp:mu=1e-3,t0=50")
    assert np.abs(np.array([block.size for block in plan.blocks]) - saved).max() <= 1


def test_the_papers_worked_example():
    vectors = ([1, 1, 2, 2], [1] * 4, [2] * 4)
    times = [coordinate_step_time(s, [0.1, 0.1, 0.25, 1]) for s in vectors]
    assert times == pytest.approx([1 / 4, 1 / 2, 3 / 10])


@pytest.mark.parametrize(
    ("code", "wanted"),
    [("cyclic", (3000, 1980, 1840, 1730)), ("repetition", (2490, 1820, 1460, 1300))],
)
def test_few_blocks_get_most_of_the_gain(code, wanted):
    for most, value in zip((1, 2, 4, None), wanted, strict=True):
        plan = make_plan(20, 20_000, code=code, max_blocks=most)
        assert len(plan.blocks) <= (most or 20)
        assert 0.97 * value < expected_runtime(plan, "shifted-exp") < 1.01 * value
