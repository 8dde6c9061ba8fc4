"""The increments have the scheme's law, and the default scheme needs no tuning."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from families import CASES, integrate, remainder
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl

KEY = jax.random.key(1)
PATHS = 60_000


def draw(driver, t1=1.0, steps=4, paths=PATHS, **options):
    return np.asarray(jl.increments(driver, t1, steps=steps, paths=paths, key=KEY, **options))


def check_law_four(name, dtype):
    case, eps, dt, u = CASES[name], 0.05, 0.25, [1.0, 5.0, 15.0]
    driver = jl.LevyProcess(case.build(), drift=0.3, volatility=0.05)
    steps = draw(driver, scheme=jl.GaussianSmallJumps(eps)).ravel()
    assert steps.dtype == dtype
    gaussian = 0.05**2 + integrate(case, lambda z: z * z, high=eps)
    exponents = [
        0.3j * v - gaussian * v**2 / 2 + integrate(case, lambda z, v=v: remainder(1j * v * z), eps)
        for v in u
    ]
    assert_characteristic(steps, u, np.exp(dt * np.array(exponents)))
    # Lemma 7.
    assert_mean(steps, 0.3 * dt)
    assert_mean((steps - 0.3 * dt) ** 2, dt * (0.05**2 + integrate(case, lambda z: z * z)))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_law_four_in_float32(name):
    check_law_four(name, np.float32)


@pytest.mark.parametrize(
    "name", [n if n.startswith("cgmy") else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
@pytest.mark.slow
def test_law_four_in_float64(name, float64):
    check_law_four(name, np.float64)


@pytest.mark.slow
def test_dropping_small_jumps_loses_their_variance():
    case = CASES["cgmy"]
    steps = draw(jl.LevyProcess(case.build()), scheme=jl.DropSmallJumps(0.05)).ravel()
    assert_mean(steps, 0)
    assert_mean(steps**2, 0.25 * integrate(case, lambda z: z * z, low=0.05))


@pytest.mark.parametrize("steps", [1, 4, 300])
@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("cgmy")])
def test_default_scheme_at_any_number_of_steps(name, steps):
    driver = jl.LevyProcess(CASES[name].build())
    values = draw(driver, steps=steps, paths=PATHS if steps < 300 else 4000)
    total, variance = values.sum(axis=1), float(driver.measure.moment(2))
    assert_mean(total**2, variance)
    assert_mean(np.exp(total - float(driver.cumulant(1))), 1)
    u = np.array([0.5, 1, 2]) / np.sqrt(variance)
    assert_characteristic(total, u, np.exp(driver.exponent(u)))


def test_single_steps_of_the_default_scheme_are_nig():
    dt = 1 / 300
    driver = jl.LevyProcess(jl.NIG(15, -5, 0.5), drift=-2.5 / np.sqrt(200))
    steps = draw(driver, steps=300, paths=1000).ravel()
    law = scipy.stats.norminvgauss(15 * 0.5 * dt, -5 * 0.5 * dt, scale=0.5 * dt)
    for level in dt * np.array([-20, -2, -0.5, 0, 0.3, 1, 10]):
        assert_mean(steps < level, law.cdf(level))


@pytest.mark.parametrize("rate", [0.0, 0.01, 3.0, 1000.0])
def test_counts_are_poisson(rate):
    driver = jl.LevyProcess(jl.Atoms([1.0], [rate]), drift=rate)
    counts = draw(driver, steps=1, paths=20_000)[:, 0]
    np.testing.assert_allclose(counts, np.round(counts), atol=0.02)
    for level in scipy.stats.poisson.ppf([0.01, 0.5, 0.99], rate):
        assert_mean(counts < level + 0.5, scipy.stats.poisson.cdf(level, rate))


@pytest.mark.optimised
def test_a_rate_past_the_budget_keeps_its_variance():
    total = draw(jl.LevyProcess(jl.Atoms([1e-3], [1e6])), steps=1, paths=20_000)
    assert_mean(total, 0)
    assert_mean(total**2, 1)


@pytest.mark.parametrize(("size", "time"), [(1e-6, 1e-11), (1e8, 1e9)])
def test_units_do_not_matter(size, time):
    def both(size, time):
        cgmy = jl.CGMY(size**1.5 / time, 5 / size, 8 / size, 1.5)
        merton = jl.Merton(5 / time, -0.1 * size, 0.15 * size)
        return [draw(jl.LevyProcess(measure), time) / size for measure in (cgmy, merton)]

    for scaled, unit in zip(both(size, time), both(1.0, 1.0), strict=True):
        # Rounding can move a jump across the cutoff on the odd path.
        assert np.mean(np.abs(scaled - unit) > 1e-3) < 1e-4


@pytest.mark.slow
def test_a_batch_of_traced_drivers():
    def variance(rate):
        driver = jl.LevyProcess(jl.Merton(rate, -0.1, 0.15))
        return jl.increments(driver, 1.0, steps=2, paths=20_000, key=KEY).sum(axis=1) ** 2

    rates = jnp.array([0.0, 2.0, 200.0])
    assert_mean(jax.jit(jax.vmap(variance))(rates).T, 0.0325 * rates)


@pytest.mark.slow
def test_an_explicit_cutoff_needs_no_max_jumps():
    def run(measure, **limit):
        scheme = jl.GaussianSmallJumps(0.05, **limit)
        return jl.increments(
            jl.LevyProcess(measure), 1.0, steps=4, paths=PATHS, key=KEY, scheme=scheme
        )

    measure = CASES["cgmy"].build()
    for limit in ({}, {"max_jumps": 200}):
        traced = eqx.filter_jit(functools.partial(run, **limit))(measure)
        np.testing.assert_allclose(traced, run(measure), atol=1e-5)


def test_an_absurd_cutoff_is_refused_with_its_count():
    # The tail mass is about 2 * eps**-Y / Y.
    with pytest.raises(ValueError, match=r"4\.22e\+13 large jumps"):
        draw(jl.LevyProcess(jl.CGMY(1, 5, 8, 1.5)), scheme=jl.GaussianSmallJumps(1e-9))


def test_an_empty_horizon():
    assert not draw(jl.LevyProcess(CASES["cgmy"].build(), 1.0, 1.0), t1=0).any()
