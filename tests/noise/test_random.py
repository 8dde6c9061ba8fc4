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
from jaxlevy._core.special import fast_log
from jaxlevy.grid import equal_spacing
from jaxlevy.noise.blocks import Blocks
from jaxlevy.noise.random.source import Source
from jaxlevy.noise.random.threefry import threefry
from jaxlevy.noise.random.transforms import normal_pair
from jaxlevy.noise.splitting import split


def test_the_generator_is_threefry():
    key, counters = (
        jnp.array([0x13198A2E, 0x03707344], "uint32"),
        jnp.arange(16, dtype="uint32") * 77,
    )
    ours = threefry((key[0], key[1]), counters[:8], counters[8:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_the_logarithm_is_accurate_to_rounding(dtype):
    info = np.finfo(dtype)
    x = np.append(np.geomspace(info.tiny, info.max / 2, 5000), np.linspace(0.5, 2, 5001)).astype(
        dtype
    )
    np.testing.assert_allclose(fast_log(x), np.log(x.astype(np.longdouble)), rtol=4 * info.eps)


def test_normals_are_box_and_mullers_to_the_last_counter(dtype):
    words = np.random.default_rng(0).integers(0, 2**32, (4, 4000), np.uint32)
    words[0, :2000] = np.geomspace(1, 2**32 - 1, 2000)
    words[:, -1] = 1, 0, 0, 0
    first, second, third, fourth = words.astype(np.int64)
    if dtype == np.float32:
        words, u = words[:2], ((first >> 1) + ((second & 255) + 0.5) / 256) / 2**31
        turn = ((second >> 8) + 0.5) / 2**24
    else:
        u, turn = (
            ((high >> 1) + ((low >> 1) + 0.5) / 2**31) / 2**31
            for high, low in ((first, second), (third, fourth))
        )
    radius = np.sqrt(-2 * np.log(u)) * np.where(first & 1, 1, -1)
    expected = radius * np.array([np.sin(np.pi * (turn - 0.5)), np.cos(np.pi * (turn - 0.5))])
    values = np.array(normal_pair(tuple(words), np.dtype(dtype)))
    # Next to a radius of 0, the rounding of `u` is what is left.
    tolerance = np.finfo(dtype).eps * (8 * np.maximum(abs(radius), 1) + 1 / abs(radius))
    assert np.all(np.abs(values - expected) < tolerance)
    assert np.abs(values).max() > (7.4 if dtype == np.float32 else 9.3)


@pytest.mark.slow
def test_normals_have_their_tails_and_a_pair_is_independent(dtype):
    source, paths = Source.from_key(jax.random.key(1)), jnp.arange(2**15, dtype="int32")
    draw = jax.vmap(lambda path: source.normals(path, jnp.int32(0), 512, dtype), out_axes=1)
    values = np.asarray(jax.jit(draw)(paths))
    assert values.dtype == dtype
    for half in (values[::2], values[1::2]):
        for level in (0.0, 1.0, 3.0, 4.0, 4.5):
            for beyond in (half > level, half < -level):
                test = scipy.stats.binomtest(
                    int(beyond.sum()), half.size, scipy.special.ndtr(-level)
                )
                assert test.pvalue > 1e-5
    # The two of a pair share their radius, so a fault would show in their joint tails.
    edges = np.array([-np.inf, -3, -2, -1, 0, 1, 2, 3, np.inf])
    counts = np.histogram2d(values[::2].ravel(), values[1::2].ravel(), [edges, edges])[0]
    shares = np.diff(scipy.special.ndtr(edges))
    expected = np.outer(shares, shares) * counts.sum()
    assert scipy.stats.chisquare(counts.ravel(), expected.ravel()).pvalue > 1e-5
    later = source.normals(paths[7], jnp.int32(300), 3, dtype)
    np.testing.assert_allclose(later, values[300:303, 7], atol=1e-5)


def test_jump_sizes_are_accurate_for_every_rank(dtype):
    # For an exponential law the size of rank v is log(rate / v) / eta.
    process = jl.LevyProcess(jl.Kou(3, 1, 10, 10))
    ranks = np.concatenate([np.geomspace(1e-14, 2.9, 500), [1e-19, 3 - 1e-6, 3, 4, 1e30]])

    @jax.jit
    def sizes(process, ranks):
        return split(process, equal_spacing(jnp.array(1.0), 1), None).jumps.size(1, ranks)

    actual, expected = sizes(process, ranks.astype(dtype)), np.maximum(np.log(3 / ranks), 0) / 10
    np.testing.assert_allclose(
        actual[:500], expected[:500], rtol=3e-5 if dtype == np.float32 else 1e-7
    )
    np.testing.assert_allclose(actual[500:], expected[500:], rtol=0.05, atol=1e-6)


@pytest.mark.optimised
def test_the_largest_jumps_have_their_tail(dtype):
    # So rare a jump is alone on its path, and its size is exponential.
    driver = jl.LevyProcess(jl.Kou(0.01, 1, 1, 1), drift=0.01)
    sizes = np.asarray(jl.increments(driver, 1.0, steps=1, paths=2**23, key=jax.random.key(3)))
    counts = np.arange(1, 6)
    for level in (0.01, 1, 4, 7, 9):
        expected = scipy.stats.poisson.pmf(counts, 0.01) @ scipy.stats.gamma.sf(level, counts)
        assert scipy.stats.binomtest(int((sizes > level).sum()), sizes.size, expected).pvalue > 1e-5


@pytest.fixture(scope="module")
def noise():
    """Standardised increments over several blocks, with one jump in four steps."""
    driver = jl.LevyProcess(jl.Merton(150, -0.1, 0.15), volatility=1.0)
    values = jl.increments(driver, 1.0, steps=600, paths=8192, key=jax.random.key(2))
    return np.asarray(values, float) / np.sqrt((1 + 150 * 0.0325) / 600)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    ("axis", "lag"), [(0, 1), (0, 8), (0, 1024), (1, 1), (1, 2), (1, 8), (1, Blocks(600).length)]
)
@pytest.mark.slow
def test_paths_steps_and_blocks_are_independent(noise, axis, lag, power):
    centred = noise**power - (power - 1)
    assert_mean((centred * np.roll(centred, lag, axis)).ravel(), 0)


@pytest.mark.parametrize("batch", [8, 1024, 4096])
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
