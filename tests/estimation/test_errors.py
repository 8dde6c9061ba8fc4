"""A stated error covers the truth as often as it claims, even if the first paths show nothing."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxlevy as jl
from jaxlevy import finance

KEY = jax.random.key(0)
BROWNIAN = jl.LevyProcess(volatility=1.0)
WALK = jl.SDE(jl.Constant(1.0), BROWNIAN)
each_source = pytest.mark.parametrize("source", [None, jl.Sobol()], ids=["plain", "Sobol"])


def run(fn, sde, x0=0.0, t1=1.0, key=KEY, **options):
    return jl.expectation(fn, sde, x0, t1, key=key, progress=False, **options)


def final(path):
    return path.final


def square(path):
    return path.final**2


def assert_covers(estimate, truth, source):
    """Over 400 keys, a share of 95% is known to 1.1%."""
    errors = np.abs(estimate.value - truth) / estimate.stderr
    assert np.all(np.mean(errors < (2.13 if source else 1.96), axis=0) > 0.95 - 4.5 * 0.011)
    assert np.all(np.sum(errors > 4.5, axis=0) <= 4)


@pytest.mark.slow
@each_source
def test_estimates_cover_smooth_discontinuous_and_rare_means(source):
    # Each of 16 sets has 1.03 paths above the second level, and all have 0.3 above the last.
    levels = np.array([0.3, 2.42, 2.9, 3.6], np.float32)

    def fn(path):
        gap = path.final - levels
        return jnp.hstack([jnp.cos(path.final), jnp.where(gap > 0, 50, 0), jnp.maximum(gap, 0)])

    def estimate(key):
        paths = jl.simulate(WALK, 0.0, 1.0, steps=1, paths=2048, key=key, source=source)
        return jl.estimate(fn, paths)

    found, tails = jax.lax.map(estimate, jax.random.split(KEY, 400)), norm.sf(levels)
    truth = np.hstack([np.exp(-0.5), 50 * tails, norm.pdf(levels) - levels * tails])
    assert_covers(found, truth, source)
    # Nor is it much too large, where there are events to see.
    ratios = np.sqrt(np.mean(found.stderr**2, axis=0)) / found.value.std(axis=0)
    assert np.all(ratios[np.array([0, 1, 3, 5, 6])] < 2)


@pytest.mark.slow
@each_source
def test_prices_cover_far_from_the_money(source):
    model = finance.LocalLevy(100.0, 0.2, BROWNIAN, steps=1)
    strikes = np.array([50.0, 100.0, 165.0, 200.0])

    def prices(key):
        options = finance.European(strikes, 1.0), finance.Digital(strikes, 1.0)
        return [finance.price(model, v, paths=2048, key=key, source=source) for v in options]

    calls, digitals = jax.lax.map(prices, jax.random.split(KEY, 400))
    d = np.log(100 / strikes) / 0.2 - 0.1
    assert_covers(calls, 100 * norm.cdf(d + 0.2) - strikes * norm.cdf(d), source)
    assert_covers(digitals, norm.cdf(d), source)


def test_only_what_is_certain_has_no_error(dtype):
    sde = jl.SDE(lambda t, x: jnp.array([1.0, 0.0]), BROWNIAN, lambda t, x: jnp.array([0.0, 1.0]))
    track = {"ruin": jl.FirstPassage(9.0, of=lambda t, x: x[0])}
    paths = jl.simulate(sde, [0, 0], 1.0, steps=2, paths=100, key=KEY, save_at="steps", track=track)

    def certain(path):
        return jnp.hstack([2.0, path.xs[0], path.final[1]])

    def unseen(path):
        return jnp.hstack([jnp.where(path.tracked["ruin"] <= 1, 3, 0), 3.0 * (path.final[0] > 9)])

    np.testing.assert_array_equal(jl.estimate(certain, paths).stderr, 0)
    np.testing.assert_allclose(jl.estimate(unseen, paths).stderr, 2 * 3 / 100, rtol=1e-5)
    needle = jl.estimate(lambda path: abs(path.final[0] - 1) < 1e-6, paths)
    assert (needle.value, needle.stderr) == (0, pytest.approx(2 / 100))


@pytest.mark.optimised
def test_expectation_waits_for_a_rare_event():
    chance, rmse = 1e-5, 4e-6
    found = run(lambda path: 1e3 * (path.final > float(norm.isf(chance))), WALK, rmse=1e3 * rmse)
    assert found.value > 0 and abs(found.value - 1e3 * chance) < 3.5 * found.stderr
    claims = run(final, jl.Jumps(jl.Atoms([1.0], [chance])), 1.0, rmse=2 * rmse)
    assert claims.value > 1 and abs(claims.value - 1 - chance) < 3.5 * claims.stderr


START, DAY = 100 / 365, 1 / 365


def on_one_day(t, high, low):
    return jnp.where((t >= START) & (t < START + DAY), high, low)


@pytest.mark.slow
def test_expectation_finds_a_busy_day_and_its_plan_keeps_it(dtype):
    sde = jl.SDE(lambda t, x: on_one_day(t, 4.0, 0.2), BROWNIAN)
    found = run(square, sde, rmse=1e-3)
    assert abs(found.value - 0.04 * (1 - DAY) - 16 * DAY) < 3.5e-3
    # Euler's scheme is exact here, if no step crosses the day's ends.
    assert np.abs(found.levels.mean[1:]).max() < 1e-6
    if dtype == np.float32:
        plan = pickle.loads(pickle.dumps(found.plan))
        value, slope = jax.value_and_grad(lambda t1: run(square, sde, t1=t1, plan=plan).value)(1.0)
        assert value == pytest.approx(found.value, rel=1e-4)
        assert slope == pytest.approx(0.04, rel=0.2)
        with pytest.raises(ValueError, match="t0 and t1"):
            run(square, sde, t1=0.5, plan=plan)


@pytest.mark.slow
def test_a_step_reads_the_value_that_follows_its_start():
    days = np.arange(366) / 365
    rates = jnp.asarray(np.random.default_rng(0).normal(size=366), np.float32)
    # Each rate holds up to the end of its day, and not at its start.
    drift = jl.Drift(lambda t, x: rates[jnp.searchsorted(jnp.asarray(days), t)])
    found = run(final, drift, grid=days, rmse=1e-3)
    assert found.value == pytest.approx(float(rates[1:].mean()), abs=1e-5)


@pytest.mark.slow
def test_a_singular_drift_is_not_read_at_its_pole():
    bridge = jl.SDE(jl.Constant(1.0), BROWNIAN, lambda t, x: -x / (1 - t))
    assert abs(run(square, bridge, rmse=1e-3).value) < 1e-3


def daily(t):
    return jnp.cos(2 * np.pi * 256 * t)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("sde", "x0", "truth"),
    [
        (jl.Drift(lambda t, x: 1 + daily(t)), 0.0, 1.0),
        (jl.Drift(lambda t, x: 1e3 * jnp.exp(-(((t - 0.31) / 1e-4) ** 2))), 0.0, np.pi**0.5 / 10),
        # At the start, this drift is 0 at all times.
        (jl.Drift(lambda t, x: jnp.where(t < 0.125, 8, on_one_day(t, 100 * x, 0))), 0, 1.31517),
        (jl.Jumps(jl.Atoms([1.0], [1.0]), rate=lambda t, x: on_one_day(t, 366, 1)), 0.0, 2.0),
    ],
    ids=["cycle", "pulse", "state", "rate"],
)
def test_expectation_sees_between_its_steps(sde, x0, truth):
    assert abs(run(final, sde, x0, rmse=0.02).value - truth) < 3.5 * 0.02


def test_expectation_refuses_a_cycle_that_it_cannot_follow():
    with pytest.raises(jl.AccuracyError, match=r"changes with t too often.*min_steps"):
        run(final, jl.Drift(lambda t, x: daily(256 * t)), rmse=0.01)


@pytest.mark.optimised
def test_levels_that_do_not_pay_are_left_out():
    # Plain paths of 16 steps would need a work of 1.6e6, and three full levels 3e7.
    cir, keys = jl.CIR(speed=0.5, mean=0.04, volatility=1.0), jax.random.split(KEY, 12)
    found = [run(final, cir, 0.04, key=key, rmse=5e-4) for key in keys]
    assert np.median([np.dot(one.plan.steps, one.plan.paths) for one in found]) < 1e7
    assert np.sqrt(np.mean([(one.value - 0.04) ** 2 for one in found])) < 5e-4


@pytest.mark.optimised
def test_steps_outrun_many_jumps():
    # Each interval between jumps loses a little growth, and the first levels have the same ones.
    jumps = jl.Jumps(jl.Atoms([1.0], [2000.0]), size=lambda t, x, z: 0 * z)
    found = run(final, jl.Drift(jl.Affine(0.0, 3.0)) + jumps, 1.0, rmse=0.03)
    assert abs(found.value - np.exp(3)) < 0.03
    assert found.bias > (np.exp(3) - found.value) / 2


@pytest.mark.optimised
def test_steps_outrun_a_growing_compensator():
    driver = jl.LevyProcess(jl.TemperedStable(0.05, 0.3, 8.0, 8.0, 1.5, 1.5), drift=0.5)
    options = {"grid": [0, 0.004, 0.3, 1], "solver": jl.JumpAdapted(), "rmse": 0.02}
    found = run(square, jl.SDE(jl.Affine(0.0, 1.0), driver), 1.0, **options)
    # The first two levels agree, and are both 0.17 too low.
    assert abs(found.value - np.exp(1 + 0.35 * np.sqrt(np.pi / 8))) < 3 * 0.02


@pytest.mark.slow
def test_fn_need_not_accept_the_paths_that_size_an_event():
    def call(path):
        return finance.black_scholes(path.xs, 1.0, 1.0, 0.2)

    sde, options = jl.SDE(jl.Affine(0.0, 0.2), BROWNIAN), {"save_at": [0.0, 1.0], "key": KEY}
    truth = 2 * norm.cdf(0.1 * np.sqrt([1, 2])) - 1
    paths = jl.simulate(sde, 1.0, 1.0, steps=16, paths=2048, **options)
    for found in jl.estimate(call, paths), run(call, sde, 1.0, rmse=0.01, **options):
        assert np.all(np.abs(found.value - truth) < 4.5 * found.stderr + 1e-6)


@pytest.mark.slow
def test_an_unseen_event_on_a_mesh():
    options = {"steps": 1, "paths": 100, "key": KEY, "mesh": jax.make_mesh((4,), ("paths",))}

    def stderr(payout):
        paths = jl.simulate(WALK, 0.0, 1.0, **options)
        return jl.estimate(lambda path: payout * (path.final > 9), paths).stderr

    np.testing.assert_allclose([stderr(3.0), jax.jit(stderr)(3.0)], 2 * 3 / 100, rtol=1e-5)
