"""Densities with sharp peaks, against closed forms and series."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from fourier_helpers import merton_log
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxlevy as jl
from jaxlevy.fourier.density import log_step_density

DAY = 1 / 252
VG = (0.2, 0.2, -0.1)


@eqx.filter_jit
def densities(driver, t, x):
    """Log densities, with NaN for those that are refused."""
    logs, faults = log_step_density(driver, jnp.broadcast_to(t, x.shape), x, 0, None)
    refused = functools.reduce(jnp.logical_or, [fault.bad for fault in faults])
    return jnp.where(refused, jnp.nan, logs)


def check(driver, t, x, expected, tolerance):
    found = densities(driver, jnp.asarray(t, float), jnp.asarray(x, float))
    assert_allclose(found, np.array(expected, float), rtol=tolerance, atol=tolerance)


def one_step(driver, t, x, **options):
    return jl.log_likelihood(jl.SDE(jl.Constant(1.0), driver), [0, t], [0, x], **options)


def variance_gamma(y, t, sigma, nu, theta):
    """The log density of `theta T + sigma W(T)`."""
    y, shape, root = mp.mpf(y) or mp.mpf("1e-300"), t / mp.mpf(nu), 2 * sigma**2 / nu + theta**2
    bessel = mp.besselk(shape - 0.5, abs(y) * mp.sqrt(root) / sigma**2)
    scale = mp.mpf(nu) ** shape * mp.sqrt(mp.pi / 2) * sigma * mp.gamma(shape)
    return theta * y / sigma**2 + mp.log((y * y / root) ** (shape / 2 - 0.25) * bessel / scale)


def from_peak(y, t, alpha, c_neg, c_pos, decays=(0, 0)):
    """The log density of a sum of tempered stable jumps, by quadrature along a ray."""
    turn, gamma = np.exp(1j * (np.pi / 2 - 0.5 * np.sign(y))), float(mp.gamma(-alpha))

    def integrand(log_size):
        s = np.exp(log_size) * turn
        sides = zip((c_neg, c_pos), decays, (s, -s), strict=True)
        cumulant = gamma * sum(c * ((decay + w) ** alpha - decay**alpha) for c, decay, w in sides)
        return (s * np.exp(t * cumulant - s * y)).imag / np.pi

    return np.log(integrate.trapezoid(integrand(np.arange(-50, 90, 0.01)), dx=0.01))


def both_sides(low, high):
    return np.outer([-1, 1], np.geomspace(low, high, 8)).ravel()


@pytest.mark.slow
def test_variance_gamma_from_its_peak_to_its_tails(dtype):
    tolerance, y = 1e-5 if dtype == np.float32 else 1e-11, both_sides(1e-10, 5)
    driver = jl.LevyProcess(jl.VarianceGamma(*VG), drift=VG[2])
    for t in (1e-5, DAY, 0.1, 0.11, 1, 50):
        # Past a shape of 1/2, the peak itself is finite.
        y[0] = 0 if t > 0.1 else -1e-10
        check(driver, t, y, [variance_gamma(point, t, *VG) for point in y], tolerance)


def test_variance_gamma_with_a_volatility(dtype):
    def mixture(y, volatility):
        # The clock is `nu * root**(1 / shape)`, which takes out its density's pole.
        def given(root):
            clock = VG[1] * root ** (VG[1] / DAY)
            spread = np.sqrt(VG[0] ** 2 * clock + volatility**2 * DAY)
            return np.exp(-clock / VG[1]) * stats.norm.pdf(y, VG[2] * clock, spread)

        roots = np.linspace(0, 1.1, 20001)
        return np.log(integrate.trapezoid(given(roots), roots) / float(mp.gamma(1 + DAY / VG[1])))

    y = np.append(0, both_sides(1e-6, 0.5)[1:])
    for volatility in (1e-3, 0.1):
        driver = jl.LevyProcess(jl.VarianceGamma(*VG), VG[2], volatility)
        check(driver, DAY, y, [mixture(point, volatility) for point in y], 1e-4)


@pytest.mark.slow
def test_stable_densities_at_a_small_index(dtype):
    tolerance = 1e-4 if dtype == np.float32 else 1e-8
    for alpha, beta in [(0.3, 0), (0.4, 0), (0.3, 0.6), (0.5, -0.9)]:
        measure = jl.Stable.from_scipy(alpha, beta)
        sides = alpha, float(measure.c_neg), float(measure.c_pos)
        for t in (DAY, 1, 10):
            law = measure.to_scipy(t)
            # In float32, a move has too few digits to lie nearer to a peak that is not at 0.
            y = both_sides(max(1e-4 * law["scale"], 1e-2 * abs(law["loc"])), 1e4 * law["scale"] + 1)
            y[0] *= beta != 0
            expected = [from_peak(point, t, *sides) for point in y]
            check(jl.LevyProcess(measure), t, y + law["loc"], expected, tolerance)


@pytest.mark.slow
def test_a_stable_law_that_ends(dtype):
    measure = jl.Stable.from_scipy(0.5, 1)
    y = np.append(-np.geomspace(1e-8, 1, 6), np.geomspace(1e-2, 1e4, 10))
    expected = np.where(y > 0, stats.levy.logpdf(y), np.nan)
    check(jl.LevyProcess(measure), 1, y + measure.to_scipy()["loc"], expected, 1e-4)


@pytest.mark.slow
def test_cgmy_near_its_peak(dtype):
    tolerance, y = 1e-4 if dtype == np.float32 else 1e-7, both_sides(1e-10, 0.3)
    for index, t in [(0.05, DAY), (0.05, 1), (0.3, DAY)]:
        y[0] = 0 if index > 0.1 else -1e-10
        expected = [from_peak(point, t, index, 1, 1, (5, 5)) for point in y]
        check(jl.LevyProcess(jl.CGMY(1, 5, 5, index)), t, y, expected, tolerance)


@pytest.mark.slow
def test_a_sum_near_its_peak():
    # With gamma jumps alone, the peak moves at the mean size of a jump times their rate.
    halves = jl.TemperedStable(0, 3, 1, 8, 0, 0) + jl.TemperedStable(0, 2, 1, 8, 0, 0)
    y = np.geomspace(1e-5, 3, 16)
    expected = stats.gamma.logpdf(y, 5 * DAY, scale=1 / 8)
    check(jl.LevyProcess(halves), DAY, y - 5 / 8 * DAY, expected, 1e-4)


@pytest.mark.slow
def test_merton_in_a_gap_and_with_many_jumps(dtype):
    x = np.append(-0.15, both_sides(1e-3, 3)[1:])
    for jumps, t in [((2, -0.4, 0.02), DAY), ((30, -0.01, 0.02), 1), ((30, -0.01, 0.02), 5)]:
        expected = merton_log("logpdf", x / 2, *jumps, 0.2, t)
        check(jl.LevyProcess(jl.Merton(*jumps), 0, 0.2), t, x / 2, expected, 1e-5)


@pytest.mark.slow
def test_derivatives_of_variance_gamma(dtype):
    @jax.jit
    @jax.vmap
    def derivatives(t, x):
        def log_density(p):
            measure = jl.VarianceGamma(*p[:3])
            return measure.closed_form_log_density(x[None], t[None], p[3], p[4])[0]

        at = jnp.array([*VG, 0, 0])
        return jax.grad(log_density)(at), jax.hessian(log_density)(at)

    steps = [(DAY, 0.00042), (DAY, -0.05), (3, 0.4)]
    found = derivatives(*jnp.array(steps).T)
    for (t, x), gradient, hessian in zip(steps, *found, strict=True):

        def truth(sigma, nu, theta, drift, t=t, x=x):
            return variance_gamma(x - (drift - theta) * t, t, sigma, nu, theta)

        orders, tolerance = np.eye(4, dtype=int), 3e-4 if dtype == np.float32 else 1e-8
        slopes = [float(mp.diff(truth, (*VG, 0), order)) for order in orders]
        curvatures = [float(mp.diff(truth, (*VG, 0), order + orders[2])) for order in orders]
        assert_allclose(gradient, [*slopes, 0], rtol=tolerance, atol=tolerance / 100)
        assert_allclose(hessian[2, :4], curvatures, tolerance, tolerance * abs(curvatures[2]) / 1e3)
        # By the heat equation, the curvature in the volatility is `t p'' / p`.
        bend = (float(mp.diff(truth, (*VG, 0), 2 * orders[3])) + slopes[3] ** 2) / t
        assert_allclose(hessian[4, 4], bend, rtol=tolerance)


@pytest.mark.slow
def test_derivatives_of_a_batch_in_which_one_member_widens():
    moves, index, step = [0.0, 0.01], 0.2, 3e-4

    @jax.jit
    @jax.vmap
    def derivatives(x):
        def log_density(p):
            sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.CGMY(1, 5, 5, p[0]), p[1]))
            return jl.log_likelihood(sde, [0, DAY], jnp.stack([0 * x, x]))

        return jax.jvp(jax.grad(log_density), (jnp.array([index, 0]),), (jnp.array([1.0, 0]),))

    slopes, curvatures = derivatives(jnp.array(moves))
    for x, *found in zip(moves, slopes[:, 0], curvatures[:, 0], strict=True):
        low, mid, high = (from_peak(x, DAY, index + d, 1, 1, (5, 5)) for d in (-step, 0, step))
        assert_allclose(found, [(high - low) / (2 * step), (high - 2 * mid + low) / step**2], 1e-3)
    # However sharp, a symmetric peak is level on top.
    assert slopes[0, 1] == 0


def test_the_remedies_for_an_infinite_peak_work():
    measure = jl.VarianceGamma(*VG)
    with pytest.raises(ValueError, match=r"xs\[1\] has no usable density.*volatility.*drift"):
        one_step(jl.LevyProcess(measure, VG[2]), DAY, 0)
    assert one_step(jl.LevyProcess(measure), DAY, 0.00042) == pytest.approx(6.46152, abs=1e-4)
    assert np.isfinite(one_step(jl.LevyProcess(measure), DAY, 0))
    assert np.isfinite(one_step(jl.LevyProcess(measure, VG[2], 0.01), DAY, 0))


def test_the_remedy_for_an_unresolved_move_works():
    measure = jl.Stable.from_scipy(0.5, 1)
    with pytest.raises(ValueError, match="cannot be resolved") as error:
        one_step(jl.LevyProcess(measure), 1, -3)
    [volatility] = re.findall(r"volatility of about (.*)\.$", str(error.value))
    assert np.isfinite(one_step(jl.LevyProcess(measure, 0, float(volatility)), 1, -3))
