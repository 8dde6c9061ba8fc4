"""The stable measure against SciPy's `levy_stable` and the closed-form characteristic function."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl

ALPHAS = [0.3, 0.7, 1.0, 1.5, 1.95]
BETAS = [0.0, 0.6, -1.0]
HORIZON = 0.7


def characteristic(u, alpha, beta, loc, scale):
    """The stable law in the parameterisation S1."""
    skew = -2 / np.pi * np.log(np.abs(u)) if alpha == 1 else np.tan(np.pi * alpha / 2)
    return np.exp(1j * u * loc - np.abs(scale * u) ** alpha * (1 - 1j * beta * np.sign(u) * skew))


def draw(measure, seed):
    key = jax.random.key(seed)
    steps = jl.increments(jl.LevyProcess(measure), HORIZON, steps=2, paths=20_000, key=key)
    return np.asarray(steps, float)


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.slow
def test_increments_have_the_stable_characteristic_function(dtype, alpha, beta):
    measure = jl.Stable.from_scipy(alpha, beta, scale=0.8)
    steps = draw(measure, seed=1)
    assert np.isfinite(steps).all()
    for samples, t in [(steps.sum(axis=1), HORIZON), (steps[:, 0], HORIZON / 2)]:
        law = measure.to_scipy(t)
        u = np.array([0.1, 0.5, 1.0, 2.0]) / law["scale"]
        assert_characteristic(samples, u, characteristic(u, **law))


@pytest.mark.slow
@pytest.mark.parametrize("alpha", ALPHAS)
def test_increments_follow_scipys_distribution_function(float64, alpha):
    measure = jl.Stable(alpha, c_neg=0.2, c_pos=0.5)
    law = measure.to_scipy(HORIZON)
    samples = draw(measure, seed=2).sum(axis=1)
    points = np.quantile(draw(measure, seed=3).sum(axis=1), [0.02, 0.2, 0.5, 0.8, 0.98])
    assert_mean(samples[:, None] <= points, stats.levy_stable.cdf(points, **law))


@pytest.mark.parametrize("alpha", [*ALPHAS, 0.99, 1.01])
def test_exponent_is_the_closed_form(dtype, alpha):
    measure, u = jl.Stable(alpha, 0.2, 0.5), np.array([-3.0, -0.01, 0.4, 2.0])
    value = np.exp(np.asarray(jl.LevyProcess(measure).exponent(u)))
    tolerance = 2e-4 if dtype == np.float32 else 1e-11
    np.testing.assert_allclose(value, characteristic(u, **measure.to_scipy()), rtol=tolerance)


@pytest.mark.parametrize("alpha", [0.7, 1.0, 1.5])
def test_exponent_is_the_levy_khintchine_integral(float64, alpha):
    def part(function):
        return integrate.quad(lambda z: function(z) * z ** (-1 - alpha), 0, 1)[0]

    def tail(weight):
        return integrate.quad(lambda z: z ** (-1 - alpha), 1, np.inf, weight=weight, wvar=1)[0]

    real = part(lambda z: -2 * np.sin(z / 2) ** 2) + tail("cos") - 1 / alpha
    imaginary = part(lambda z: np.sin(z) - z) + tail("sin") - (alpha > 1) / max(alpha - 1, 0.1)
    [value, *_] = jl.LevyProcess(jl.Stable(alpha, 0.0, 1.0)).exponent(np.ones(4))
    np.testing.assert_allclose(value, real + 1j * imaginary, rtol=1e-6)


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("alpha", ALPHAS)
def test_scipy_parameters_survive_a_round_trip(float64, alpha, beta):
    law = jl.Stable.from_scipy(alpha, beta, scale=2.5).to_scipy()
    np.testing.assert_allclose([law["alpha"], law["beta"], law["scale"]], [alpha, beta, 2.5])


@pytest.mark.parametrize("alpha", [0.6, 1.0, 1.999])
def test_scipy_parameters_may_be_traced(dtype, alpha):
    def weight(point):
        return jl.Stable.from_scipy(*point).c_neg

    def exact(alpha, beta, scale):
        return (1 - beta) * scale**alpha * special.gamma(1 + alpha) * np.sinc(alpha / 2) * alpha / 2

    point = np.array([alpha, -0.4, 0.7], dtype).astype(float)
    slopes = [(exact(*(point + h)) - exact(*(point - h))) / 2e-6 for h in 1e-6 * np.eye(3)]
    value, gradient = jax.jit(jax.value_and_grad(weight))(point)
    np.testing.assert_allclose([value, *gradient], [exact(*point), *slopes], rtol=2e-5)
    law = jax.jit(lambda point: jl.Stable.from_scipy(*point).to_scipy())(point)
    assert law == pytest.approx(jl.Stable.from_scipy(*point).to_scipy(), rel=1e-5)


def test_a_bad_traced_scale_is_refused_in_use():
    with pytest.raises(Exception, match=r"Stable\.c_neg must be finite"):
        jax.jit(lambda s: jl.Stable.from_scipy(1.5, scale=s).to_scipy())(0.0)["loc"].item()


def test_unit_cauchy_has_the_intensity_one_over_pi():
    measure = jl.Stable.from_scipy(1.0)
    np.testing.assert_allclose([measure.c_neg, measure.c_pos], 1 / np.pi, rtol=1e-6)


@pytest.mark.parametrize("alpha", ALPHAS)
def test_moments_are_infinite_and_partial_ones_are_not(alpha):
    measure = jl.Stable(alpha, 0.2, 0.5)
    for k in (0.0, alpha, 1.0, 2.0, 4.0):
        assert measure.moment(k) == np.inf
    assert measure.small_moment(alpha, 0.3) == np.inf
    np.testing.assert_allclose(measure.tail_mass(0.3), 0.7 * 0.3**-alpha / alpha, rtol=2e-5)
    expected = 0.7 * 0.3 ** (2 - alpha) / (2 - alpha)
    np.testing.assert_allclose(measure.small_moment(2, 0.3), expected, rtol=2e-5)


def test_what_needs_a_missing_moment_is_refused():
    process = jl.LevyProcess(jl.Stable(1.5, 0.2, 0.5))
    with pytest.raises(ValueError, match="needs a finite variance"):
        process.brownian_approximation()
    for s in (-0.01, 0.01):
        with pytest.raises(ValueError, match="does not exist"):
            process.cumulant(s)


def test_a_side_with_no_jumps_has_its_exponential_moments():
    process = jl.LevyProcess(jl.Stable(1.5, 0.5, 0.0))
    gamma_of_minus_alpha = 4 * np.sqrt(np.pi) / 3
    expected = 0.5 * gamma_of_minus_alpha * 2**1.5
    np.testing.assert_allclose(process.cumulant(2.0), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="does not exist"):
        process.cumulant(-2.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jl.Stable(2.0, 1.0, 1.0), "Stable.alpha must be between 0 and 2"),
        (lambda: jl.Stable(0.0, 1.0, 1.0), "Stable.alpha must be between 0 and 2"),
        (lambda: jl.Stable(1.5, -1.0, 1.0), "Stable.c_neg"),
        (lambda: jl.Stable.from_scipy(1.5, beta=1.2), "beta=1.2"),
        (lambda: jl.Stable.from_scipy(1.5, scale=0.0), "scale=0.0"),
        (lambda: jl.Stable(1.5, 0.0, 0.0).to_scipy(), "must be positive"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("simulated", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("alpha", [0.7, 1.5])
def test_sum_with_a_light_tail_compensates_as_the_heavier_part_allows(alpha, simulated):
    stable, rate, mean, std = jl.Stable(alpha, 0.1, 0.3), 2.0, 1.2, 0.4
    jump, u = stats.norm(mean, std), np.array([0.2, 0.5, 1.0, 2.0])
    compensated = mean if alpha > 1 else jump.expect(lambda z: z, lb=-1, ub=1)
    light = rate * (np.exp(1j * u * mean - (u * std) ** 2 / 2) - 1 - 1j * u * compensated)
    expected = np.exp(HORIZON * light) * characteristic(u, **stable.to_scipy(HORIZON))
    total = stable + jl.Merton(rate, mean, std)
    if simulated:
        assert_characteristic(draw(total, seed=4).sum(axis=1), u, expected)
    else:
        value = np.exp(HORIZON * jl.LevyProcess(total).exponent(u))
        np.testing.assert_allclose(value, expected, rtol=1e-4)


@pytest.mark.parametrize("alpha", [0.7, 1.0, 1.5])
def test_a_heavy_tail_with_no_closed_form_has_the_stable_exponent(alpha, dtype):
    measure = OnlyBranches(jl.Stable(alpha, 0.1, 0.6))
    law, u = measure.inner.to_scipy(), np.array([0.3, 2.0, 40.0])
    skew = -2 / np.pi * np.log(u) if alpha == 1 else np.tan(np.pi * alpha / 2)
    expected = 1j * law["loc"] * u - (law["scale"] * u) ** law["alpha"] * (
        1 - 1j * law["beta"] * skew
    )
    found = jl.LevyProcess(measure).exponent(u)
    np.testing.assert_allclose(found, expected, rtol=1e-4 if dtype == np.float32 else 1e-6)


class OnlyBranches(jl.AbstractMeasure):
    inner: jl.AbstractMeasure

    def branches(self):
        return self.inner.branches()

    def strip(self):
        return self.inner.strip()
