"""The recursion, saving, tracking and the ways to call `simulate`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from compiling import compilations
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl

KEY = jax.random.key(3)
DRIVER = jl.LevyProcess(jl.Merton(5, -0.1, 0.15), drift=0.1, volatility=0.2)
BROWNIAN = jl.LevyProcess(volatility=0.3)
SDE = jl.SDE(lambda t, x: 0.5 + t / (1 + x**2), DRIVER, drift=lambda t, x: t - x)
# Two blocks, the second one short.
SIZES = dict(t0=0.5, t1=1.5, steps=301, paths=501)


class Count(jl.AbstractTracker):
    def init(self, t, x):
        return 0

    def update(self, state, t, x):
        return state + 1


@pytest.fixture(scope="module")
def saved():
    track = {
        "high": jl.Maximum(),
        "low": jl.Minimum(),
        "mean": jl.Average(),
        "later": jl.Average(lambda t, x: t * x, include_start=False),
        "up": jl.FirstPassage(1.2),
        "down": jl.FirstPassage(0.7),
        "smooth": jl.SmoothPassage(1.2, 1e-7),
        "blurred": jl.SmoothPassage(1.2, 0.05),
        "count": Count(),
    }
    return jl.simulate(SDE, 1, key=KEY, save_at="steps", track=track, **SIZES)


def test_paths_are_the_recursion_on_the_increments(saved):
    noise = np.asarray(jl.increments(DRIVER, 1.0, steps=301, paths=501, key=KEY), float)
    ts, xs = np.linspace(0.5, 1.5, 302), [np.ones(501)]
    for t, dz in zip(ts, noise.T, strict=False):
        xs.append(xs[-1] + (t - xs[-1]) / 301 + (0.5 + t / (1 + xs[-1] ** 2)) * dz)
    np.testing.assert_allclose(saved.ts, ts, rtol=1e-6)
    np.testing.assert_allclose(saved.xs, np.transpose(xs), atol=2e-5)
    np.testing.assert_allclose(jl.euler(SDE, 1, ts, noise[7]), saved.xs[7], atol=2e-5)
    np.testing.assert_array_equal(saved.final, saved.xs[:, -1])
    assert saved.ok.shape == (501,) and saved.ok.all()
    assert repr(saved).startswith("Solution(501 paths, final mean")


def test_trackers_agree_with_the_saved_path(saved):
    xs, ts, tracked = np.asarray(saved.xs), np.asarray(saved.ts), saved.tracked
    np.testing.assert_array_equal(tracked["high"], xs.max(axis=1))
    np.testing.assert_array_equal(tracked["low"], xs.min(axis=1))
    np.testing.assert_allclose(tracked["mean"], xs.mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(tracked["later"], (ts * xs)[:, 1:].mean(axis=1), atol=1e-5)
    for name, passed in (("up", xs >= 1.2), ("down", xs <= 0.7)):
        assert 0 < passed.any(axis=1).mean() < 1
        np.testing.assert_allclose(
            tracked[name], np.where(passed, ts, np.inf).min(axis=1), rtol=1e-6
        )
    np.testing.assert_allclose(tracked["smooth"], np.minimum(tracked["up"], 1.5), atol=3e-5)
    # A path is still short of a blurred level with the chance that this lies above its maximum.
    short = scipy.stats.logistic(1.2, 0.05).sf(np.maximum.accumulate(xs, axis=1)[:, :-1])
    np.testing.assert_allclose(tracked["blurred"], 0.5 + short @ np.diff(ts), atol=3e-5)
    assert (tracked["count"] == 301).all()


def test_jit_and_saved_times_leave_the_paths_alone(saved):
    on_grid = [0, 1, 150, 151, 151, 301]
    ts = jnp.sort(jnp.append(saved.ts[np.array(on_grid)], 1.4))
    solution = jax.jit(
        lambda sde_driver, ts: jl.simulate(
            eqx.tree_at(lambda sde: sde.driver, SDE, sde_driver), 1, key=KEY, save_at=ts, **SIZES
        )
    )(DRIVER, ts)
    np.testing.assert_array_equal(solution.ts, ts)
    np.testing.assert_allclose(np.delete(solution.xs, 5, axis=1), saved.xs[:, on_grid], atol=1e-5)


def test_paths_do_not_depend_on_their_number(saved):
    indices = np.array([3, 200, 301])
    options = SIZES | {"paths": 7, "save_at": 0.5 + indices / 301}
    few = jl.simulate(SDE, 1, key=jax.random.PRNGKey(3), **options)
    np.testing.assert_allclose(few.xs, saved.xs[:7, indices], atol=1e-5)


def test_one_path_calls_under_vmap():
    sde = jl.SDE(jl.Constant(1.0), DRIVER)
    solution = jax.vmap(lambda key: jl.simulate(sde, 0, 1, steps=3, key=key))(
        jax.random.split(KEY, 20_000)
    )
    assert solution.xs.shape == (20_000, 1) and solution.ok.shape == (20_000,)
    assert_characteristic(solution.final, [1, 3], np.exp(DRIVER.exponent([1, 3])))


@pytest.mark.slow
def test_times_inside_a_step_have_the_law_of_the_process(dtype):
    driver = jl.LevyProcess(jl.Merton(5, -0.1, 0.15), drift=0.1, volatility=0.3)
    ts = [0.0, 0.1, 0.35, 0.6, 0.62, 1.0]
    xs = jl.simulate(
        jl.SDE(jl.Constant(1), driver), 0, 1, steps=2, paths=100_000, key=KEY, save_at=ts
    ).xs
    pieces, u = np.diff(np.asarray(xs, float)), np.array([2.0, 8.0])
    assert xs.dtype == dtype and not xs[:, 0].any()
    for piece, dt in zip(pieces.T, np.diff(ts), strict=True):
        assert_characteristic(piece, u, np.exp(dt * driver.exponent(u)))
    centred = pieces - 0.1 * np.diff(ts)
    assert_mean(centred[:, 1:] * centred[:, :-1], 0)


def test_overflow_is_marked_or_raised():
    sde = jl.SDE(jl.Constant(1.0), DRIVER)
    options = dict(steps=300, paths=5000, key=KEY, scheme=jl.GaussianSmallJumps(max_jumps=6))
    assert_mean(jl.simulate(sde, 0, 1, throw=False, **options).ok, scipy.stats.poisson.cdf(6, 5))
    with pytest.raises(ValueError, match=r"overflowed.*max_jumps=6"):
        jl.simulate(sde, 0, 1, **options)


def test_a_state_that_is_not_finite_is_marked_or_raised():
    def run(key, throw):
        sde = jl.SDE(lambda t, x: jnp.sqrt(x), BROWNIAN)
        return jl.simulate(sde, 0.02, 1, steps=20, paths=100, key=key, throw=throw)

    solution = run(KEY, False)
    assert 0 < solution.ok.mean() < 1
    np.testing.assert_array_equal(solution.ok, np.isfinite(solution.final))
    with pytest.raises(Exception, match=f"finite on {(~solution.ok).sum()} of 100 paths"):
        jax.jit(lambda key: run(key, True).final)(KEY).block_until_ready()


@pytest.mark.parametrize("impl", ["rbg", "philox4x32"])
def test_other_kinds_of_key(impl):
    first, second = (
        jl.increments(BROWNIAN, 1, steps=1, paths=9999, key=jax.random.key(seed, impl=impl))
        for seed in (0, 1)
    )
    assert_mean(np.hstack([first**2, first * second]), [0.09, 0])


def test_an_empty_interval():
    solution = jl.simulate(
        jl.SDE(jl.Constant(1), BROWNIAN), 2, 3, t0=3, steps=2, key=KEY, save_at=[3]
    )
    assert solution.final == 2 and solution.xs.tolist() == [2]


def test_a_second_call_compiles_again_only_if_a_function_changed():
    settings = {"drift": 1.0}
    sde = jl.SDE(jl.Constant(0.0), BROWNIAN, lambda t, x: settings["drift"])

    def run(sde, x0, seed):
        return jl.simulate(sde, x0, x0, steps=2, key=jax.random.key(seed)).final

    assert run(sde, 1, 0) == 2
    other = eqx.tree_at(lambda sde: sde.driver, sde, jl.LevyProcess(volatility=2))
    with compilations() as seen:
        assert np.asarray(run(other, 2.0, 1)) == 4 and not seen
        settings["drift"] = 5.0
        assert np.asarray(run(sde, 1, 0)) == 6 and seen


def test_progress_bar(capsys):
    sde = jl.SDE(jl.Constant(1), BROWNIAN)
    jl.simulate(sde, 0, 1, steps=600, paths=1000, key=KEY, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_strict_promotion_and_no_stray_float64(x64):
    def run(driver, x0):
        sde = jl.SDE(lambda t, x: t * x, driver)
        track = {"mean": jl.Average()}
        solution = jl.simulate(sde, x0, 1, steps=3, paths=5, key=KEY, save_at=[0.5], track=track)
        return solution.xs.sum() + solution.tracked["mean"].sum()

    measure = jl.Merton(5, -0.1, 0.15) + jl.NIG(15, -5, 0.5) + jl.Atoms([1], [1])
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        driver = jax.tree.map(jnp.float32, jl.LevyProcess(measure))
        with jax.numpy_dtype_promotion("strict"):
            value, _ = jax.eval_shape(jax.value_and_grad(run), driver, jnp.float32(1))
    assert value.dtype == np.float32
