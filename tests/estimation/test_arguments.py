"""`expectation` with a grid, saved times, starts and arrays, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxlevy as jl

KEY = jax.random.key(0)
BROWNIAN = jl.LevyProcess(volatility=1.0)
GROWTH = jl.SDE(jl.Affine(0.0, 1.0), jl.LevyProcess(None, 0.5, 0.2))
TIMES = np.array([0.0, 0.13, 0.13, 0.7, 1.0])


def run(fn, sde, x0=1.0, key=KEY, **options):
    return jl.expectation(fn, sde, x0, 1.0, key=key, progress=False, **options)


def moments(path):
    return jnp.stack([path.xs, path.xs**2 + path.ts])


def assert_within(estimate, truth, rmse):
    assert np.shape(estimate.value) == np.shape(estimate.stderr) == np.shape(estimate.bias)
    assert np.shape(estimate.value) == np.shape(truth)
    assert np.all(np.hypot(estimate.stderr, estimate.bias) <= rmse)
    np.testing.assert_allclose(estimate.value, truth, atol=3.5 * rmse, rtol=0)


def test_every_level_sees_one_busy_day(dtype):
    start, end = 100 / 365, 101 / 365
    sde = jl.SDE(lambda t, x: jnp.where((t >= start) & (t < end), 4.0, 0.2), BROWNIAN)
    grid = [0, start, end, 1]
    estimate = run(lambda path: path.xs**2, sde, 0.0, grid=grid, save_at="steps", rmse=1e-3)
    truth = np.cumsum([0, 0.04 * start, 16 / 365, 0.04 * (1 - end)])
    assert_within(estimate, truth, 1e-3)
    # Euler's scheme is exact here, if no step of any level crosses the day's ends.
    assert np.abs(estimate.levels.mean[1:]).max() < 1e-6


def test_saved_times_starts_and_arrays(dtype):
    starts = np.array([0.5, 1.0, 2.0], dtype)
    estimate = run(moments, GROWTH, jl.PerPath(starts), save_at=TIMES, rmse=0.01)
    squares = np.mean(starts**2) * np.exp(1.04 * TIMES) + TIMES
    assert_within(estimate, [starts.mean() * np.exp(0.5 * TIMES), squares], 0.01)
    assert estimate.levels.mean.shape == (len(estimate.plan.steps), 2, 5)
    assert "(the largest entries)" in repr(estimate)
    assert repr(pickle.loads(pickle.dumps(estimate))) == repr(estimate)


@pytest.mark.parametrize("count", [3, 2048, 100_003])
def test_drawn_starts_have_no_bias_and_an_honest_error(count):
    # A period that divides a set's stride would show a draw that is too regular.
    starts, still = np.arange(count) % 2 + np.arange(count) / count, jl.Drift(jl.Constant(0.0))
    x0, keys = jl.PerPath(starts), jax.random.split(KEY, 24)
    found = [run(lambda path: path.final, still, x0, key, rmse=0.1) for key in keys]
    errors = np.array([estimate.value - starts.mean() for estimate in found])
    stderr = np.sqrt(np.mean([estimate.stderr**2 for estimate in found]))
    assert abs(errors.mean()) < 4 * stderr / np.sqrt(len(keys))
    assert errors.std() < 1.5 * stderr
    assert count == 3 or errors.std() > stderr / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"solver": jl.JumpAdapted()}, {"scheme": jl.TabulatedIncrements()}],
    ids=["summed", "ordered", "tabulated"],
)
def test_uneven_levels_have_the_law_of_small_jumps(options):
    # Between jumps in time order, a large compensator would bias even the short step.
    weights = (0.17, 0.18) if "solver" in options else (0.05, 0.3)
    measure, grid = jl.TemperedStable(*weights, 8.0, 8.0, 1.5, 1.5), np.array([0, 0.004, 0.3, 1])
    sde = jl.SDE(jl.Affine(0.0, 1.0), jl.LevyProcess(measure, drift=0.5))
    estimate = run(lambda path: path.xs**2, sde, grid=grid, save_at="steps", rmse=0.01, **options)
    variance = 0.35 * scipy.special.gamma(0.5) / np.sqrt(8)
    assert_within(estimate, np.exp((1 + variance) * grid), 0.01)
    # The short first step alone shows whether each length has a coupling of its own.
    levels = estimate.levels
    stderr = np.sqrt(levels.variance[1:, 1] / levels.paths[1:])
    assert np.all(np.abs(levels.mean[1:, 1]) < 4.5 * stderr + 1e-5)
    np.testing.assert_allclose(levels.fine_variance[:, 1], 4 * 0.004 * variance, rtol=0.5)
    if "solver" not in options:
        assert levels.variance[2, -1] < 0.01 * levels.fine_variance[0, -1]


@pytest.mark.slow
def test_a_plan_with_traced_times_under_jit_vmap_and_grad(dtype):
    def estimate(starts, times, **options):
        return run(moments, GROWTH, jl.PerPath(starts), save_at=times, **options)

    starts, times = jnp.array([0.5, 1.0, 2.0]), jnp.asarray(TIMES)
    first = estimate(starts, TIMES, rmse=0.1)
    planned = jax.jit(jax.vmap(lambda x, times: estimate(x, times, plan=first.plan), (0, None)))
    both = planned(jnp.stack([starts, 2 * starts]), times)
    np.testing.assert_allclose(both.value[0], first.value, rtol=2e-5)
    np.testing.assert_allclose(both.stderr[0, :, 1:], first.stderr[:, 1:], rtol=2e-3)
    np.testing.assert_allclose(both.value[1, 0], 2 * first.value[0], rtol=2e-5)
    slopes = jax.grad(lambda x: estimate(x, TIMES, plan=first.plan).value[0, 3])(starts)
    np.testing.assert_allclose(slopes, np.exp(0.35) / 3, rtol=0.01)

    for other in (None, TIMES[1:], np.linspace(0, 1, 5)):
        with pytest.raises(ValueError, match="made for another grid or save_at"):
            estimate(starts, other, plan=first.plan)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda times: estimate(starts, times, plan=first.plan).value.sum())(times)


@pytest.mark.slow
def test_second_derivative_in_sigma():
    def estimate(slope, **options):
        driver = jl.LevyProcess(jl.Merton(3.0, 0.0, 0.1), 0.5, 0.1)
        return run(lambda path: path.final, jl.SDE(jl.Affine(0.0, slope), driver), **options)

    plan = estimate(1.0, rmse=0.1).plan
    curvature = jax.grad(jax.grad(lambda slope: estimate(slope, plan=plan).value))(1.0)
    np.testing.assert_allclose(curvature, 0.25 * np.exp(0.5), rtol=0.03)


@pytest.mark.slow
def test_a_plan_of_several_batches_repeats_the_estimate():
    sde = jl.SDE(jl.Constant(1.0), BROWNIAN)
    first = run(lambda path: path.final > 0.3, sde, 0.0, rmse=5e-5)
    assert first.plan.paths[0] > 2**16
    again = run(lambda path: path.final > 0.3, sde, 0.0, plan=first.plan)
    np.testing.assert_allclose(again.value, first.value, rtol=1e-6)
    np.testing.assert_allclose(again.stderr, first.stderr, rtol=1e-3)
