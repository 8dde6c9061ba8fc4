"""Tail masses, moments, exponents and jump samplers, against mpmath and SciPy."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from families import CASES, integrate, remainder

import jaxlevy as jl

CUTOFFS = (1e-3, 0.05, 0.41)
FREQUENCIES = (1e-3, 1.0, -7.0, 25.0)


def tolerance(dtype):
    return 1e-4 if dtype == np.float32 else 1e-8


@functools.cache
def small_moment(name, k, eps):
    return integrate(CASES[name], lambda z: abs(z) ** k, high=eps)


@functools.cache
def tail_mass(name, eps):
    return integrate(CASES[name], lambda z: 1, low=eps)


@functools.cache
def cumulant(name, s):
    return integrate(CASES[name], lambda z: remainder(s * z))


@pytest.mark.parametrize("name", CASES)
def test_quantities_agree_with_mpmath(name, dtype):
    measure = CASES[name].build()
    close = functools.partial(pytest.approx, rel=tolerance(dtype), abs=1e-30)
    for eps in CUTOFFS:
        second, fourth = (small_moment(name, k, eps) for k in (2, 4))
        assert float(measure.tail_mass(eps)) == close(tail_mass(name, eps))
        assert float(measure.small_moment(2, eps)) == close(second)
        if second > 1e-30:
            assert float(measure.moment_ratio(eps)) == close(fourth / second)
        assert measure.delta(eps) == measure.moment_ratio(eps)
    for k in (2, 3):
        assert float(measure.moment(k)) == close(small_moment(name, k, np.inf))
    assert measure.moment(2).dtype == dtype


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_exponent_agrees_with_mpmath(name, dtype):
    driver = jl.LevyProcess(CASES[name].build(), drift=0.0, volatility=0.1)
    # An imaginary frequency is an exponential moment.
    u = np.array([*FREQUENCIES, 1.5j, 2 - 1j])
    expected = [cumulant(name, 1j * v) - (0.1 * v) ** 2 / 2 for v in u.tolist()]
    np.testing.assert_allclose(driver.exponent(u), expected, rtol=tolerance(dtype))


@pytest.mark.parametrize("name", ["merton", "kou", "cgmy-Y=1", "nig", "meixner", "truncated"])
def test_cumulant_is_real(name):
    value = jl.LevyProcess(CASES[name].build(), drift=0.3).cumulant(-2)
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(cumulant(name, -2.0) - 0.6, rel=1e-5)


def test_truncated_exponent_at_high_frequency(float64):
    # For alpha = -1 the density is flat, and the integral is elementary.
    u = np.array([3.0, 1e2, 1e4, 1e6])
    expected = (np.exp(2j * u) - 1) / (1j * u) - 2 - 2j * u
    actual = jl.LevyProcess(jl.TruncatedStable(-1, 0, 1, 2)).exponent(u)
    np.testing.assert_allclose(actual.real, expected.real, rtol=1e-8)


def test_cumulant_at_the_edge_of_its_domain():
    # With Y = 1/2 the moment at s = M is finite: C Gamma(-Y) M^Y (Y - 1).
    one_sided = jl.LevyProcess(jl.TemperedStable(0, 1, 1, 4, 0.5, 0.5))
    assert float(one_sided.cumulant(4)) == pytest.approx(2 * np.sqrt(np.pi), rel=1e-5)
    assert np.isfinite(one_sided.cumulant(-100))
    with pytest.raises(ValueError, match=r"exponential moment.*s=4\.01"):
        one_sided.cumulant(4.01)
    with pytest.raises(ValueError, match="exponential moment"):
        jl.LevyProcess(jl.Kou(3, 0.2, 25, 10)).cumulant(25)


def test_divergent_and_empty_quantities():
    cgmy = jl.CGMY(1, 5, 5, 1.5)
    assert cgmy.moment(1) == cgmy.moment(1.5) == cgmy.tail_mass(0) == np.inf
    atoms = jl.Atoms([-0.3, 0.5], [1, 0.5])
    assert atoms.delta(0.1) == atoms.small_moment(2, 0.1) == atoms.tail_mass(0.5) == 0
    assert float(atoms.tail_mass(0.3)) == pytest.approx(0.5, rel=1e-5)
    assert float(jl.Merton(5, -0.1, 0.15).tail_mass(0)) == pytest.approx(5, rel=1e-5)
    assert float(atoms.tail_mass(np.nextafter(np.float32(0.5), 0))) == pytest.approx(0.5, rel=1e-5)
    assert float((jl.Stable(1.5, 0, 0) + atoms).delta(np.inf)) == pytest.approx(
        0.03935 / 0.215, rel=1e-4
    )
    assert jl.Merton(0, -0.1, 0.15).moment(2) == 0


def test_quantities_vectorise_and_differentiate():
    eps = jnp.array([0.1, 0.2])
    value, slope = jax.jvp(jl.Kou(3, 0.2, 25, 10).tail_mass, (eps,), (jnp.ones(2),))
    np.testing.assert_allclose(value, 0.6 * np.exp(-25 * eps) + 2.4 * np.exp(-10 * eps), rtol=1e-5)
    np.testing.assert_allclose(slope, -15 * np.exp(-25 * eps) - 24 * np.exp(-10 * eps), rtol=1e-4)


def test_many_cutoffs_and_those_on_the_edges_of_cells(dtype):
    # At 1 / eta, a cutoff is exactly on an edge.
    eps = np.append(np.geomspace(1e-6, 4, 10_000), 1 / 8).astype(dtype)
    kou = jl.Kou(3, 1, 8, 8)
    close = functools.partial(np.testing.assert_allclose, rtol=tolerance(dtype))
    density = 24 * np.exp(-8 * eps.astype(float))
    tail, slope = jax.jvp(kou.tail_mass, (eps,), (np.ones_like(eps),))
    close([tail, slope], [density / 8, -density])
    small, slope = jax.jvp(lambda eps: kou.small_moment(2, eps), (eps,), (np.ones_like(eps),))
    close([small, slope], [3 / 32 * scipy.stats.gamma.cdf(8 * eps, 3), eps**2 * density])


@pytest.mark.parametrize("name", ["merton", "sum"])
@pytest.mark.slow
def test_sampled_jumps_follow_the_measure(name):
    sizes = np.asarray(CASES[name].build().sample_jumps(jax.random.key(0), 0.05, 400_000))
    assert np.abs(sizes).min() >= 0.05 * (1 - 1e-5)
    for level in (-0.7, -0.2, 0.06, 0.3):
        case = CASES[name]._replace(breaks=(abs(level),))
        share = integrate(case, lambda z, level=level: z > level, low=0.05) / tail_mass(name, 0.05)
        assert scipy.stats.binomtest(int((sizes > level).sum()), len(sizes), share).pvalue > 1e-5


@pytest.mark.slow
def test_nig_delta_is_both_the_parameter_and_the_method():
    nig = jl.NIG(15, -5, 0.5)
    assert float(nig.delta) == 0.5 and 2 * nig.delta == jnp.exp(nig.delta * 0)
    assert [type(leaf) for leaf in jax.tree.leaves(nig)] == [type(nig.alpha)] * 3
    doubled = eqx.tree_at(lambda measure: measure.delta, nig, jnp.array(1.0))
    assert float(doubled.moment(2)) == pytest.approx(2 * float(nig.moment(2)), rel=1e-5)
    assert float(doubled.delta(0.05)) == pytest.approx(float(nig.delta(0.05)), rel=1e-5)
    slope = eqx.filter_grad(lambda measure: measure.moment(2))(nig).delta
    assert float(slope) == pytest.approx(15**2 / 200**1.5, rel=1e-4)
