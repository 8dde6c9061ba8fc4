"""Uneven steps, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl

KEY = jax.random.key(11)
GRID = np.array([0.0, 0.02, 0.1, 0.6, 0.65, 1.0])
BROWNIAN = jl.LevyProcess(volatility=0.3)


def merton(rate=5.0):
    return jl.LevyProcess(jl.Merton(rate, -0.1, 0.15), drift=0.1, volatility=0.2)


def assert_pieces_have_the_law(driver, pieces, ts):
    """Each piece has the law of the driver over its time, and neighbours are independent."""
    pieces, u = np.asarray(pieces, float), np.array([2.0, 8.0])
    for piece, dt in zip(pieces.T, np.diff(ts), strict=True):
        assert_characteristic(piece, u, np.exp(dt * driver.exponent(u)))
    centred = pieces - float(driver.drift) * np.diff(ts)
    assert_mean(centred, 0)
    assert_mean(centred[:, 1:] * centred[:, :-1], 0)


@pytest.mark.slow
def test_steps_and_times_inside_them_have_the_law_of_the_process(dtype):
    ts = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.5, 0.65, 0.9, 1.0])
    sde = jl.SDE(jl.Constant(1), merton())
    xs = jl.simulate(sde, 2, 3, t0=2, grid=2 + GRID, paths=100_000, key=KEY, save_at=2 + ts).xs
    assert xs.dtype == dtype
    assert_pieces_have_the_law(merton(), np.diff(np.asarray(xs, float)), ts)


def test_every_step_of_several_blocks_has_its_share_of_the_jumps():
    # Two blocks of very different durations, the second one short of a step.
    grid, rate, paths = np.linspace(0, 1, 302) ** 3, 200.0, 4000
    driver = jl.LevyProcess(jl.Atoms([1.0], [rate]), drift=rate)
    counts = np.asarray(jl.increments(driver, 1.0, grid=grid, paths=paths, key=KEY), float)
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-3)
    expected = paths * rate * np.diff(grid)
    statistic = np.sum(((counts.sum(axis=0) - expected) ** 2 / expected)[expected > 10])
    assert 1e-5 < scipy.stats.chi2.cdf(statistic, np.sum(expected > 10)) < 1 - 1e-5
    assert_mean((counts.sum(axis=1) - rate) ** 2, rate)


@pytest.mark.parametrize("scheme", [None, pytest.param("tabulated", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_even_the_shortest_step_is_nig(scheme):
    driver = jl.LevyProcess(jl.NIG(15, -5, 0.5), drift=-2.5 / np.sqrt(200))
    grid, scheme = np.array([0, 0.002, 0.5, 0.502, 1]), scheme and jl.TabulatedIncrements()
    steps = jl.increments(driver, 1.0, grid=grid, paths=40_000, key=KEY, scheme=scheme)
    for step, dt in zip(np.asarray(steps).T, np.diff(grid), strict=True):
        law = scipy.stats.norminvgauss(15 * 0.5 * dt, -5 * 0.5 * dt, scale=0.5 * dt)
        for level in min(dt, 0.03) * np.array([-10, -2, -0.5, 0.3, 1]):
            assert_mean(step < level, law.cdf(level))


@pytest.mark.slow
def test_paths_are_the_recursion_on_the_grid_eager_or_traced():
    sde = jl.SDE(lambda t, x: 0.5 + t / (1 + x**2), merton(), drift=lambda t, x: t - x)

    def run(grid):
        track = {"high": jl.Maximum(lambda t, x: t * x)}
        return jl.simulate(sde, 1, 1, grid=grid, paths=50, key=KEY, save_at="steps", track=track)

    noise, xs = np.asarray(jl.increments(merton(), 1, grid=GRID, paths=50, key=KEY)), [np.ones(50)]
    for t, dt, dz in zip(GRID, np.diff(GRID), noise.T, strict=False):
        xs.append(xs[-1] + (t - xs[-1]) * dt + (0.5 + t / (1 + xs[-1] ** 2)) * dz)
    for solution in (run(list(GRID)), jax.jit(run)(GRID)):
        np.testing.assert_allclose(solution.ts, GRID, rtol=1e-6)
        np.testing.assert_allclose(solution.xs.T, xs, atol=1e-5)
        np.testing.assert_allclose(solution.tracked["high"], (GRID * solution.xs).max(1), atol=1e-6)


def test_an_even_grid_gives_the_paths_of_steps():
    options = dict(paths=50, key=KEY)
    on_grid = jl.increments(merton(), 1, grid=np.linspace(0, 1, 6), **options)
    np.testing.assert_allclose(on_grid, jl.increments(merton(), 1, steps=5, **options), atol=1e-6)


@pytest.mark.slow
def test_gradient_in_a_rate():
    def second_moment(rate, key):
        sde = jl.SDE(jl.Affine(0, 1), merton(rate))
        return jnp.mean(jl.simulate(sde, 1, 1, grid=GRID, paths=10_000, key=key).final ** 2)

    def exact(rate):
        dt = np.diff(GRID)
        return jnp.prod((1 + 0.1 * dt) ** 2 + (0.04 + 0.0325 * rate) * dt)

    gradient = jax.jit(jax.grad(second_moment))
    assert_mean([gradient(5.0, key) for key in jax.random.split(KEY, 32)], jax.grad(exact)(5.0))


def test_the_times_have_a_derivative_only_without_jumps():
    def square(time, driver):
        sde, grid = jl.SDE(jl.Constant(1), driver), jnp.array([0, time, 1])
        return jl.simulate(sde, 0, 1, grid=grid, paths=20_000, key=KEY, save_at="steps").xs ** 2

    assert_mean(jax.jacfwd(square)(0.3, BROWNIAN)[:, 1:], [0.09, 0])
    with pytest.raises(NotImplementedError, match="no derivative in the times of grid"):
        jax.eval_shape(jax.jacfwd(square), 0.3, merton())


def run(t1=1, **options):
    return jl.simulate(jl.SDE(jl.Constant(1), BROWNIAN), 0, t1, key=KEY, **options).final


BAD_GRIDS = [
    ([0, 0.6, 0.4, 1], r"grid must increase, got 0\.6\d* and then 0\.4"),
    ([0, 0.5, 0.5, 1], "grid must increase"),
    ([0, np.nan, 0.5, 1], "grid must be finite, got nan at index 1"),
    ([0, 0.2, 0.5, 0.9], r"grid must end at t1=1, got 0\.(9|89)"),
    ([0.1, 0.2, 0.5, 1], r"grid must start at t0=0, got 0\.1"),
]


@pytest.mark.parametrize(("grid", "message"), BAD_GRIDS)
def test_a_bad_grid_concrete_or_traced(grid, message):
    with pytest.raises(ValueError, match=message):
        run(grid=grid)
    with pytest.raises(Exception, match=message):
        TRACED(jnp.array(grid), 1.0).block_until_ready()


TRACED = jax.jit(lambda grid, t1: run(t1, grid=grid))


def test_other_mistakes():
    with pytest.raises(TypeError, match=r"either steps.*neither"):
        run()
    with pytest.raises(TypeError, match=r"either steps.*both"):
        run(steps=2, grid=[0, 1])
    with pytest.raises(ValueError, match=r"grid must be a list.*shape \(\)"):
        run(grid=5)
    with pytest.raises(ValueError, match=r"a table for each length of step.*has 99"):
        grid, scheme = np.linspace(0, 1, 100) ** 2, jl.TabulatedIncrements()
        jl.increments(merton(), 1, grid=grid, key=KEY, scheme=scheme)
