import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fourier_helpers import merton_log, nig_law
from scipy import optimize, special, stats

import jaxlevy as jl

KEY = jax.random.key(0)
NIG = (54.0, -6.0, 0.0077)
BROWNIAN = jl.SDE(jl.Affine(0.0, 1.0), jl.LevyProcess(None, 0.1, 0.3))


def one_step(driver, t, x):
    return float(jl.log_likelihood(jl.SDE(jl.Constant(1.0), driver), [0, t], [0, x]))


@pytest.mark.parametrize("t", [1e-3, 1, 250])
def test_nig_density_far_into_the_tails(dtype, t):
    xs = np.outer([-1, 1], np.geomspace(1e-5, 5, 30)).ravel()
    found = [one_step(jl.LevyProcess(jl.NIG(*NIG)), t, x) for x in xs]
    tolerance = 3e-6 if dtype == np.float32 else 1e-11
    np.testing.assert_allclose(found, nig_law(*NIG, t).logpdf(xs), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("t", [1 / 252, 1])
def test_merton_density_far_into_the_tails(t):
    xs = np.outer([-1, 1], np.geomspace(1e-3, 5, 30)).ravel()
    found = [one_step(jl.LevyProcess(jl.Merton(5, -0.1, 0.15), 0, 0.2), t, x) for x in xs]
    expected = merton_log("logpdf", xs, 5, -0.1, 0.15, 0.2, t)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_a_law_with_an_atom_or_a_gap_is_refused():
    with pytest.raises(ValueError, match=r"step to xs\[1\] has no density.*probability 0\.368"):
        one_step(jl.LevyProcess(jl.Merton(5, -0.1, 0.15)), 0.2, 0.1)
    with pytest.raises(ValueError, match=r"step to xs\[1\] cannot be resolved"):
        one_step(jl.LevyProcess(jl.Atoms([-0.4], [2]), 0, 0.2), 1 / 252, -0.15)
    with pytest.raises(ValueError, match="no jumps and no volatility"):
        jl.log_likelihood(jl.SDE(BROWNIAN.sigma, jl.LevyProcess()), [0, 1, 2], [1, 2, 3])


@pytest.fixture(scope="module")
def uneven_path():
    random = np.random.default_rng(0)
    dt = np.exp(random.uniform(-4, 3, 600))
    xs = [1.0]
    for step, dz in zip(dt, nig_law(*NIG, dt).rvs(random_state=random), strict=True):
        xs.append(xs[-1] + 0.01 * (1 - xs[-1]) * step + xs[-1] * dz)
    return np.append(0, dt.cumsum()), np.array(xs)


def scipy_likelihood(parameters, ts, xs):
    exponent, alpha, beta, delta = parameters
    dt, sigma = np.diff(ts), xs[:-1] ** exponent
    dz = (np.diff(xs) - 0.01 * (1 - xs[:-1]) * dt) / sigma
    return np.sum(nig_law(alpha, beta, delta, dt).logpdf(dz) - np.log(sigma))


@pytest.mark.slow
def test_value_and_standard_errors_on_uneven_times(uneven_path):
    start = np.array([1, *NIG])
    search = optimize.minimize(lambda p: -scipy_likelihood(p * start, *uneven_path), np.ones(4))
    best, shifts = search.x * start, np.diag(1e-3 * start)

    def mixed(a, b):
        corners = [(1, a + b), (-1, a - b), (-1, b - a), (1, -a - b)]
        return sum(sign * scipy_likelihood(best + at, *uneven_path) for sign, at in corners) / 4

    hessian = np.array([[mixed(a, b) for a in shifts] for b in shifts])
    expected = np.sqrt(np.diag(np.linalg.inv(-hessian))) * np.abs(1e-3 * start)
    sde = jl.SDE(jl.Power(1, best[0]), jl.LevyProcess(jl.NIG(*best[1:])), jl.Affine(0.01, -0.01))
    errors = jl.standard_errors(sde, *uneven_path, lambda m: (m.sigma.exponent, m.driver.measure))
    np.testing.assert_allclose(jax.tree.leaves(errors), expected, rtol=1e-3)
    assert errors.sigma.scale is None
    assert float(errors.driver.measure.alpha) == pytest.approx(expected[1], rel=1e-3)
    # Times like these lose their differences in float32.
    value = jl.log_likelihood(sde, uneven_path[0] + 1e9, uneven_path[1])
    assert value == pytest.approx(-search.fun, abs=2e-3)


def test_standard_errors_need_a_strict_maximum():
    xs = np.random.default_rng(1).normal(size=401).cumsum()
    ts, spread = np.arange(401), np.diff(xs).std()
    sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(None, np.diff(xs).mean(), spread))
    errors = jl.standard_errors(sde, ts, xs, lambda m: m.driver).driver
    np.testing.assert_allclose(
        [errors.drift, errors.volatility], spread / np.sqrt([400, 800]), 1e-4
    )
    with pytest.raises(
        ValueError, match=r"not negative definite, along sigma\.value, .*volatility"
    ):
        jl.standard_errors(sde, ts, xs)
    with pytest.raises(ValueError, match="standard errors from the maximum"):
        jl.standard_errors(sde, ts, 1.3 * xs, lambda m: m.driver)


def test_vector_state_with_common_factors():
    loadings, mixing = np.array([[1, 0.5], [-0.3, 2]]), np.array([[0.7, 0.1], [0.4, -1]])
    factors = jl.Independent(jl.LevyProcess(None, 0.1, 0.5), jl.LevyProcess(None, -0.2, 1.5))
    sde = jl.SDE(jl.Constant(mixing), jl.CommonFactors(loadings, factors))
    ts, xs = [0, 0.5, 2.5], np.array([[0, 1], [0.3, -1], [2, 0.5]])
    both = mixing @ loadings
    mean, covariance = both @ [0.1, -0.2], both @ np.diag([0.25, 2.25]) @ both.T
    steps = zip(np.diff(ts), np.diff(xs, axis=0), strict=True)
    expected = sum(stats.multivariate_normal(mean * t, covariance * t).logpdf(x) for t, x in steps)
    assert jl.log_likelihood(sde, ts, xs) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(ValueError, match="one independent driver for each entry"):
        jl.log_likelihood(BROWNIAN, ts, xs)


@pytest.mark.parametrize("kind", [list, np.array, jnp.array, lambda v: pd.Series(v, [7, 3, 5])])
def test_data_come_in_any_container(kind):
    expected = stats.norm.logpdf([1, -1], [0.1, 0.4], [0.3, 0.6 * np.sqrt(2)]).sum()
    assert jl.log_likelihood(BROWNIAN, kind([0, 1, 3]), kind([1, 2, 1])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("ts", "xs", "message"),
    [
        ([0, 1, 2], [1, np.nan, 2], r"xs\[1\] is nan"),
        ([0, 1, np.inf], [1, 3, 2], r"ts\[2\] is inf"),
        ([0, 1, 1], [1, 3, 2], r"ts must increase, but ts\[2\] = 1 follows 1"),
        ([0, 1, 2], [1, 0, 2], r"sigma is 0 at xs\[1\] \(t=1, x=0\)"),
        ([0, 1, 2], [1, 2], r"same length.*\(3,\) and \(2,\)"),
        ([0], [1], "at least 2"),
    ],
)
def test_bad_data_are_named(ts, xs, message):
    with pytest.raises(ValueError, match=message):
        jl.log_likelihood(BROWNIAN, ts, xs)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        _jitted(BROWNIAN, jnp.array(ts, float), jnp.array(xs, float)).block_until_ready()


_jitted = eqx.filter_jit(jl.log_likelihood)


def test_dates_are_refused_with_a_remedy():
    with pytest.raises(TypeError, match="unit=timedelta"):
        jl.log_likelihood(BROWNIAN, pd.date_range("2020-01-01", periods=3), [1, 2, 3])


def fit(sde, ts, xs, trainable, steps):
    def loss(model, key):
        return -jl.log_likelihood(model, ts, xs)

    return jl.calibrate(loss, sde, key=KEY, steps=steps, trainable=trainable, progress=False)


@pytest.mark.optimised
def test_nig_fit_to_the_sp500():
    xs = np.log(pytest.importorskip("arch.data.sp500").load()["Adj Close"])
    sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.NIG(10, 0, 0.1)))
    result = fit(sde, np.arange(len(xs)), xs, lambda m: m.driver, 300)
    # The maximum that scipy.stats.norminvgauss.fit finds.
    assert -result.losses[-1] == pytest.approx(15747.53, abs=0.05)


@pytest.mark.optimised
def test_elasticity_of_the_vix():
    # With states near 1, the scale and the exponent of sigma are nearly independent.
    xs = pytest.importorskip("arch.data.vix").load()["vix"].dropna() / 15
    ts = np.arange(len(xs))
    sde = jl.SDE(jl.Power(0.1, 0.5), jl.LevyProcess(jl.NIG(1, 0, 1)), jl.Affine(0.02, -0.02))

    def trainable(model):
        return model.sigma, model.drift, model.driver.measure.alpha, model.driver.measure.beta

    model = fit(sde, ts, xs, trainable, 500).model
    assert model.sigma.exponent == pytest.approx(1.99, abs=0.02)
    errors = jl.standard_errors(model, ts, xs, trainable)
    # From differences of the closed-form NIG likelihood, at the maximum that SciPy finds.
    assert errors.sigma.exponent == pytest.approx(0.1053, abs=1e-3)


@pytest.mark.optimised
def test_variance_gamma_and_cauchy_densities():
    xs = np.geomspace(1e-5, 0.5, 20)
    for shape in [0.3, 1, 5]:
        found = [one_step(jl.LevyProcess(jl.VarianceGamma(0.01, 1, 0)), shape, x) for x in xs]
        z = np.sqrt(2) * xs / 0.01
        density = (z / 2) ** (shape - 0.5) * special.kv(shape - 0.5, z) / special.gamma(shape)
        np.testing.assert_allclose(found, np.log(density * np.sqrt(2 / np.pi) / 0.01), atol=1e-4)
    xs = np.geomspace(1e-3, 1e9, 20)
    found = [one_step(jl.LevyProcess(jl.Stable(1, 1 / np.pi, 1 / np.pi)), 2, x) for x in xs]
    np.testing.assert_allclose(found, stats.cauchy.logpdf(xs, scale=2), atol=1e-4)
