"""No speed comes from weaker statistics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.extend.random import threefry_2x32
from statistics_helpers import assert_mean

import jaxlevy as jl
from jaxlevy.schemes import pool, random
from jaxlevy.schemes.small_jumps import split


def test_the_generator_is_threefry():
    key, counters = (
        jnp.array([0x13198A2E, 0x03707344], "uint32"),
        jnp.arange(16, dtype="uint32") * 77,
    )
    ours = random.threefry((key[0], key[1]), counters[:8], counters[8:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_normals_are_accurate_to_the_last_counter(dtype):
    high = np.array(
        [0, 0, 0, 2, *np.geomspace(4, 2**32 - 2, 2000), 2**32 - 2], np.uint32
    ) & ~np.uint32(1)
    low = np.array([0, 2**10, *np.full(len(high) - 2, 2**32 - 1)], np.uint32)
    u = ((high >> 1) + ((low >> 1) + 0.5) / 2**31) / 2**31
    for side, sign in ((0, -1), (1, 1)):
        values = jax.jit(random.normal, static_argnums=1)((high + np.uint32(side), low), dtype)
        expected = -sign * scipy.special.ndtri(u / 2)
        np.testing.assert_allclose(values, expected, atol=4e-6 if dtype == np.float32 else 1e-10)
    assert values.max() > 9


def test_jump_sizes_are_accurate_for_every_rank(dtype):
    # For an exponential law the size of rank v is log(rate / v) / eta.
    process = jl.LevyProcess(jl.Kou(3, 1, 10, 10))
    ranks = np.concatenate([np.geomspace(1e-14, 2.9, 500), [1e-19, 3 - 1e-6, 3, 4, 1e30]])

    @jax.jit
    def sizes(process, ranks):
        return split(process, jnp.array(1.0), 1, None).jumps.size(1, ranks)

    actual, expected = sizes(process, ranks.astype(dtype)), np.maximum(np.log(3 / ranks), 0) / 10
    np.testing.assert_allclose(
        actual[:500], expected[:500], rtol=3e-5 if dtype == np.float32 else 1e-7
    )
    np.testing.assert_allclose(actual[500:], expected[500:], rtol=0.05, atol=1e-6)


def test_the_padding_overflows_with_negligible_probability():
    means = np.geomspace(1e-6, 1e7, 300)
    assert scipy.stats.poisson.sf(np.floor(pool.padding(means)) - 1, means).max() < 1e-20


@pytest.fixture(scope="module")
def noise():
    """Standardised increments over several chunks and blocks, with one jump in four steps."""
    driver = jl.LevyProcess(jl.Merton(150, -0.1, 0.15), volatility=1.0)
    values = jl.increments(driver, 1.0, steps=600, paths=8192, key=jax.random.key(2))
    return np.asarray(values, float) / np.sqrt((1 + 150 * 0.0325) / 600)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("axis", "lag"), [(0, 1), (0, 8), (0, 316), (1, 1), (1, 8), (1, 200)])
def test_paths_steps_chunks_and_blocks_are_independent(noise, axis, lag, power):
    centred = noise**power - (power - 1)
    assert_mean((centred * np.roll(centred, lag, axis)).ravel(), 0)


@pytest.mark.parametrize("batch", [8, 256, 1024])
def test_batch_means_have_the_variance_of_independent_paths(noise, batch):
    assert_mean((noise.reshape(-1, batch, 600).mean(axis=1) ** 2).ravel() * batch, 1)
    totals = noise.sum(axis=1).reshape(-1, batch).mean(axis=1)
    statistic = np.sum(totals**2) * batch / 600
    assert 1e-5 < scipy.stats.chi2.cdf(statistic, len(totals)) < 1 - 1e-5


def test_every_step_has_the_same_law(noise):
    assert_mean(noise, 0, sigmas=5.5)
    assert_mean(noise**2, 1, sigmas=6)


@pytest.mark.parametrize("level", [-6, -9, -12])
def test_far_tails_in_float32(noise, level):
    counts = np.arange(30)
    centre, spread = 0.025 - 0.1 * counts, np.sqrt(1 / 600 + 0.0225 * counts)
    cdf = scipy.stats.norm.cdf(level * np.sqrt(5.875 / 600), centre, spread)
    expected = scipy.stats.poisson.pmf(counts, 0.25) @ cdf
    assert scipy.stats.binomtest(int((noise < level).sum()), noise.size, expected).pvalue > 1e-5
