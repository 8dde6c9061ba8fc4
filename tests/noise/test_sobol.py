"""Sobol paths have the law of plain ones, a smaller error, and an honest measure of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from affine_truth import hawkes_moments
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl
from jaxlevy import finance
from jaxlevy.estimation.estimate import from_samples
from jaxlevy.noise.blocks import Block, Blocks
from jaxlevy.noise.brownian import step_normals
from jaxlevy.noise.random.sobol import DIMENSIONS, Points
from jaxlevy.noise.random.source import Source

KEY, SOBOL = jax.random.key(3), jl.Sobol(copies=32)
MERTON = jl.LevyProcess(jl.Merton(5.0, -0.1, 0.15), volatility=0.2)
DRIVERS = {
    "Merton": lambda: MERTON,
    "Kou": lambda: jl.LevyProcess(jl.Kou(3.0, 0.3, 20.0, 10.0), volatility=0.15),
    "NIG": lambda: jl.LevyProcess(jl.NIG(15.0, -5.0, 0.5)),
    "CGMY": lambda: jl.LevyProcess(jl.CGMY(1.0, 5.0, 5.0, 0.5)),
}


def source(paths, copies=1):
    return Source.from_key(KEY).with_points(Points.for_paths(paths, copies))


def by_copy(values, copies=32):
    """The mean of each copy. These are independent, so the usual tolerances hold for them."""
    values = np.asarray(values)
    return values.reshape(-1, copies, *values.shape[1:]).mean(
        axis=0, dtype=np.result_type(values, float)
    )


def assert_waves(samples, frequencies, expected, slack=1e-4):
    waves = np.exp(1j * np.asarray(samples, float)[:, None] * np.asarray(frequencies))
    assert_mean(by_copy(waves), np.asarray(expected), slack=slack)


def test_each_copy_is_a_scrambled_net():
    paths, orders = jnp.arange(3 * 1024)[:, None], jnp.array([[0, 1, 5, 700, DIMENSIONS]])
    words = np.asarray(source(3 * 1024, 3).even_words(paths, orders)[0]).reshape(1024, 3, -1)
    for copy in words.transpose(1, 2, 0):
        cells = [len(np.unique(word >> 22)) for word in copy]
        # Past the last dimension, points fall independently and fill 1 - 1 / e of the cells.
        assert cells[:4] == [1024] * 4 and 600 < cells[4] < 700
        assert len(np.unique((copy[0] >> 27) * 32 + (copy[1] >> 27))) == 1024
    assert len(np.unique(words[:, :, 0])) == 3 * 1024


def test_a_point_is_uniform_over_keys_and_does_not_depend_on_the_batch():
    def point(key, paths):
        one = Source.from_key(key).with_points(Points.for_paths(paths, 1))
        return one.even_words(jnp.array([[5]]), jnp.arange(3)[None])[0][0] / 2.0**32

    keys = jax.random.split(KEY, 4000)
    points = np.asarray(jax.vmap(lambda key: point(key, 8))(keys))
    assert all(scipy.stats.kstest(column, "uniform").pvalue > 1e-3 for column in points.T)
    assert_mean((points - 0.5) * (np.roll(points, 1, axis=1) - 0.5), 0)
    np.testing.assert_array_equal(point(keys[0], 2**17), points[0])


@pytest.mark.slow
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("blocks", [1, 3])
def test_the_steps_normals_stay_independent(blocks, uneven, dtype):
    # The last block has a spare step.
    steps, paths = 10 * blocks - (blocks > 1), 2**15
    relative = np.linspace(0.1, 1.9, steps, dtype=dtype) if uneven else None
    layout, even = Blocks(steps, relative, sobol=True, most=10), source(paths)

    def of_path(path):
        return jnp.concatenate(
            [step_normals(even, Block(path, jnp.int32(n), layout), dtype) for n in range(blocks)]
        )

    normals = jax.jit(jax.vmap(of_path, out_axes=1))(jnp.arange(paths, dtype="int32"))
    assert normals.dtype == dtype and np.isfinite(normals).all()
    normals = np.asarray(normals, float)[:steps]
    np.testing.assert_allclose(np.cov(normals), np.eye(steps), atol=6 / np.sqrt(paths))
    assert_characteristic(normals[3] - normals[4], [1.0, 2.0], np.exp([-1.0, -4.0]))
    if blocks == 1:
        total = np.sqrt((relative if uneven else np.ones(steps)) / steps) @ normals
        assert scipy.stats.kstest(total, "norm").statistic < 1.1 / paths


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Merton", {"steps": 16}),
        pytest.param("Kou", {"steps": 600}, marks=pytest.mark.optimised),
        pytest.param("CGMY", {"grid": np.linspace(0, 1, 21) ** 2}, marks=pytest.mark.optimised),
        # Most of these jumps are in a band.
        pytest.param("NIG", {"steps": 2}, marks=pytest.mark.optimised),
        pytest.param(
            "NIG", {"steps": 4, "scheme": jl.TabulatedIncrements()}, marks=pytest.mark.optimised
        ),
    ],
    ids=["plain", "blocks", "uneven", "band", "tabulated"],
)
def test_increments_have_their_law(name, options):
    driver, frequencies = DRIVERS[name](), np.array([1.0, 4.0, 9.0])
    dz = np.asarray(jl.increments(driver, 1.0, paths=2**15, key=KEY, source=SOBOL, **options))
    times, half = options.get("grid", np.linspace(0, 1, dz.shape[1] + 1)), dz.shape[1] // 2
    exponent, first, rest = np.asarray(driver.exponent(frequencies)), times[half], 1 - times[half]
    assert_waves(dz.sum(axis=1), frequencies, np.exp(exponent), slack=5e-4)
    apart = dz[:, :half].sum(axis=1) - dz[:, half:].sum(axis=1)
    assert_waves(apart, frequencies, np.exp(first * exponent + rest * exponent.conj()), slack=5e-4)
    assert by_copy(np.cos(dz.sum(axis=1))).var() * 1024 < np.cos(dz.sum(axis=1)).var() / 3


@pytest.mark.slow
def test_a_vector_saved_inside_its_steps(float64):
    parts = [jl.LevyProcess(jl.Merton(rate, -0.1, 0.15), volatility=0.2) for rate in (5.0, 2.0)]
    parts.append(jl.LevyProcess(volatility=0.3))
    sde = jl.SDE(jl.Diagonal(lambda t, x: jnp.ones(3)), jl.Independent(*parts))
    options = {"steps": 4, "paths": 2**14, "key": KEY, "source": SOBOL}
    paths = jl.simulate(sde, np.zeros(3), 1.0, save_at=[0.3, 0.49999, 0.5], **options)
    frequencies, signs = np.array([1.0, 4.0]), np.array([1.0, -1.0, 1.0])
    exponent = sum(part.exponent(s * frequencies) for part, s in zip(parts, signs, strict=True))
    assert_waves(paths.xs[:, 0] @ signs, frequencies, np.exp(0.3 * exponent))
    assert np.quantile(abs(paths.xs[:, 1] - paths.xs[:, 2]), 0.99) < 0.01
    np.testing.assert_allclose(
        paths.final, jl.increments(sde.driver, 1.0, **options).sum(1), atol=1e-12
    )


@pytest.mark.optimised
@pytest.mark.parametrize("name", DRIVERS)
def test_the_variance_falls_and_its_stated_error_is_true(name):
    sde = jl.SDE(lambda t, x: 0.5 + 0.5 / (1 + x**2), DRIVERS[name]())

    def calls(path):
        return jnp.maximum(jnp.stack([path.final, path.tracked["mean"]]) - 1, 0)

    @jax.jit
    def run(key):
        options = {"source": jl.Sobol(4), "track": {"mean": jl.Average()}}
        paths = jl.simulate(sde, 1.0, 1.0, steps=64, paths=4 * 4096, key=key, **options)
        estimate = jl.estimate(calls, paths)
        return estimate.value, estimate.stderr, calls(paths).var(axis=1) / paths.ok.size

    values, stderrs, plain = np.array([run(key) for key in jax.random.split(KEY, 80)]).transpose(
        1, 0, 2
    )
    assert np.all(plain.mean(0) / values.var(0, ddof=1) > 8)
    # Of 80 values, the deviation is known to 8%.
    np.testing.assert_allclose(np.sqrt(np.mean(stderrs**2, 0)), values.std(0, ddof=1), rtol=0.3)


@pytest.mark.optimised
def test_derivatives_under_vmap_in_both_modes():
    def moment(rate, key):
        driver = jl.LevyProcess(jl.Merton(rate, -0.1, 0.15), volatility=0.2)
        return jnp.mean(
            jl.increments(driver, 1.0, steps=2, paths=4096, key=key, source=jl.Sobol(1)).sum(1) ** 2
        )

    keys = jax.random.split(KEY, 32)
    slopes = jax.vmap(jax.grad(moment), (None, 0))(5.0, keys)
    assert_mean(slopes, 0.1**2 + 0.15**2)
    assert slopes.std() < 1e-3
    np.testing.assert_allclose(jax.jacfwd(moment)(5.0, keys[1]), slopes[1], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jl.Euler(), jl.JumpAdapted()], ids=["summed", "in time order"])
def test_a_path_does_not_depend_on_the_batch_or_the_mesh(solver):
    def final(paths, **options):
        sde = jl.SDE(jl.Affine(1.0, 0.1), MERTON)
        options |= {"source": jl.Sobol(3), "solver": solver}
        return jl.simulate(sde, 1.0, 1.0, steps=300, paths=paths, key=KEY, **options).final

    on_mesh = final(50, mesh=jax.make_mesh((4,), ("paths",)))
    np.testing.assert_allclose(on_mesh, final(1500)[:50], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_jumps_in_time_order_and_a_square_root():
    def rate(t, x):
        return x[1]

    # A Hawkes process, whose upward events are counted, beside an independent CIR.
    sde = jl.CIR([0.0, 2.0, 1.0], [0.0, 1.0, 0.5], [0.0, 0.0, 0.4])
    sde += jl.Jumps(jl.Atoms([1.0], [1.0]), lambda t, x, z: jnp.array([z, z, 0.0]), rate)
    sde += jl.Jumps(jl.Kou(2.0, 1.0, 10.0, 1.0), lambda t, x, z: jnp.array([0.0, 0.0, z]))
    paths = jl.simulate(sde, [0.0, 1.0, 0.5], 1.0, steps=256, paths=2**14, key=KEY, source=SOBOL)
    expected = hawkes_moments(1.0, 1.0, 2.0, 1.0)[0], 0.5 - 0.2 * np.expm1(-1)
    assert_mean(by_copy(paths.final[:, ::2]), expected, slack=[3e-3, 2e-4])
    stderr = jl.estimate(lambda path: path.final[::2], paths).stderr
    assert np.all(stderr < paths.final[:, ::2].std(0) / 2**7 / 2)


@pytest.mark.slow
def test_prices_greeks_and_volatilities():
    def model(sigma):
        return finance.LocalLevy(100.0, sigma, MERTON, rates=0.02, steps=8)

    flat, option = model(lambda t, x: 1 + 0 * x), finance.European(100.0, 1.0)
    options = {"paths": 2**15 + 5, "key": KEY}
    found = finance.greeks(flat, option, source=SOBOL, **options)
    exact = finance.fourier_price(model(1.0), np.array([100.0, 99.0, 101.0]), 1.0)
    assert abs(found.price.value - exact[0]) < 4 * found.price.stderr
    delta = (exact[0] + 100 * (exact[1] - exact[2]) / 2) / 100
    assert abs(found.delta.value - delta) < 4 * found.delta.stderr + 1e-3

    # Its early steps are shorter, so Sobol points take their jumps from one law.
    asian = finance.Asian(100.0, 1.0, dates=6)
    even, plain = (finance.price(flat, asian, source=s, **options) for s in (SOBOL, None))
    assert abs(even.value - plain.value) < 4 * plain.stderr and even.stderr < plain.stderr / 1.5

    times = np.array([0.1, 0.4, 1.0])
    prices = finance.fourier_price(model(1.0), 105.0, times)
    vols = model(1.0).implied_vol(105.0, times, source=SOBOL, **options)
    np.testing.assert_allclose(
        vols, finance.implied_vol(prices, 100, 105, times, rates=0.02), atol=3e-3
    )


def test_the_error_of_sets_of_uneven_size():
    samples = np.random.default_rng(0).normal(size=(11, 50_000))
    assert_mean(from_samples(samples, 4).stderr ** 2, 1 / 11)
    assert np.isinf(from_samples(samples[:, 0], 1).stderr)


def test_estimate():
    def run(**options):
        sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(volatility=1.0))
        return jl.simulate(sde, 0.0, 1.0, steps=2, key=KEY, **options)

    plain, even = run(paths=512), run(paths=512, source=jl.Sobol(8))
    found = jl.estimate(lambda path: path.xs[-1] ** 2, plain)
    np.testing.assert_allclose(found.stderr, scipy.stats.sem(np.square(plain.final)), rtol=1e-4)
    found = jl.estimate(lambda path: jnp.sin(path.final), even)
    np.testing.assert_allclose(
        found.stderr, scipy.stats.sem(by_copy(jnp.sin(even.final), 8)), rtol=1e-3
    )
    assert "512 paths in 8 Sobol sets" in repr(even)
    with pytest.raises(ValueError, match="fn returned nan"):
        jl.estimate(lambda path: jnp.log(path.final), plain)
    with pytest.raises(ValueError, match="one batch of paths"):
        jl.estimate(lambda path: path.final, run())


@pytest.mark.parametrize(
    ("paths", "source", "message"),
    [
        (15, jl.Sobol, "copies=16.*paths=15"),
        (None, jl.Sobol, "a path for each copy"),
        (2**30 + 1, lambda: jl.Sobol(1), r"holds 2\*\*30 points"),
        (8, lambda: jl.Sobol(0), "copies must be at least 1"),
        (8, lambda: "sobol", "source must be Sobol"),
    ],
)
def test_bad_input_is_named(paths, source, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.increments(MERTON, 1.0, steps=1, paths=paths, key=KEY, source=source())
