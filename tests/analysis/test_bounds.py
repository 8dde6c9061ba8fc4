"""The bounds, the cost and the planner, against closed forms and exhaustive searches."""

import numpy as np
import pytest

import jaxlevy as jl
from jaxlevy import analysis

ALPHA = 1.5


def power_law(alpha=ALPHA):
    return jl.TruncatedStable(alpha, 0, 1, 1)


def test_the_bound_and_the_cost(dtype):
    options, eps = {"steps": 200, "cutoff": 0.01}, 0.01
    gaussian = 1 / 100 + 100 * eps**2 * (2 - ALPHA) / (4 - ALPHA)
    dropped = 1 / 100 + eps ** (2 - ALPHA) / (2 - ALPHA)
    cost = 2 * (100 + (eps**-ALPHA - 1) / ALPHA)
    assert analysis.error_bound(power_law(), 2, **options) == pytest.approx(gaussian)
    assert analysis.error_bound(power_law(), 2, drop=True, **options) == pytest.approx(dropped)
    assert analysis.cost(power_law(), 2, **options) == pytest.approx(cost)


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_plan_is_the_cheapest(dtype, alpha, drop):
    level, t1 = 0.01, 3.0
    n = np.arange(301, 100_000) / t1
    room = level - 1 / n
    if drop:
        eps = (room * (2 - alpha)) ** (1 / (2 - alpha))
    else:
        eps = np.sqrt(room / n * (4 - alpha) / (2 - alpha))
    cheapest = np.min(t1 * (n + (eps**-alpha - 1) / alpha))
    plan = analysis.plan(power_law(alpha), t1, level=level, drop=drop)
    assert plan.cost == pytest.approx(cheapest, rel=1e-3)
    chosen = {"steps": plan.steps, "cutoff": plan.cutoff}
    assert plan.bound == pytest.approx(
        analysis.error_bound(power_law(alpha), t1, drop=drop, **chosen)
    )
    assert plan.bound <= level
    assert plan.cost == pytest.approx(analysis.cost(power_law(alpha), t1, **chosen))


@pytest.mark.parametrize("alpha", [0.5, 1.2, 1.5])
def test_the_exponents_of_the_cost(alpha):
    for drop, exponent in ((False, max(1, alpha)), (True, max(1, alpha / (2 - alpha)))):
        costs = [analysis.plan(power_law(alpha), 1, level=x, drop=drop).cost for x in (1e-8, 1e-9)]
        assert np.log10(costs[1] / costs[0]) == pytest.approx(exponent, abs=0.03)


def test_the_best_cutoff_may_lie_between_two_close_atoms():
    # Only the first atom can be small: with both, 4 δ is above the squared level.
    plan = analysis.plan(jl.Atoms([0.004, 0.00404], [1e6, 1e6]), 1, level=0.00802)
    assert 0.004 <= plan.cutoff < 0.00404
    assert plan.steps == 233 and plan.cost == pytest.approx(233 + 1e6, abs=0.5)


@pytest.mark.parametrize("eps", [0.5, 1e-2, 1e-3])
def test_the_minimum_of_theorem_2(dtype, eps):
    measure = jl.Atoms([-eps, eps], [0.5 / eps**2] * 2)
    n, p = np.arange(1, 3000)[:, None], np.linspace(4, 32, 1000)
    expected = np.min(n ** (2 / p - 1) + eps ** (2 - 4 / p) + n * eps**2)
    bound = analysis.brownian_bound(measure)
    assert bound.value == pytest.approx(expected, rel=1e-4)
    at_minimum = bound.n ** (2 / bound.p - 1) + eps ** (2 - 4 / bound.p) + bound.n * eps**2
    assert bound.value == pytest.approx(at_minimum, rel=1e-5)


def test_with_the_fourth_moment_alone_the_rate_is_its_cube_root():
    bound = analysis.brownian_bound(jl.Atoms([-1e-9, 1e-9], [5e17, 5e17]), max_p=4)
    assert bound.value == pytest.approx(3 / 2 ** (2 / 3) * 1e-6, rel=1e-3)


def test_bad_input():
    stable = jl.Stable(1.5, 1, 1)
    for call in (
        lambda: analysis.error_bound(stable, 1, steps=10, cutoff=0.1),
        lambda: analysis.plan(stable, 1, level=0.1),
        lambda: analysis.brownian_bound(stable),
    ):
        with pytest.raises(ValueError, match="second moment of this Stable measure is infinite"):
            call()
    with pytest.raises(ValueError, match="level must be finite and positive, got 0"):
        analysis.plan(power_law(), 1, level=0)
    with pytest.raises(ValueError, match="No cutoff"):
        analysis.plan(power_law(1.99), 1, level=1e-3, drop=True)
    with pytest.raises(ValueError, match="cutoff must be finite and at least 0, got -1"):
        analysis.cost(power_law(), 1, steps=1, cutoff=-1)
    with pytest.raises(ValueError, match="max_p must be at least 4"):
        analysis.brownian_bound(power_law(), max_p=3)
    with pytest.raises(ValueError, match="With no jumps"):
        analysis.brownian_bound(jl.Atoms([1, 2], [0, 0]))
