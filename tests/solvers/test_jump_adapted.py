"""`JumpAdapted`, continuous monitoring, and `expectation` with jumps in time order."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from affine_truth import call_price, differences, hawkes_moments, heston_transform
from scipy import stats
from scipy.integrate import quad
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl
from jaxlevy import finance

KEY = jax.random.key(9)
UNIT = jl.Atoms([1.0], [1.0])
BROWNIAN = jl.LevyProcess(volatility=1.0)
normal = stats.norm.cdf


def run(sde, x0=0.0, t1=1.0, steps=1, paths=2**17, **options):
    options |= {"steps": steps, "paths": paths, "key": KEY, "solver": jl.JumpAdapted()}
    return jl.simulate(sde, x0, t1, **options)


def passage_probability(level, drift, volatility, t):
    """That a Brownian motion with drift has reached a positive level by the time `t`."""
    spread, reflected = volatility * np.sqrt(t), np.exp(2 * drift * level / volatility**2)
    return normal((drift * t - level) / spread) + reflected * normal((-drift * t - level) / spread)


@pytest.mark.parametrize("steps", [1, 7])
def test_extremes_and_passage_times_of_a_brownian_motion(steps, dtype):
    sde, times = jl.SDE(jl.Constant(0.8), BROWNIAN, jl.Constant(0.3)), np.array([0.1, 0.35, 0.8, 1])
    track = {
        "high": jl.Maximum(),
        "low": jl.Minimum(),
        "mirror": jl.Maximum(lambda t, x: -x),
        "up": jl.FirstPassage(0.5),
        "down": jl.FirstPassage(-0.5),
    }
    seen = jax.tree.map(np.asarray, run(sde, steps=steps, track=track).tracked)
    assert_mean(seen["up"][:, None] <= times, passage_probability(0.5, 0.3, 0.8, times))
    assert_mean(seen["down"][:, None] <= times, passage_probability(0.5, -0.3, 0.8, times))
    assert_mean(seen["high"] > 1.5, passage_probability(1.5, 0.3, 0.8, 1))
    np.testing.assert_array_equal(seen["high"] >= 0.5, seen["up"] <= 1)
    np.testing.assert_allclose(seen["mirror"], -seen["low"], atol=1e-6)


@pytest.mark.parametrize("steps", [1, 5])
def test_passage_times_and_the_maximum_lie_on_one_path(steps, dtype):
    track = {"low": jl.FirstPassage(0.4), "more": jl.FirstPassage([0.45, 0.9]), "max": jl.Maximum()}
    seen = run(jl.SDE(jl.Constant(1.0), BROWNIAN), steps=steps, track=track).tracked
    low, (middle, high) = np.asarray(seen["low"]), np.asarray(seen["more"]).T
    assert (low <= middle).all() and (middle <= high).all()
    # From a passage, the path starts afresh.
    early = low < 0.5
    waits, rises = np.array([0.002, 0.02, 0.3]), np.array([0.05, 0.5])
    for later, rise in zip((middle, high), rises, strict=True):
        gaps = (later[early] - low[early])[:, None]
        assert_mean(gaps <= waits, passage_probability(rise, 0, 1, waits), slack=1e-9)
    beyond = passage_probability(0.8, 0, 1, 1 - low[early])
    assert_mean((seen["max"][early] > 1.2) - beyond, 0)


def test_independent_entries_have_independent_passage_times():
    sde = jl.SDE(jl.Diagonal(jl.Constant(1.0)), jl.Independent(BROWNIAN, BROWNIAN))
    hit = run(sde, [0.0, 0.0], track={"hit": jl.FirstPassage(0.5)}).tracked["hit"]
    assert_mean((hit < 0.2).all(axis=1), passage_probability(0.5, 0, 1, 0.2) ** 2)


def test_an_early_passage_in_one_long_step_has_its_law():
    track, times = {"hit": jl.FirstPassage(1.0)}, np.array([0.2, 1.0, 30.0])
    hit = run(jl.SDE(jl.Constant(1.0), BROWNIAN), t1=1e7, track=track).tracked["hit"]
    assert_mean(hit[:, None] <= times, passage_probability(1, 0, 1, times))


def test_a_window_is_watched_from_its_start_to_its_end(dtype):
    def during(inside):
        return jl.Maximum(lambda t, x: jnp.where(inside(t), x, -50.0))

    track = {
        "before": during(lambda t: t < 0.7),
        "until": during(lambda t: t <= 0.7),
        "after": during(lambda t: t > 0.3),
        "from": during(lambda t: t >= 0.3),
    }
    seen = run(jl.SDE(jl.Constant(1.0), BROWNIAN), steps=10, track=track).tracked
    assert_mean(np.stack(list(seen.values()), 1), np.sqrt(2 * 0.7 / np.pi))


def test_a_window_may_open_inside_a_step_and_be_infinite_outside():
    track = {"hit": jl.FirstPassage(0.5, lambda t, x: jnp.where(t > 0.3, x, -jnp.inf))}
    hit = run(jl.Drift(jl.Constant(2.0)), steps=8, paths=2, track=track).tracked["hit"]
    assert ((hit > 0.3) & (hit <= 0.375)).all()


@pytest.mark.optimised
def test_a_function_of_several_entries_has_the_variance_of_their_sum():
    sde = jl.SDE(jl.Constant([[1.0, 0.0], [1.0, 1.0]]), jl.Independent(BROWNIAN, BROWNIAN))
    track = {"each": jl.Maximum(), "sum": jl.Maximum(lambda t, x: x.sum())}
    seen = run(sde, [0.0, 0.0], track=track).tracked
    assert_mean(
        np.column_stack([seen["each"], seen["sum"]]), np.sqrt(np.array([1, 2, 5]) * 2 / np.pi)
    )


@pytest.mark.optimised
def test_derivatives_of_an_extreme_and_of_a_smooth_passage():
    def seen(p):
        track = {"high": jl.Maximum(), "time": jl.SmoothPassage(0.5, 0.01)}
        sde = jl.SDE(jl.Constant(p[1]), BROWNIAN, jl.Constant(p[0]))
        return jnp.column_stack([*run(sde, steps=2, track=track).tracked.values()])

    def truth(p):
        high = quad(lambda level: passage_probability(level, *p, 1), 0, 12)[0]
        return np.array([high, quad(lambda t: 1 - passage_probability(0.5, *p, t), 0, 1)[0]])

    point = np.array([0.3, 0.8])
    assert_mean(seen(point), truth(point), slack=1e-3)
    assert_mean(jax.jacfwd(seen)(point), differences(truth, point), slack=2e-3)


def test_each_jump_acts_on_the_state_just_before_it():
    driver = jl.LevyProcess(jl.Atoms([-0.9], [3.0]), drift=-2.7)
    final = np.asarray(run(jl.SDE(jl.Affine(0.0, 1.0), driver), 1.0).final, float)
    counts = np.round(-np.log10(final))
    assert_mean(counts[:, None] == np.arange(5), stats.poisson(3).pmf(np.arange(5)))


@pytest.mark.slow
def test_vector_drivers_keep_their_law():
    merton, kou = jl.Merton(2.0, -0.2, 0.3), jl.Kou(3.0, 0.3, 4.0, 5.0)
    processes = [jl.LevyProcess(merton, 0.1), BROWNIAN, jl.LevyProcess(kou), jl.LevyProcess(merton)]
    driver = jl.CommonFactors(
        [[1.0, 0.2, 0.5, 0.0], [0.5, 0.0, -1.0, 2.0]], jl.Independent(*processes)
    )
    final = np.asarray(run(jl.SDE(jl.Diagonal(jl.Constant(1.0)), driver), [0.0, 0.0]).final)
    for u in ([1.0, 0.0], [0.0, 1.0], [2.0, -1.0]):
        assert_characteristic(final @ u, [1.0], np.exp(driver.exponent(np.array(u))))


class Visits(jl.AbstractTracker):
    def init(self, t, x):
        return 0

    def update(self, state, t, x):
        return state + 1


def test_trackers_see_both_sides_of_each_jump_and_an_average_stays_on_the_grid():
    sde = jl.Drift(jl.Constant(-1.0)) + jl.Jumps(UNIT)
    track = {"visits": Visits(), "mean": jl.Average(), "low": jl.Minimum()}
    paths = run(sde, steps=3, track=track, save_at="steps")
    np.testing.assert_array_equal(paths.tracked["visits"], 3 + 2 * np.round(paths.final + 1))
    np.testing.assert_allclose(paths.tracked["mean"], paths.xs.mean(1), atol=1e-5)
    # Only a path with no jump before 0.5 falls that far.
    assert_mean(paths.tracked["low"] < -0.5, np.exp(-0.5))


def down_and_out_call(spot, volatility, rate, level, strike=100.0, t=1.0):
    """By reflection, for a barrier below the strike."""

    def call(s):
        d = (np.log(s / strike) + rate * t) / (volatility * np.sqrt(t)) + volatility * np.sqrt(
            t
        ) / 2
        return s * normal(d) - strike * np.exp(-rate * t) * normal(d - volatility * np.sqrt(t))

    return call(spot) - (level / spot) ** (2 * rate / volatility**2 - 1) * call(level**2 / spot)


def assert_estimate(estimate, expected, slack=0.0):
    assert abs(estimate.value - expected) <= 4.5 * estimate.stderr + slack, (estimate, expected)


@pytest.mark.parametrize("level", [85.0, 99.0])
@pytest.mark.optimised
def test_a_continuous_barrier_and_its_greeks(level, dtype):
    model = finance.LocalLevy(100.0, 0.25, BROWNIAN, rates=0.05, steps=4)
    option = finance.Barrier(100.0, 1.0, level=level, kind="down-and-out", dates=None)
    found, point = finance.greeks(model, option, paths=2**19, key=KEY), [100.0, 0.25, 0.05]
    slopes = differences(lambda p: down_and_out_call(*p, level), point)
    assert_estimate(found.price, down_and_out_call(*point, level))
    for estimate, expected in zip((found.delta, found.vega, found.rho), slopes, strict=True):
        assert_estimate(estimate, expected)
    assert found.delta.stderr < 0.03


@pytest.mark.optimised
def test_a_continuous_lookback_and_its_delta():
    def truth(spot):
        def beyond(strike):
            return passage_probability(np.log(strike / spot), 0.05 - 0.25**2 / 2, 0.25, 1)

        return np.exp(-0.05) * quad(beyond, 110, 1000)[0]

    def value(spot):
        model = finance.LocalLevy(spot, 0.25, BROWNIAN, rates=0.05, steps=2)
        return finance.price(model, finance.Lookback(110.0, 1.0, dates=None), paths=2**17, key=KEY)

    assert_estimate(value(100.0), truth(100.0))
    delta = jax.grad(lambda spot: value(spot).value)(100.0)
    assert np.isclose(delta, truth(100.5) - truth(99.5), rtol=0.01)


@pytest.mark.slow
def test_a_continuous_barrier_reads_sigma_as_the_model_does():
    driver = jl.LevyProcess(jl.Merton(3.0, -0.3, 0.2), volatility=0.5)
    model = finance.LocalLevy(
        100.0, lambda t, x: 0.4 - 0.3 * jnp.tanh(3 * x), driver, grid=[0.5, 1]
    )
    far = finance.Barrier(100.0, 1.0, call=False, level=1e5, kind="up-and-out", dates=None)
    plain = finance.price(model, finance.European(100.0, 1.0, call=False), paths=2**21, key=KEY)
    assert_estimate(finance.price(model, far, paths=2**17, key=KEY), plain.value, plain.stderr)
    expired = finance.Lookback(90.0, 0.0, dates=None)
    assert finance.price(model, expired, paths=8, key=KEY).value == 10


@pytest.mark.optimised
def test_expectation_of_a_hawkes_count_and_its_gradient():
    def estimate(alpha, **options):
        decay = jl.Drift(lambda t, x: jnp.array([0.0, 2 * (1 - x[1])]))
        events = jl.Jumps(UNIT, lambda t, x, z: jnp.array([z, alpha * z]), lambda t, x: x[1])
        return jl.expectation(
            lambda p: p.final[0], decay + events, [0.0, 1.0], 3.0, key=KEY, **options
        )

    found = estimate(1.0, rmse=0.01)
    assert abs(found.value - hawkes_moments(1.0, 1.0, 2.0, 3.0)[0]) < 0.03
    assert found.levels.variance[2] < found.levels.variance[1] / 2 < found.levels.variance[0] / 10
    slope = jax.grad(lambda alpha: estimate(alpha, plan=found.plan).value)(1.0)
    [truth] = differences(lambda p: hawkes_moments(1.0, *p, 2.0, 3.0)[0], [1.0])
    assert np.isclose(slope, truth, rtol=0.03)


@pytest.mark.optimised
def test_expectation_under_heston_and_under_a_time_change():
    model, measure = (1.5, 0.04, 0.6, -0.7), jl.CGMY(5.0, 8.0, 12.0, 0.7)

    def call(path):
        return jnp.maximum(jnp.exp(path.final[0]) - 1, 0)

    found = jl.expectation(call, jl.Heston(*model), [0.0, 0.04], 1.0, rmse=2e-4, key=KEY)
    assert abs(found.value - call_price(lambda s: heston_transform(s, *model, 0.04, 1), 1)) < 6e-4
    jumps = jl.Jumps(measure, lambda t, x, z: jnp.array([z, 0.0]), lambda t, x: x[1], True)
    sde = jl.Heston(*model) + jumps
    found = jl.expectation(
        lambda p: jnp.cos(5 * p.final[0]), sde, [0, 0.04], 1.0, rmse=2e-3, key=KEY
    )
    exponent = complex(jl.LevyProcess(measure).exponent(5.0))
    assert abs(found.value - heston_transform(5j, *model, 0.04, 1, exponent).real) < 6e-3


@pytest.mark.slow
def test_expectation_of_an_extreme_in_continuous_time():
    # By Spitzer's identity, E max X is the integral of E max(X_t, 0) / t.
    def positive_part(t):
        counts = np.arange(40)
        return stats.poisson(2 * t).pmf(counts) @ np.sqrt((0.09 * t + 0.25 * counts) / (2 * np.pi))

    sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.Merton(2.0, 0.0, 0.5), volatility=0.3))
    options = {"track": {"high": jl.Maximum()}, "solver": jl.JumpAdapted(), "key": KEY}
    found = jl.expectation(lambda path: path.tracked["high"], sde, 0.0, 1.0, rmse=2e-3, **options)
    assert abs(found.value - quad(lambda t: positive_part(t) / t, 0, 1)[0]) < 6e-3


@pytest.mark.optimised
def test_expectation_says_that_a_rate_may_be_at_fault():
    sde = jl.Jumps(UNIT, rate=lambda t, x: 1.5 - x)
    with pytest.raises(jl.AccuracyError, match="rate was negative"):
        jl.expectation(lambda path: path.final, sde, 0.0, 1.0, rmse=0.1, key=KEY)


@pytest.mark.optimised
def test_the_ruin_example_agrees_with_the_formula(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "ruin.py"))
    reserves, losses = np.array([0.0, 5.0, 10.0]), example["deepest_loss"](1.25, 400.0)
    assert_mean(np.asarray(losses)[:, None] > reserves, example["ruin_ever"](1.25, reserves))
    example["main"](tmp_path / "ruin.png")
    assert (tmp_path / "ruin.png").exists()
