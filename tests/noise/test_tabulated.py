import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fourier_helpers import merton_log, nig_law
from scipy import stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl
from jaxlevy._core.faults import compiled
from jaxlevy.grid import equal_spacing
from jaxlevy.noise.tabulated import _coordinate

SCHEME = jl.TabulatedIncrements()
KEY = jax.random.key(0)
MERTON = (5.0, -0.1, 0.15)
# From next to the median down to the least that the generator draws.
TAILS = np.geomspace(0.499, 1e-19, 300)


def read(noise, log_tail, upper):
    return noise.shift[0] + noise.quantiles(_coordinate(log_tail + np.log(2).item(), upper))


@compiled
def _quantiles(driver, dt):
    noise, faults = SCHEME.prepare(driver, equal_spacing(dt, 1))
    return read(noise, jnp.asarray(np.log(TAILS))[None], np.array([[False], [True]])), faults


def quantiles(driver, dt):
    """The lower and the upper quantiles that the scheme draws at `TAILS`."""
    return np.asarray(_quantiles(driver, jnp.asarray(dt, float)), float)


def integrated_tail(law, x, side):
    log_distance = np.linspace(-30, 3, 400)[:, None]
    distance = np.exp(log_distance)
    return np.trapezoid(law.pdf(x + side * distance) * distance, log_distance, axis=0)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("steps", [1, 16, 256, 10_000])
def test_nig_tails_have_the_right_probability(x64, steps):
    with jax.enable_x64(x64):
        lower, upper = quantiles(jl.LevyProcess(jl.NIG(15, -5, 0.5)), 1 / steps)
    law = nig_law(15, -5, 0.5, 1 / steps)
    np.testing.assert_allclose(integrated_tail(law, lower, -1), TAILS, rtol=1e-4)
    np.testing.assert_allclose(integrated_tail(law, upper, 1), TAILS, rtol=1e-4)


@pytest.mark.parametrize(("size", "time"), [(1e-6, 1e-11), (1e6, 1e5)])
def test_units_do_not_matter(size, time):
    plain = quantiles(jl.LevyProcess(jl.NIG(15, -5, 0.5)), 1 / 256)
    scaled = jl.LevyProcess(jl.NIG(15 / size, -5 / size, 0.5 * size / time))
    np.testing.assert_allclose(quantiles(scaled, time / 256) / size, plain, rtol=1e-4, atol=1e-7)


def test_a_law_with_no_randomness_is_its_drift():
    assert np.all(quantiles(jl.LevyProcess(jl.NIG(15, -5, 0.0), drift=3.0), 0.5) == 1.5)


@jax.jit
def merton_steps(driver, t1):
    return jl.increments(driver, t1, steps=16, key=KEY, paths=20_000, scheme=SCHEME)


@pytest.mark.parametrize("dt", [1, 1 / 256])
def test_merton_draws_are_independent_with_the_true_law(dt):
    draws = np.asarray(merton_steps(jl.LevyProcess(jl.Merton(*MERTON), 0.3, 0.2), 16.0 * dt), float)
    ranks = np.exp(merton_log("logcdf", draws[:1000].ravel() - 0.3 * dt, *MERTON, 0.2, dt))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4
    rate, mean, std = MERTON
    u = np.array([1, 3, 10]) / np.sqrt(16 * dt)
    jumps = rate * (np.exp(1j * u * mean - (u * std) ** 2 / 2) - 1 - 1j * u * mean)
    exponent = 0.3j * u - (0.2 * u) ** 2 / 2 + jumps
    assert_characteristic(draws, u, np.exp(dt * exponent))
    assert_characteristic(draws.sum(axis=1), u, np.exp(16 * dt * exponent))


def test_no_time_means_no_change():
    assert np.all(merton_steps(jl.LevyProcess(jl.Merton(*MERTON), 0.3, 0.2), 0.0) == 0)


@pytest.mark.parametrize(
    ("measure", "volatility", "reason"),
    [
        (MERTON, 0.0, "has atoms.* with probability 0.732"),
        ((2.0, -0.4, 0.001), 0.01, "cannot resolve the law of a step of 0.0625"),
        # Nearly a lattice, though its characteristic function seems to have died out early.
        ((2000.0, 0.1, 1e-4), 0.0, "cannot resolve"),
    ],
)
def test_unresolved_laws_are_refused_under_jit(measure, volatility, reason):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=reason):
        merton_steps(jl.LevyProcess(jl.Merton(*measure), 0.0, volatility), 1.0).block_until_ready()


def test_brownian_motion_is_exact():
    driver = jl.LevyProcess(None, 0.5, 2.0)
    draws = jl.increments(driver, 4.0, steps=4, key=KEY, paths=5000, scheme=SCHEME)
    assert stats.kstest(np.ravel(draws), stats.norm(0.5, 2).cdf).pvalue > 1e-4


def true_gradient(driver, t, u):
    """Of `E[cos uZ + sin uZ]`, in every leaf and in `t`."""

    def expected(inputs):
        value = jnp.exp(inputs[1] * inputs[0].exponent(u))
        return value.real + value.imag

    return np.array(jax.tree.leaves(jax.jit(jax.grad(expected))((driver, t))))


@pytest.mark.slow
def test_gradient_of_a_simulation_in_every_leaf():
    driver, t1 = jl.LevyProcess(jl.CGMY(0.2, 5, 8, 1.5), 0.1, 0.2), jnp.asarray(0.5)

    @jax.jit
    @jax.grad
    def gradient(inputs, key):
        sde = jl.SDE(lambda t, x: jnp.ones_like(x), inputs[0])
        z = jl.simulate(sde, 0.0, inputs[1], steps=64, key=key, paths=4096, scheme=SCHEME).final
        return jnp.mean(jnp.cos(2 * z) + jnp.sin(2 * z))

    samples = np.array(
        [jax.tree.leaves(gradient((driver, t1), k)) for k in jax.random.split(KEY, 40)]
    )
    truth = true_gradient(driver, t1, 2.0)
    assert_mean(samples, truth, sigmas=5)
    assert np.all(samples.std(axis=0) / np.sqrt(40) < 0.03 * np.abs(truth))

    without_jumps = eqx.tree_at(lambda d: d.measure.C, driver, jnp.zeros(()))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"CGMY\.C is 0, at the end"):
        jax.block_until_ready(gradient((without_jumps, t1), KEY))


def test_second_derivatives_in_the_driver_are_refused():
    def spread(delta):
        driver = jl.LevyProcess(jl.NIG(15, -5, delta))
        return jnp.cos(jl.increments(driver, 1.0, steps=2, key=KEY, scheme=SCHEME)).sum()

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.make_jaxpr(jax.hessian(spread))(0.5)


def test_a_batch_in_float32_needs_no_float64(float64):
    def draws(delta):
        one = jl.LevyProcess(jl.NIG(np.float32(15), np.float32(-5), delta), delta, delta)
        return SCHEME.prepare(one, equal_spacing(delta, 4))[0]

    program = jax.make_jaxpr(jax.vmap(draws))(np.ones(3, np.float32))
    assert "f32[3," in str(program)
    assert not re.search(r"(f64|c128)\[\d", str(program))


def test_too_few_nodes_are_an_error():
    with pytest.raises(ValueError, match="nodes must be at least 16"):
        jl.TabulatedIncrements(nodes=4)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 256, 1000])
def test_merton_tails_have_the_right_probability(steps):
    lower, upper = quantiles(jl.LevyProcess(jl.Merton(*MERTON), 0.0, 0.2), 1 / steps)
    for kind, x in [("logcdf", lower), ("logsf", upper)]:
        error = merton_log(kind, x, *MERTON, 0.2, 1 / steps) - np.log(TAILS)
        assert np.abs(error).max() < (1e-3 if steps == 1000 else 1e-4)


@pytest.mark.slow
def test_stable_tails_have_the_right_probability():
    lower, upper = quantiles(jl.LevyProcess(jl.Stable(1.0, 1 / np.pi, 1 / np.pi)), 0.01)
    np.testing.assert_allclose(np.arctan2(0.01, [-lower, upper]) / np.pi, [TAILS] * 2, rtol=1e-4)
    skewed = jl.Stable(1.5, 0.3, 1.0)
    lower, upper = quantiles(jl.LevyProcess(skewed), 0.01)
    law = stats.levy_stable(**skewed.to_scipy(0.01))
    np.testing.assert_allclose(law.cdf(lower[:30:5]), TAILS[:30:5], rtol=1e-4)
    np.testing.assert_allclose(0.01 / 1.5 * upper[150:] ** -1.5, TAILS[150:], rtol=1e-4)


@compiled
def _table_gradient(driver, t, u):
    """The derivative of the table's own `E[cos uZ + sin uZ]`, by quadrature, with no sampling."""
    root = (np.arange(20_000) + 0.5) * (5.5 / 20_000)
    weights = jnp.asarray(root * np.exp(-(root**2)) * (5.5 / 20_000))[None]

    def expected(inputs):
        noise, faults = SCHEME.prepare(inputs[0], equal_spacing(inputs[1], 1))
        z = read(noise, jnp.asarray(-(root**2) - np.log(2))[None], np.array([[False], [True]]))
        return jnp.sum(weights * (jnp.cos(u * z) + jnp.sin(u * z))), faults

    return eqx.filter_grad(expected, has_aux=True)((driver, t))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "parameters", "volatility", "bias_by_steps"),
    [
        (jl.Merton, MERTON, 0.2, {1: 1e-4, 256: 1e-4, 1000: 3e-3}),
        (jl.Kou, (3, 0.3, 25, 10), 0.16, {1: 1e-4, 256: 1e-4}),
        (jl.VarianceGamma, (0.12, 0.2, -0.14), 0.0, {1: 1e-4, 8: 2e-2}),
        (jl.Meixner, (0.4, -1, 0.8), 0.0, {1: 1e-4, 256: 1e-4}),
    ],
)
def test_bias_of_the_gradient(family, parameters, volatility, bias_by_steps):
    driver = jl.LevyProcess(family(*parameters), 0.1, volatility)
    for count, bias in bias_by_steps.items():
        t = jnp.asarray(1 / count)
        found = np.array(jax.tree.leaves(_table_gradient(driver, t, 2.0)))
        np.testing.assert_allclose(found, true_gradient(driver, t, 2.0), rtol=bias)
    if family is jl.Merton:
        with pytest.raises(ValueError, match="cannot resolve"):
            _table_gradient(driver, jnp.asarray(1 / 3000), 2.0)
