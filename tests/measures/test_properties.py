"""Over each family's domain: the right mean and variance, or a clear error."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma

import jaxlevy as jl

PATHS = 16_000
# The most excess kurtosis at which a variance is checked. Its tolerance is then 10%.
KURTOSIS = 4


def magnitudes(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


SIZE, ACTIVITY, RATIO = magnitudes(-5, 4), st.just(0.0) | magnitudes(-3, 4), magnitudes(-1.5, 1.5)
SKEW, INDEX = st.floats(-0.999, 0.999), st.floats(-8, 1.999) | st.sampled_from([0.0, 1.0, 1.99])


# Each builder returns the measure, and its second and fourth moments in closed form.
def merton(size, activity, mean, spread):
    mean, std = 30 * mean * size, spread * size
    fourth = mean**4 + 6 * mean**2 * std**2 + 3 * std**4
    return jl.Merton(activity, mean, std), activity * (mean**2 + std**2), activity * fourth


def atoms(size, activity, ratio):
    sizes, rates = np.array([-size, size * ratio]), np.array([activity, activity / ratio])
    return jl.Atoms(sizes, rates), rates @ sizes**2, rates @ sizes**4


def tempered_moments(*sides):
    return [sum(c * gamma(k - a) * decay ** (a - k) for c, decay, a in sides) for k in (2, 4)]


def kou(size, activity, p, ratio):
    up, down = 1 / size, ratio / size
    sides = (activity * p * up, up, -1), (activity * (1 - p) * down, down, -1)
    return jl.Kou(activity, p, up, down), *tempered_moments(*sides)


def intensity(size, activity, index):
    return float(np.float32(min(activity * size**index / gamma(2 - min(index, 0)), 1e30)))


def tempered(size, activity, ratio, index, other):
    down, up = (
        (intensity(size, activity, index), 1 / size, index),
        (intensity(size, activity, other), ratio / size, other),
    )
    measure = jl.TemperedStable(*(value for pair in zip(down, up, strict=True) for value in pair))
    return measure, *tempered_moments(down, up)


def cgmy(size, activity, ratio, index):
    c, sides = intensity(size, activity, index), (1 / size, ratio / size)
    return jl.CGMY(c, *sides, index), *tempered_moments(*((c, decay, index) for decay in sides))


def truncated(size, activity, index, ratio):
    c = intensity(size, activity, index) / 32
    moments = (c * (1 + ratio) * size ** (k - index) / (k - index) for k in (2, 4))
    return jl.TruncatedStable(index, c, c * ratio, size), *moments


def variance_gamma(size, activity, skew):
    nu, theta = 1 / (activity + 1e-3), 10 * skew * size
    fourth = 3 * size**4 * nu + 12 * size**2 * theta**2 * nu**2 + 6 * theta**4 * nu**3
    return jl.VarianceGamma(size, nu, theta), size**2 + theta**2 * nu, fourth


def nig(size, activity, skew):
    alpha, beta, delta = (float(np.float32(v)) for v in (1 / size, skew / size, activity * size))
    root = math.sqrt(alpha**2 - beta**2)
    fourth = 3 * delta * alpha**2 * (alpha**2 + 4 * beta**2) / root**7
    return jl.NIG(alpha, beta, delta), delta * alpha**2 / root**3, fourth


def meixner(size, activity, skew):
    b = math.pi * skew
    second = size**2 * activity / (1 + math.cos(b))
    fourth = second * size**2 * (2 - math.cos(b)) / (1 + math.cos(b))
    return jl.Meixner(size, b, activity), second, fourth


FAMILIES = {
    merton: (SKEW, RATIO),
    atoms: (RATIO,),
    kou: (st.floats(0, 1, width=16), RATIO),
    cgmy: (RATIO, INDEX),
    tempered: (RATIO, INDEX, INDEX),
    truncated: (INDEX, RATIO),
    variance_gamma: (SKEW,),
    nig: (SKEW,),
    meixner: (SKEW,),
}


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.optimised
@given(data=st.data())
def test_mean_and_variance(family, data):
    measure, second, fourth = data.draw(st.builds(family, SIZE, ACTIVITY, *FAMILIES[family]))
    assert float(measure.moment(2)) == pytest.approx(second, rel=1e-3, abs=1e-35)

    def sample(t):
        z = jl.increments(jl.LevyProcess(measure), t, steps=1, paths=PATHS, key=jax.random.key(8))
        assert np.isfinite(z).all()
        return np.asarray(z, float)

    at_one = sample(1.0)
    if second == 0:
        assert not at_one.any()
        return
    # Where large jumps are rare the errors are not normal, so one such jump is allowed for.
    one_jump = 15 * math.sqrt(fourth / second) if second > 1e-35 else 1e-17
    assert_moments(at_one, second, fourth, one_jump)
    # That would hide a wrong variance, so a horizon that holds enough of them gets no slack.
    t = max(1.0, fourth / second**2 / KURTOSIS)
    assert_moments(at_one if t == 1 else sample(t), t * second, t * fourth)


def assert_moments(z, second, fourth, one_jump=0.0):
    """The sample has the mean 0 and the variance `second`, given its fourth cumulant."""
    assert abs(z.mean()) <= 5 * math.sqrt(second / len(z)) + one_jump / len(z)
    stderr = math.sqrt((fourth + 2 * second**2) / len(z))
    assert abs(np.mean(z**2) - second) <= 5 * stderr + one_jump**2 / len(z)


@pytest.mark.parametrize(("shift", "factor"), [(0, 0), (0, 0.9), (0, 1.1), (0.08, 1)])
def test_the_check_refuses_a_wrong_sampler_at_the_highest_kurtosis(shift, factor):
    counts = np.random.default_rng(0).poisson(1 / KURTOSIS, PATHS)
    z = (counts - 1 / KURTOSIS) * math.sqrt(KURTOSIS)
    assert_moments(z, 1, KURTOSIS)
    with pytest.raises(AssertionError):
        assert_moments(shift + factor * z, 1, KURTOSIS)


@pytest.mark.slow
@given(st.floats(0.05, 1.999), magnitudes(-6, 6), st.floats(0, 1, width=16))
def test_stable_has_the_right_law_or_says_that_it_overflowed(alpha, c, share):
    driver = jl.LevyProcess(jl.Stable(alpha, c * share, c * (1 - share)))
    try:
        z = jl.increments(driver, 1 / c, steps=1, paths=PATHS, key=jax.random.key(8))
    except ValueError as error:
        # Only so small an index takes a jump past the largest float32.
        assert alpha < 0.2 and "finite" in str(error)
        return
    u = 0.5 * (2 - alpha) ** (1 / alpha) * alpha ** (1 / alpha)
    observed = np.exp(1j * u * np.asarray(z, float)).mean()
    assert abs(observed - np.exp(complex(driver.exponent(u)) / c)) < 4 / math.sqrt(PATHS)


@given(st.sampled_from([jl.Merton, jl.NIG, jl.Meixner, jl.VarianceGamma, jl.Stable]), st.data())
def test_any_numbers_build_a_measure_or_name_a_parameter(family, data):
    values = data.draw(st.tuples(*[st.floats(width=32)] * 3))
    try:
        measure = family(*values)
    except ValueError as error:
        assert str(error).startswith(f"{family.__name__}.")
    else:
        assert np.isfinite(jax.tree.leaves(measure)).all()
