"""Lemma 7's coupling, and the errors measured on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl
from jaxlevy import analysis

KEY = jax.random.key(0)
SIZES = {"paths": 2000, "key": KEY}


def sigma(t, x):
    return 0.5 + 1 / (1 + x**2)


def unit(t, x):
    return jnp.ones_like(x)


def one_sided(alpha, radius=1.0):
    """Scaled so that the variance is `1 / (2 - alpha)` at any radius."""
    return jl.TruncatedStable(alpha, 0, radius ** (alpha - 2), radius)


def lattice(eps):
    return jl.Atoms([-eps, eps], [0.5 / eps**2] * 2)


def slope(x, estimates):
    return np.polyfit(np.log(x), np.log([float(e.value) for e in estimates]), 1)[0]


def assert_close(estimate, expected, expected_stderr=0.0):
    assert abs(estimate.value - expected) <= 4.5 * np.hypot(estimate.stderr, expected_stderr)


def power_exponent(alpha, u, low, high):
    """The integral of `exp(iuz) - 1 - iuz` against `z**(-1 - alpha)`, as a series."""
    k = np.arange(2, 80)[:, None]
    moments = (high ** (k - alpha) - low ** (k - alpha)) / (k - alpha)
    return np.sum((1j * u) ** k * moments / special.factorial(k), axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "eps"), [(0.3, 0.5), (1.5, 0.5), (1.9, 0.05)])
def test_both_marginals_and_the_gap(dtype, alpha, eps):
    driver, h, u = jl.LevyProcess(one_sided(alpha), 0.3, 0.1), 1 / 16, np.array([1.0, 3.0, 10.0])
    scheme = jl.GaussianSmallJumps(eps)
    pair = analysis.coupled_increments(driver, 1, steps=16, scheme=scheme, paths=10_000, key=KEY)
    assert pair.true.shape == pair.approximate.shape == (10_000, 16)
    assert pair.true.dtype == pair.approximate.dtype == dtype
    shared = 0.3j * u - 0.005 * u**2 + power_exponent(alpha, u, eps, 1.0)
    small_variance = eps ** (2 - alpha) / (2 - alpha)
    true, approximate = (
        shared + power_exponent(alpha, u, 0.0, eps),
        shared - small_variance * u**2 / 2,
    )
    assert_characteristic(pair.true, u, np.exp(h * true))
    assert_characteristic(pair.approximate, u, np.exp(h * approximate))
    assert_characteristic(pair.true.sum(axis=1), u / 4, np.exp(driver.exponent(u / 4)))
    gaps = np.ravel(pair.true - pair.approximate).astype(float) ** 2
    assert_mean(gaps, analysis.w2_squared_to_gaussian(jl.TruncatedStable(alpha, 0, 1, eps), h))
    assert 0.003 < gaps.mean() / (eps**2 * (2 - alpha) / (4 - alpha)) < 0.3


def test_atoms_at_the_cutoff_are_small_and_stay_on_their_lattice(dtype):
    driver, scheme = jl.LevyProcess(lattice(0.1)), jl.GaussianSmallJumps(0.1)
    pair = analysis.coupled_increments(driver, 0.16, steps=16, scheme=scheme, **SIZES)
    true, approximate = (np.ravel(side) * 10 for side in pair)
    np.testing.assert_allclose(true, np.round(true), atol=1e-5)
    assert_mean(np.round(true) == 0, stats.skellam.pmf(0, 0.5, 0.5))
    assert stats.kstest(approximate, "norm").pvalue > 1e-5
    assert_mean((true - approximate) ** 2, 0.096398)


@pytest.mark.slow
def test_chunks_are_independent_and_keys_of_any_kind_work():
    driver, scheme = jl.LevyProcess(one_sided(0.5), 0, 1), jl.DropSmallJumps(0.1)
    options = {"steps": 1024, "scheme": scheme, "paths": 2047, "key": jax.random.PRNGKey(1)}
    true, approximate = analysis.coupled_increments(driver, 1024, **options)
    assert true.shape == (2047, 1024)
    for values in (approximate, true - approximate):
        values = np.asarray(values)
        assert_mean((values[:1023] * values[1024:]).ravel(), 0)
        assert_mean((values[:1023] * values[8:1031]).mean(axis=1), 0)


@pytest.mark.parametrize(
    ("alpha", "scheme", "known_slope", "known_error"),
    [
        (1.2, jl.GaussianSmallJumps, -0.95, 1.3e-4),
        (1.5, jl.GaussianSmallJumps, -0.93, 7.9e-5),
        (1.8, jl.GaussianSmallJumps, -0.90, 2.3e-5),
        (1.2, jl.DropSmallJumps, -0.74, 0.046),
        (1.5, jl.DropSmallJumps, -0.41, 0.36),
        (1.8, jl.DropSmallJumps, -0.13, 3.4),
    ],
)
@pytest.mark.optimised
def test_the_rates_of_lemma_9(alpha, scheme, known_slope, known_error):
    sde, ns = jl.SDE(sigma, jl.LevyProcess(one_sided(alpha))), [16, 64, 256]
    errors = [analysis.strong_error(sde, 0, 1, steps=n, scheme=scheme(1 / n), **SIZES) for n in ns]
    assert slope(ns, errors) == pytest.approx(known_slope, abs=0.15)
    assert_close(errors[-1], known_error, 0.04 * known_error)


def test_against_a_plain_simulation_of_the_lattice_example(dtype):
    generator, steps, eps = np.random.default_rng(0), 16, 0.25
    uniforms = generator.random((steps, 20_000))
    support = np.arange(-15, 16)
    true = eps * support[np.searchsorted(stats.skellam.cdf(support, 0.5, 0.5), uniforms)]
    x, largest = np.zeros((2, 20_000)), 0
    for i, dz in enumerate(np.stack([true, eps * special.ndtri(uniforms)], axis=1)):
        x = x + (i / steps - x) / steps + sigma(None, x) * dz
        largest = np.maximum(largest, (x[0] - x[1]) ** 2)
    sde = jl.SDE(sigma, jl.LevyProcess(lattice(eps)), drift=lambda t, x: t - x)
    scheme = jl.GaussianSmallJumps(eps)
    error = analysis.strong_error(sde, 0, 1, steps=steps, scheme=scheme, **SIZES)
    assert error.value.dtype == dtype
    assert_close(error, np.mean(largest), stats.sem(largest))
    assert error.stderr == pytest.approx(np.std(largest) / np.sqrt(2000), rel=0.4)


def test_the_default_scheme_and_a_gap_below_the_rounding_of_float32():
    driver = jl.LevyProcess(one_sided(1.5))
    error = analysis.strong_error(jl.SDE(unit, driver), 1e6, 1, steps=1, **SIZES)
    pair = analysis.coupled_increments(driver, 1, steps=1, **SIZES)
    assert 1e-8 < error.value < 1e-4
    np.testing.assert_allclose(error.value, np.mean((pair.true - pair.approximate) ** 2), rtol=1e-2)
    assert_characteristic(
        pair.true, [0.5, 1], np.exp(power_exponent(1.5, np.array([0.5, 1]), 0, 1))
    )


@pytest.mark.parametrize("scheme", [jl.GaussianSmallJumps, jl.DropSmallJumps])
@pytest.mark.parametrize("measure", [None, lattice(0.5)], ids=["brownian", "large atoms"])
def test_no_small_jumps_make_no_error(scheme, measure):
    sde = jl.SDE(sigma, jl.LevyProcess(measure, 0.1, 0.2))
    error = analysis.strong_error(sde, 0, 1, steps=16, scheme=scheme(0.25), **SIZES)
    assert error.value == 0 and error.stderr == 0


def test_independent_components_add_their_errors():
    driver = jl.Independent(jl.LevyProcess(lattice(1.0)), jl.LevyProcess(lattice(0.1), 0, 1))
    sde, scheme = (
        jl.SDE(lambda t, x: jnp.diag(jnp.array([1.0, 10.0])), driver),
        jl.GaussianSmallJumps(1),
    )
    error = analysis.strong_error(sde, [0, 0], 1, steps=1, scheme=scheme, **SIZES)
    assert_close(error, 0.096398 + 0.083454)


def test_jumps_too_rare_to_sample_are_reported():
    sde = jl.SDE(sigma, jl.LevyProcess(jl.Atoms([0.1, 1], [1e-6, 1])))
    with pytest.warns(RuntimeWarning, match="only about 0.002 of the small jumps"):
        analysis.strong_error(sde, 0, 1, steps=16, scheme=jl.DropSmallJumps(0.5), **SIZES)


def test_the_euler_error_of_a_linear_equation():
    # For dX = X dZ and one step, X_1 - (1 + Z_1) is a sum of orthogonal products of increments.
    sde = jl.SDE(lambda t, x: x, jl.LevyProcess(jl.Atoms([-0.1, 0.3], [10, 1]), 0, 0.3))
    scheme, variance = jl.DropSmallJumps(0.2), 0.1 + 0.09 + 0.09
    terms = analysis.error_terms(sde, 1, 1, steps=1, scheme=scheme, paths=40_000, key=KEY)
    euler = (1 + variance / 16) ** 16 - 1 - variance
    assert_close(terms.euler, euler)
    assert_close(terms.small_jumps, 0.1)
    assert_close(terms.total, euler + 0.1)


def test_the_rates_of_proposition_6_and_theorem_1():
    sde, ns = jl.SDE(sigma, jl.LevyProcess(one_sided(1.5), 0, 0.5)), [16, 64]
    options = [{"steps": n, "scheme": jl.GaussianSmallJumps(1 / n), **SIZES} for n in ns]
    terms = [analysis.error_terms(sde, 0, 1, refine=4, **each) for each in options]
    assert slope(ns, [term.euler for term in terms]) == pytest.approx(-1, abs=0.3)
    assert slope(ns, [term.total for term in terms]) == pytest.approx(-1, abs=0.3)
    direct = analysis.strong_error(sde, 0, 1, **options[0])
    assert_close(terms[0].small_jumps, direct.value, direct.stderr)


@pytest.mark.parametrize(
    "measure",
    [lattice(0.25), one_sided(0.3, 0.5), one_sided(1.5, 0.5), one_sided(1.5, 0.01)],
    ids=["lattice", "peaked", "smooth", "nearly gaussian"],
)
def test_the_partner_of_a_path_is_a_brownian_motion(measure):
    sde, variance = jl.SDE(unit, jl.LevyProcess(measure, 0.2)), float(measure.moment(2))
    paths = analysis.brownian_paths(sde, 0, 1, steps=16, refine=4, **SIZES)
    assert paths.true.shape == (2000, 65)
    true, brownian = (np.diff(np.asarray(side, float)) for side in paths)
    u = np.array([4.0, 12.0])
    assert_characteristic(true, u, np.exp(sde.driver.exponent(u) / 64))
    scores = (brownian - 0.2 / 64) / np.sqrt(variance / 64)
    assert_mean((scores[:, ::2] * scores[:, 1::2]).ravel(), 0)
    for sample in (scores.ravel(), scores.reshape(-1, 4).sum(axis=1) / 2):
        assert stats.kstest(sample, "norm").pvalue > 1e-5
    gaps = (true - brownian).reshape(-1, 4).sum(axis=1) ** 2
    assert_mean(gaps, analysis.w2_squared_to_gaussian(measure, 1 / 16))
    error = analysis.brownian_error(sde, 0, 1, steps=16, refine=4, **SIZES)
    largest = np.max((paths.true - paths.approximate) ** 2, axis=1)
    np.testing.assert_allclose(error.value, largest.mean(), rtol=1e-4)


def test_the_rate_of_corollary_3():
    ns, errors = np.array([16, 64, 256]), []
    for n in ns:
        sde = jl.SDE(sigma, jl.LevyProcess(lattice(1 / n)))
        errors.append(analysis.brownian_error(sde, 0, 1, steps=n, refine=4, paths=500, key=KEY))
    # The error goes as eps * log(1 / eps), whose slope is 0.76 here.
    assert 0.65 < slope(1 / ns, errors) < 1.1


def test_the_brownian_equation():
    sde = jl.SDE(sigma, jl.LevyProcess(lattice(0.1), 0.3, 0.75), drift=unit)
    limit = analysis.brownian_equation(sde)
    assert (limit.sigma, limit.drift, limit.driver.measure) == (sigma, unit, None)
    assert (limit.driver.drift, limit.driver.volatility) == pytest.approx((0.3, 1.25), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"paths": 1}, ValueError, "paths must be at least 2"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"t1": -1}, ValueError, "t1 must be finite and at least 0"),
        ({"x0": np.nan}, ValueError, "x0 must be finite"),
        ({"key": 0}, TypeError, "key must be a JAX random key"),
        ({"scheme": "drop"}, TypeError, "scheme must be GaussianSmallJumps"),
        ({"scheme": jl.GaussianSmallJumps(1e-9)}, ValueError, "too many to draw"),
        ({"sde": jl.SDE(sigma, jl.LevyProcess(jl.Stable(1.5, 1, 1)))}, ValueError, "is infinite"),
        ({"sde": jl.SDE(lambda t, x: x**0.5, jl.LevyProcess(None, 0, 9))}, ValueError, "finite"),
    ],
)
def test_bad_input(change, error, message):
    sde, scheme = jl.SDE(sigma, jl.LevyProcess(one_sided(1.5))), jl.GaussianSmallJumps(0.1)
    arguments = {"sde": sde, "x0": 1.0, "t1": 1, "steps": 16, "scheme": scheme, **SIZES}
    with pytest.raises(error, match=message):
        analysis.strong_error(**arguments | change)


def test_no_time_and_traced_values():
    sde, scheme = jl.SDE(sigma, jl.LevyProcess(one_sided(1.5))), jl.GaussianSmallJumps(0.1)
    assert analysis.strong_error(sde, 0, 0, steps=16, scheme=scheme, **SIZES).value == 0
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda x0: analysis.strong_error(sde, x0, 1, steps=16, **SIZES))(0.0)
