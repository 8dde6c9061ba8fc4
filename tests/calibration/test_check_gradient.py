"""`check_gradient` passes right gradients, and finds wrong ones."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlevy as jl
from jaxlevy import finance

KEY = jax.random.key(0)
UNIT = jl.Atoms([1.0], [1.0])


def check(fn, model, key=KEY, **options):
    return jl.check_gradient(fn, model, key=key, **options)


def assert_passes(report):
    assert report.ok is True and "0 with no power" in str(report), str(report)


def normals(key, *shape):
    return jax.random.normal(key, shape or (2000,))


def scaled_slope(x, factor):
    """`x`, with a derivative of `factor`."""
    return factor * x + jax.lax.stop_gradient((1 - factor) * x)


def test_a_hard_digital_is_wrong_and_the_differences_are_right(dtype):
    def digital(volatility, key):
        return (volatility * normals(key, 10_000) > 0.1).mean()

    report = check(digital, 0.2)
    assert report.ok is False and report.gradient == 0 and report.gradient.dtype == dtype
    exact = stats.norm.pdf(0.5) * 0.5 / 0.2
    assert abs(report.differences - exact) < 4.5 * report.stderr < 0.2 * exact
    assert "NOT ok" in str(report) and "Smooth" in str(report)


@pytest.mark.parametrize("drift", [0.0, 1e-9, 1e-3, 300.0])
def test_a_step_is_found_whatever_the_size_of_the_entry(drift):
    def digital(x, key, step):
        return step(x - drift + 0.2 * normals(key) - 0.1).mean()

    assert not check(lambda x, key: digital(x, key, lambda y: y > 0), drift).ok

    def only_the_slope_is_smoothed(y):
        smooth = jax.nn.sigmoid(y / 0.005)
        return smooth + jax.lax.stop_gradient((y > 0) - smooth)

    assert_passes(check(lambda x, key: digital(x, key, only_the_slope_is_smoothed), drift))


@pytest.mark.slow
def test_a_hard_barrier_is_wrong_and_a_smoothed_one_is_right():
    def knock_out(driver, key, step):
        sde, track = jl.SDE(jl.Constant(1.0), driver), {"high": jl.Maximum()}
        paths = jl.simulate(sde, 0.0, 1.0, steps=8, paths=2000, key=key, track=track)
        return (jnp.maximum(paths.final, 0) * step(0.3 - paths.tracked["high"])).mean()

    driver = jl.LevyProcess(volatility=0.2)
    assert not check(lambda z, key: knock_out(z, key, lambda y: y > 0), driver).ok
    smoothed = check(lambda z, key: knock_out(z, key, lambda y: jax.nn.sigmoid(y / 0.02)), driver)
    assert smoothed.ok and smoothed.gradient.drift > 10 * smoothed.stderr.drift


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (jnp.exp, 0.0),
        (jnp.exp, 20.0),
        (jnp.sin, 1000.0),
        (jnp.log, 1e-12),
        (jnp.arcsin, 0.999),
        (lambda x: jnp.tanh(1e4 * x), 0.0),
        (lambda x: jnp.exp(x) - 1, 1e-7),
        (lambda x: 100 + x, 1e-5),
        (lambda x: jnp.maximum(x, 1.001) + x, 1.0),
        (lambda x: jnp.where(x < 0, jnp.nan, jnp.exp(x)), 0.0),
    ],
)
def test_a_function_with_no_noise(function, x, dtype):
    assert_passes(check(lambda x, key: function(x), x, keys=8))
    assert not check(lambda x, key: scaled_slope(function(x), 1.5), x, keys=8).ok


@pytest.mark.parametrize("function", [jnp.square, jnp.cos, lambda x: jnp.exp(x) - 1 - x, jnp.abs])
def test_a_minimum_raises_no_alarm(function, dtype):
    assert check(lambda x, key: function(x), 0.0).ok


def test_only_the_wrong_entry_is_named_and_comes_first():
    def fn(model, key):
        x = model["w"].at[4, 2].set(scaled_slope(model["w"][4, 2], 1.05))
        return jnp.maximum(x + 0.1 * normals(key, 50, 5, 6), 0).mean()

    report = check(fn, {"w": np.linspace(-0.1, 1, 30).reshape(5, 6), "n": 3}, keys=8)
    lines = str(report).splitlines()
    assert not report.ok and "of 30 checked, 1 wrong" in lines[0] and "and 6 more" in lines
    assert lines[2].startswith("['w'][4, 2]") and lines[2].endswith("WRONG")
    assert report.stderr["w"].shape == (5, 6) and report.gradient["n"] is None


@pytest.mark.slow
def test_skewed_noise_in_many_entries_raises_no_alarm():
    """Student's bound alone, on one set of keys, fails several of these."""

    def fn(x, key):
        return scaled_slope(x, jax.random.exponential(key, x.shape)).sum()

    assert all(check(fn, jnp.ones(20), jax.random.key(seed), keys=16).ok for seed in range(30))


def test_a_step_that_no_key_crosses_raises_no_alarm():
    def one_path(x, key):
        return (normals(key, 1)[0] > x) - stats.norm.pdf(0) * (x - jax.lax.stop_gradient(x))

    report = check(one_path, 0.0, step=1e-4)
    assert report.ok and report.differences == 0 and "1 with no power" in str(report)


def test_a_check_with_no_power_says_so():
    report = check(lambda x, key: scaled_slope(x[0], 1 + 30 * normals(key, 1)[0]), jnp.ones(2))
    lines = str(report).splitlines()
    assert report.ok and lines[2].endswith("no power") and lines[3].endswith("no effect")
    assert 3 < report.stderr[0] < 8  # 30 / sqrt(32)


def test_a_gradient_that_is_not_finite_is_wrong():
    assert not check(lambda x, key: jnp.where(x > 0, x, jnp.sqrt(-x)), 1.0).ok
    assert not check(lambda x, key: jnp.sqrt(x), 0.0).ok


class Model(eqx.Module):
    weights: jax.Array
    activation: Callable
    setting: float
    driver: jl.LevyProcess


def test_a_module_keeps_its_structure_and_is_traced_twice():
    traces = []

    def fn(model, key):
        traces.append(model.setting)
        return model.activation(model.weights).sum() * model.setting + model.driver.drift

    model = Model(jnp.array([0.0, 2.0]), jnp.sin, 3.0, jl.LevyProcess())
    report = check(fn, model)
    assert report.ok and traces == [3.0, 3.0]
    for tree in (report.gradient, report.differences, report.stderr):
        assert jax.tree.structure(tree) == jax.tree.structure(eqx.filter(model, eqx.is_array))
    np.testing.assert_allclose(report.differences.weights, 3 * np.cos([0, 2]), rtol=1e-3)
    chosen = check(fn, model, trainable=lambda model: model.setting)
    assert chosen.gradient.weights is None
    np.testing.assert_allclose(chosen.differences.setting, np.sin(2), rtol=1e-3)


@pytest.mark.parametrize("p_up", [0.0, 1e-6, 0.999, 1.0])
def test_no_step_leaves_a_declared_domain(p_up):
    def fn(model, key):
        kou, nig = model
        inside = (kou.p_up >= 0) & (kou.p_up <= 1) & (abs(nig.beta) < nig.alpha)
        jax.debug.callback(seen.append, inside)
        return jnp.exp(kou.p_up) + nig.alpha * nig.beta

    seen = []
    assert_passes(check(fn, (jl.Kou(1.0, p_up, 2.0, 2.0), jl.NIG(2.0, -1.999, 1.0)), keys=2))
    jax.effects_barrier()
    assert seen and all(seen)


@pytest.mark.optimised
def test_a_price_with_a_smoothed_derivative_passes():
    def price(model, key):
        return finance.price(model, finance.Digital(105.0, 1.0), paths=4000, key=key).value

    driver = jl.LevyProcess(jl.Merton(1.0, -0.1, 0.15), volatility=0.2)
    report = check(price, finance.LocalLevy(100.0, 1.0, driver), keys=16)
    assert report.ok and report.gradient.spot > 10 * report.stderr.spot


@pytest.mark.optimised
@pytest.mark.parametrize("gradient", ["pathwise", "score"])
def test_a_derivative_in_a_rate_passes(gradient, dtype):
    def square(rate, key):
        sde = jl.Jumps(UNIT, rate=lambda t, x: rate)
        paths = jl.simulate(sde, 0.0, 1.0, steps=1, paths=4000, key=key, gradient=gradient)
        return (paths.weights * paths.final**2).mean()

    report = check(square, 2.0)
    assert_passes(report)
    assert abs(report.differences - 5) < 4.5 * report.stderr


@pytest.mark.slow
def test_weights_that_are_left_out_are_noticed():
    def count(rate, key):
        sde = jl.Jumps(UNIT, rate=lambda t, x: rate)
        return jl.simulate(
            sde, 0.0, 1.0, steps=1, paths=500, key=key, gradient="score"
        ).final.mean()

    assert not check(count, 2.0).ok


def test_a_fault_at_the_model_is_raised():
    def fn(volatility, key):
        return jl.increments(jl.LevyProcess(volatility=volatility), 1.0, steps=1, key=key).sum()

    with pytest.raises(ValueError, match=r"volatility must be .* got -1"):
        check(fn, -1.0)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fn": 3}, TypeError, "fn must be a function"),
        ({"fn": lambda x, key: jnp.ones(2) * x}, TypeError, r"one real scalar.*shape \(2,\)"),
        ({"fn": lambda x, key: jl.Estimate(x, x)}, TypeError, "got the type Estimate"),
        ({"fn": lambda x, key: jnp.log(-x)}, ValueError, "must be finite, got nan"),
        ({"fn": lambda x, key: jnp.sqrt(-(x**2)), "model": 0.0}, ValueError, "both sides of model"),
        ({"model": 1}, TypeError, "model must hold a float.*got 1"),
        ({"key": 0}, TypeError, "key must be one key.*got 0"),
        ({"keys": 1}, ValueError, "keys must be at least 2.*got 1"),
        ({"step": 0.0}, ValueError, "step must be .* got 0.0"),
        ({"trainable": lambda x: 2 * x}, TypeError, "trainable must be"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        check(**{"fn": lambda x, key: x, "model": 1.0} | change)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: check(lambda x, key: x, x).gradient)(1.0)
