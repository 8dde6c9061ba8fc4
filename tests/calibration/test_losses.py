import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist
from statistics_helpers import assert_mean

from jaxlevy.calibration import losses


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def all_pairs(samples, observed):
    samples, observed = (np.reshape(x, (len(x), -1)) for x in (samples, observed))
    return cdist(samples, observed).mean() - pdist(samples).mean() / 2


@pytest.mark.parametrize(("paths", "count"), [(5, 1), (200, 70)])
def test_crps_equals_the_sum_over_pairs(dtype, paths, count):
    # The common level would swamp running sums in float32.
    samples, observed = (1000 + normal(n, seed=n).astype(dtype) for n in (paths, count))
    value = losses.crps(samples, observed)
    assert value.dtype == dtype
    assert_allclose(value, all_pairs(samples, observed), rtol=50 * np.finfo(dtype).eps)
    assert losses.energy_score(samples, observed) == value


def test_crps_of_constant_and_of_traced_observations(dtype):
    samples, observed = normal(20, 3).astype(dtype), normal(70, 3, seed=1).astype(dtype)
    exact = np.mean([all_pairs(x, y) for x, y in zip(samples.T, observed.T, strict=True)])
    constant = jax.jit(lambda samples: losses.crps(samples, observed))
    assert_allclose(constant(samples), exact, rtol=50 * np.finfo(dtype).eps)
    assert_allclose(jax.jit(losses.crps)(samples, observed), exact, rtol=50 * np.finfo(dtype).eps)
    assert "sort[" not in str(jax.make_jaxpr(constant)(samples))


def test_crps_scores_each_entry_on_its_own():
    samples, observed = normal(50, 2, 3), normal(2, 3, seed=1)
    each = [all_pairs(samples[:, i, j], [observed[i, j]]) for i, j in np.ndindex(2, 3)]
    assert_allclose(losses.crps(samples, observed), np.mean(each), rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_energy_score_equals_the_sum_over_pairs(dtype, unit):
    samples, observed = normal(700, 3), normal(40, 3, seed=1)
    value = losses.energy_score(unit * samples, unit * observed)
    assert_allclose(value, unit * all_pairs(samples, observed), rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(100,), (10, 2)])
def test_gradient_equals_finite_differences(float64, shape):
    samples, observed, direction = (normal(*shape, seed=seed) for seed in range(3))
    gradient = jax.jit(jax.grad(lambda x: losses.energy_score(x, observed)))(samples)
    up, down = (all_pairs(samples + step * direction, observed) for step in (1e-7, -1e-7))
    assert_allclose(np.sum(gradient * direction), (up - down) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize("shape", [(4,), (100,), (4, 2)])
def test_gradient_is_right_at_ties(shape):
    def score(shift):
        return losses.energy_score(shift + jnp.zeros(shape), np.zeros(shape))

    slope = jax.jit(jax.grad(score))
    assert abs(slope(0.0)) <= 1 + 1e-6
    assert_allclose(slope(1.0), np.sqrt(np.prod(shape[1:])), rtol=1e-5)


U, DATA = np.array([0.5, 2.0]), np.array([-1.0, 0.5, 2.0])
EMPIRICAL = np.exp(1j * DATA[:, None] * U).mean(0)
STANDARD = (DATA - DATA.mean()) / DATA.std()


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (
            lambda x: losses.crps(x, 0.7),
            0.7 * (2 * scipy.stats.norm.cdf(0.7) - 1) + 2 * scipy.stats.norm.pdf(0.7) - np.pi**-0.5,
        ),
        # In the plane, the mean norm of a standard normal vector is sqrt(pi / 2).
        (
            lambda x: losses.energy_score(x.reshape(2, 2), [0, 0]),
            np.sqrt(np.pi / 2) - np.sqrt(np.pi) / 2,
        ),
        (
            lambda x: losses.characteristic_distance(x, DATA, U),
            np.mean(np.abs(np.exp(-(U**2) / 2) - EMPIRICAL) ** 2),
        ),
        (
            lambda x: losses.moment_distance(x, DATA, (1, 2)),
            (0.25 / DATA.var() + (1.25 / DATA.var() - 1) ** 2 / np.mean(STANDARD**4)) / 2,
        ),
        (
            lambda x: losses.price_distance(jnp.stack([x, x**2], 1), [0.5, 0.8], [1, 2]),
            (0.5**2 + 0.4**2) / 2,
        ),
    ],
    ids=["crps", "energy", "characteristic", "moments", "prices"],
)
def test_unbiased_with_four_normal_samples(loss, expected):
    assert_mean(jax.jit(jax.vmap(loss))(normal(100_000, 4)), expected)


def test_characteristic_function_in_place_of_samples(dtype):
    value = losses.characteristic_distance(lambda u: jnp.exp(-(u**2) / 2), DATA, U)
    expected = np.mean(np.abs(np.exp(-(U**2) / 2) - EMPIRICAL) ** 2)
    assert_allclose(value, expected, rtol=20 * np.finfo(dtype).eps)


def test_characteristic_distance_sees_dependence():
    together = np.repeat(normal(4000, 1), 2, axis=1)
    value = jax.jit(lambda x: losses.characteristic_distance(x, together, [[1, -1]]))
    assert_allclose(value(normal(4000, 2, seed=1)), (1 - np.exp(-1)) ** 2, atol=0.06)


@pytest.mark.parametrize("loss", [losses.characteristic_distance, losses.moment_distance])
def test_distances_do_not_depend_on_units(loss):
    samples, observed, loss = 2 * normal(200), normal(200, seed=1), jax.jit(loss)
    assert loss(samples, observed) > 0.02
    for unit in (1e-6, 1e6):
        assert_allclose(loss(unit * samples, unit * observed), loss(samples, observed), rtol=1e-3)


@pytest.mark.parametrize("convert", [list, np.array, lambda x: pd.Series(x, index=[7, 3, 5])])
def test_lists_numpy_and_pandas(convert):
    first, second = convert([1, 2, 4]), convert([2, 2, 2])
    assert_allclose(losses.price_distance(first, second, first), (1 + 0 + 64) / 3, rtol=1e-6)
    assert_allclose(losses.crps(first, second), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("crps", ([1, 2], [0, np.nan]), r"observed\[1\] must be finite, got nan"),
        ("crps", ([[1, 2], [np.inf, 1]], [0, 1]), r"samples\[1, 0\] must be finite, got inf"),
        ("crps", ([1], [0]), "at least 2 paths"),
        ("crps", ([1, 2], []), "observed is empty"),
        ("energy_score", (np.ones((5, 3)), [1, 2]), r"shape \(5, 3\) and observed .* \(2,\)"),
        ("characteristic_distance", (np.eye(2), np.eye(2)), "need frequencies"),
        ("characteristic_distance", ([1, 2], [1, 2], [[1, 2]]), r"frequencies has shape \(1, 2\)"),
        ("characteristic_distance", (lambda u: 1.0, [1, 2]), r"must return shape \(16,\)"),
        ("characteristic_distance", ([1, 2], [3, 3]), "Every observed value is 3"),
        ("moment_distance", ([1, 2], [3, 3]), "Every observed value is 3"),
        ("moment_distance", ([1, 2], [1, 2], (0,)), "order must be at least 1"),
        ("price_distance", ([1, 2], [1, 2, 3]), r"prices has shape \(2,\) and observed .* \(3,\)"),
        ("price_distance", ([1, 2], [1, 2], [1]), r"weights has shape \(1,\)"),
        ("price_distance", ([1, 2], [1, 2], [1, -1]), r"weights\[1\] must be at least 0"),
    ],
)
def test_bad_input(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(losses, name)(*arguments)


def test_a_traced_nan_is_named():
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"samples\[2\] must be finite"):
        jax.jit(losses.crps)(np.array([1, 2, np.nan]), 0.0).block_until_ready()
