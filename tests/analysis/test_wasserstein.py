"""Squared Wasserstein distances against laws that SciPy knows."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxlevy as jl
from jaxlevy import analysis


def gamma_measure(scale=1.0):
    return jl.TemperedStable(0, 1, 1, 1 / scale, 0, 0)


def from_distribution(x, tail, deviation):
    """W2² from the smaller of the two tails on a fine grid, by Hoeffding's covariance identity."""
    covariance = np.trapezoid(stats.norm.pdf(stats.norm.ppf(tail)), x)
    return 2 * deviation * (deviation - covariance)


def from_atoms(values, chances):
    """W2² of a centred discrete law, by integrating the normal quantiles over each atom."""
    order = np.argsort(values)
    values, chances = values[order], chances[order]
    heights = stats.norm.pdf(stats.norm.ppf(np.clip(np.append(0, np.cumsum(chances)), 0, 1)))
    variance = chances @ values**2
    return 2 * variance + 2 * np.sqrt(variance) * values @ np.diff(heights)


@pytest.mark.parametrize("eps", [1.0, 0.1, 1e-6])
def test_the_lattice_example(dtype, eps):
    measure = jl.Atoms([-eps, eps], [0.5 / eps**2] * 2)
    known = {0.01: 0.014233, 0.1: 0.072057, 1: 0.096398, 10: 0.084516, 100: 0.083454, 1e6: 1 / 12}
    for ratio, expected in known.items():
        t = ratio * eps**2
        found = analysis.w2_squared_to_gaussian(measure, t)
        assert found / eps**2 == pytest.approx(expected, rel=1e-4)
        assert analysis.w2_bound(measure, t) / eps**2 == pytest.approx(min(ratio, 1), rel=1e-5)


@pytest.mark.parametrize(
    ("sizes", "t"),
    [((0.1, 0.3), 2.0), ((0.1, -0.25), 200.0), ((1, -(2**0.5)), 1.0), ((1, np.pi), 30.0)],
)
def test_two_atoms_on_a_lattice_or_off_it(dtype, sizes, t):
    counts = np.arange(400)
    chances = stats.poisson.pmf(counts, t)
    values = np.add.outer(sizes[0] * (counts - t), sizes[1] * (counts - t))
    expected = from_atoms(values.ravel(), np.outer(chances, chances).ravel())
    found = analysis.w2_squared_to_gaussian(jl.Atoms(sizes, [1, 1]), t)
    assert found == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("t", [1e-6, 1e-3, 0.1, 1, 10, 1e3, 1e4])
def test_the_gamma_process(dtype, t):
    score = np.linspace(-9, 11, 20_001)
    lower = special.gammaincinv(t, special.ndtr(score[score < 0]))
    upper = special.gammainccinv(t, special.ndtr(-score[score >= 0]))
    gaps = np.append(lower, upper) - t - np.sqrt(t) * score
    expected = np.trapezoid(gaps**2 * stats.norm.pdf(score), score)
    found = analysis.w2_squared_to_gaussian(gamma_measure(), t)
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_the_gamma_limit_in_any_units(dtype, scale):
    found = analysis.w2_squared_to_gaussian(gamma_measure(scale), 1e9)
    assert found / scale**2 == pytest.approx(2 / 9, rel=1e-3)


@pytest.mark.parametrize("t", [30, 1e6])
def test_a_symmetric_measure_converges_at_the_rate_of_its_fourth_cumulant(t):
    measure = jl.TemperedStable(1, 1, 5, 5, 1.5, 1.5)
    second, fourth = (2 * t * special.gamma(k - 1.5) * 5 ** (1.5 - k) for k in (2, 4))
    found = analysis.w2_squared_to_gaussian(measure, t)
    assert found / (fourth**2 / (96 * second**3)) == pytest.approx(1, rel=3e-3)


@pytest.mark.parametrize(
    ("mean", "std", "t"),
    [(-0.1, 0.15, 0.01), (-0.1, 0.15, 1.0), (1.0, 1e-3, 5.0), (1.0, 0.02, 60.0)],
)
def test_finite_activity_with_an_atom_or_close_to_a_lattice(mean, std, t):
    deviation = np.sqrt(t * (mean**2 + std**2))
    x = t * mean + np.linspace(-1, 1, 100_000) * (7 * deviation + 8 * std)
    below = np.exp(-t) * (x >= 0)
    for count in range(1, int(t + 7 * t**0.5) + 6):
        below += stats.poisson.pmf(count, t) * special.ndtr((x - count * mean) / (std * count**0.5))
    expected = from_distribution(x, np.minimum(below, 1), deviation)
    found = analysis.w2_squared_to_gaussian(jl.Merton(1, mean, std), t)
    assert found == pytest.approx(expected, rel=3e-3)


def test_no_time_or_no_jumps():
    assert analysis.w2_squared_to_gaussian(gamma_measure(), 0) == 0
    assert analysis.w2_squared_to_gaussian(jl.Merton(0, 1, 1), 1) == 0
    assert analysis.w2_bound(jl.Atoms([1, 2], [0, 0]), 1) == 0


def test_a_lattice_too_fine_to_see_is_refused():
    # A coarse grid would settle on 1/18, where the lattice adds its 1/12.
    with pytest.raises(ValueError, match="cannot be resolved"):
        analysis.w2_squared_to_gaussian(jl.Merton(1, 1, 1e-7), 1e8)


def test_bad_input():
    for function in (analysis.w2_squared_to_gaussian, analysis.w2_bound):
        with pytest.raises(ValueError, match="second moment of this Stable measure is infinite"):
            function(jl.Stable(1.5, 1, 1), 1.0)
        for t in (-1.0, np.nan, np.inf):
            with pytest.raises(ValueError, match="t must be finite and at least 0"):
                function(gamma_measure(), t)
        with pytest.raises(TypeError, match="must be a Lévy measure"):
            function(jl.LevyProcess(gamma_measure()), 1.0)
    measure = gamma_measure()
    with pytest.raises(ValueError, match="outside jit"):
        jax.grad(lambda t: analysis.w2_squared_to_gaussian(measure, t))(1.0)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda: analysis.w2_squared_to_gaussian(measure, 1.0))()


def test_samples_of_different_sizes():
    first, second = np.random.default_rng(0).normal(size=(2, 35)) + 1e6
    first, second = first[:14], second[:21]
    expected = np.mean((np.sort(first).repeat(3) - np.sort(second).repeat(2)) ** 2)
    assert analysis.w2_squared_between(first, list(second)) == pytest.approx(expected, rel=1e-12)
    with pytest.raises(ValueError, match="second must be finite, got nan at index 1"):
        analysis.w2_squared_between(first, [0.0, np.nan])
    for bad in ([], np.zeros((2, 2))):
        with pytest.raises(ValueError, match="first must be a sample of scalars"):
            analysis.w2_squared_between(bad, second)


def test_the_rate_of_theorem_4():
    generator, size, counts = np.random.default_rng(0), 400_000, np.array([4, 16, 64])
    gaussian = special.ndtri((np.arange(size) + 0.5) / size)
    sums = [(generator.gamma(n, size=size) - n) / np.sqrt(n) for n in counts]
    found = [analysis.w2_squared_between(sample, gaussian) for sample in sums]
    # The standard error is about 2 / sqrt(size * W2²) of each value: 5% of the last.
    np.testing.assert_allclose(found * counts, 2 / 9, rtol=0.25)
