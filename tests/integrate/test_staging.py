"""Staging changes no number, and compiles no more than it must."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations

import jaxlevy as jl
from jaxlevy import finance
from jaxlevy.noise.blocks import Blocks

KEY = jax.random.key(13)
BROWNIAN, CLOCK = jl.LevyProcess(volatility=1.0), jl.LevyProcess(drift=1.0)
MERTON = jl.LevyProcess(jl.Merton(5, -0.1, 0.15), volatility=0.2)


def end(sigma, driver=CLOCK, x0=0.0, **options):
    options = {"steps": 1, "key": KEY} | options
    return jl.simulate(jl.SDE(sigma, driver), x0, 1.0, **options).final


@pytest.mark.slow
def test_an_eager_call_gives_the_paths_of_jit(dtype):
    class Odd(jl.AbstractTracker):
        """Results of unusual types."""

        def init(self, t, x):
            return 0

        def update(self, state, t, x):
            return state + x

        def result(self, state):
            return {"sum": state, "up": state > 0, "key": KEY, "nothing": jnp.zeros((0, 2))}

    sde = jl.SDE(lambda t, x: 1 / (1 + x**2), jl.LevyProcess(jl.Atoms([0.3], [5.0]), 0, 0.2))

    def run(key):
        options = dict(steps=20, paths=9217, save_at="steps", track={"odd": Odd()})
        return jl.simulate(sde, 0, 1, key=key, **options)

    eager, compiled = run(KEY), jax.jit(run)(KEY)
    assert eager.xs.dtype == dtype and (eager.tracked["odd"]["key"] == KEY).all()
    np.testing.assert_allclose(eager.xs, compiled.xs, atol=1e-5)
    np.testing.assert_allclose(eager.tracked["odd"]["sum"], eager.xs.sum(axis=1), atol=1e-4)
    np.testing.assert_array_equal(eager.tracked["odd"]["up"], eager.tracked["odd"]["sum"] > 0)


def test_a_later_saved_time_is_not_read_at_an_earlier_state():
    def saved(pull, t1):
        # The path is `x = t`, so the root is NaN at a later time and an earlier state.
        sde = jl.Drift(lambda t, x: 1 + pull * jnp.sqrt(x - t + 0.01))
        paths = jl.simulate(sde, 0, t1, steps=600, paths=1024, key=KEY, save_at=[0.1005, 0.9005])
        return paths.xs.mean(axis=0)

    np.testing.assert_allclose(jax.jit(jax.jacrev(saved))(0.0, 1.0), [0.01005, 0.09005], rtol=1e-2)


def test_a_coefficient_with_a_side_effect_runs_once_a_step():
    seen = []

    def drift(t, x):
        jax.debug.callback(lambda t: seen.append(float(t)), t)
        return jnp.cumsum(x)

    jl.simulate(jl.Drift(drift), jnp.ones(2), 1, steps=2, key=KEY).final.block_until_ready()
    assert sorted(seen) == [0, 0.5]


def test_the_times_stay_unbatched_under_vmap():
    def times(x0):
        return jl.simulate(jl.Drift(jl.Constant(1)), x0, 1, steps=2, key=KEY, save_at="steps").ts

    assert jax.vmap(times, out_axes=None)(jnp.ones(2)).tolist() == [0, 0.5, 1]


def test_spare_steps_touch_no_derivative():
    blocks = Blocks(301)
    assert blocks.count * blocks.length > 301

    def final(pull):
        # The drift is infinite at t1, and its derivative in `pull` is NaN just past the last state.
        sde = jl.Drift(lambda t, x: pull * jnp.sqrt(1 - 0.5 / 301 - x) * 0 / (1 - t) + pull)
        return jl.simulate(sde, 0, 1, steps=301, paths=100, key=KEY).final.mean()

    assert jax.grad(final)(1.0) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("size", [2, 5, 9])
def test_small_vectors_move_as_in_numpy(size):
    matrix = np.random.default_rng(0).normal(size=(size, size)) / size

    def drift(xp, x):
        column = xp.stack([x[0], x[::-1][0] ** 2])[:, None] * xp.ones((2, size))
        mixed = xp.where(x > 0.5, matrix @ x, xp.tanh(x)) + column.T.sum(axis=1)
        return xp.concatenate([mixed[1:], xp.maximum(mixed[:1], x.max())]) + (x > 0).sum() / 4

    x = np.linspace(-1, 1, size)
    sde = jl.Drift(lambda t, x: drift(jnp, x))
    found = jl.simulate(sde, x, 1, steps=3, paths=2, key=KEY).final
    for _ in range(3):
        x = x + drift(np, x) / 3
    np.testing.assert_allclose(found, [x, x], rtol=1e-5)


def test_the_same_text_or_a_new_value_compiles_nothing():
    def run(weights, scale):
        track = {"high": jl.Maximum(lambda t, x: jax.nn.relu(x) * weights[1])}
        sde = jl.SDE(lambda t, x: weights[0] + 0 * x, CLOCK, jl.Affine(scale, 0))
        return jl.simulate(sde, 0, 1, steps=2, paths=3, key=KEY, track=track).tracked["high"]

    first, second = jnp.array([1.0, 2.0]), jnp.array([3.0, 0.5])
    assert run(first, 1).tolist() == [4] * 3
    with compilations() as seen:
        assert run(second, 2).tolist() == [2.5] * 3
    assert not seen


class Gain(eqx.Module):
    value: float

    def __call__(self, t, x):
        return self.value * x**3


@pytest.mark.parametrize(
    "gain",
    [
        lambda value: lambda t, x: jnp.where(x > value / 9, value * x, 0),
        lambda value: lambda t, x: np.float64(value),
        Gain,
    ],
    ids=["Python", "NumPy", "field"],
)
def test_a_float_that_has_changed_once_compiles_no_more(gain, dtype):
    assert [end(gain(value), x0=1.0) for value in (0.5, 0.25)] == [1.5, 1.25]
    with compilations() as seen:
        found = [end(gain(value), x0=1.0) for value in (2.0, 0.1, 0.5)]
    assert not seen and found == [3, dtype(1) + dtype(0.1), 1.5]


def test_a_float_that_changes_beside_a_differentiated_array():
    def final(weights, power):
        return end(lambda t, x: (weights**2).sum() * x**power, x0=2.0)

    for power in (1.0, 3.0):
        assert jax.grad(final)(jnp.ones(2), power).tolist() == [2 * 2**power] * 2


@pytest.mark.slow
def test_a_new_sigma_or_size_compiles_the_loop_alone():
    end(lambda t, x: x, MERTON, steps=40, paths=5000)
    for sigma, steps in ((lambda t, x: 2 * x, 40), (lambda t, x: x, 50)):
        with compilations() as seen:
            end(sigma, MERTON, steps=steps, paths=5000)
        assert len(seen) == 1
    with compilations() as seen:
        end(lambda t, x: x, MERTON, steps=40, paths=6005)
    assert not seen


def test_a_price_in_a_new_lambda_compiles_nothing():
    def price():
        model = finance.LocalLevy(100, lambda t, x: 0.2 + 0 * x, BROWNIAN, steps=2)
        own_loop = jl.simulate(model.sde(), 0, 1, steps=2, paths=10, key=KEY).final
        return finance.price(model, finance.European(100, 1), paths=1000, key=KEY).value, own_loop

    first = price()
    with compilations() as seen:
        second = price()
    assert not seen and first[0] == second[0]


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_functions_that_differ_only_in_a_custom_derivative(mode):
    def with_slope(slope):
        identity = (jax.custom_jvp if mode == "jvp" else jax.custom_vjp)(lambda x: x)
        if mode == "jvp":
            identity.defjvps(lambda dot, *_: slope * dot)
        else:
            identity.defvjp(lambda x: (x, None), lambda _, bar: (slope * bar,))
        return lambda t, x: identity(x)

    for slope in (2.0, 5.0):
        assert jax.grad(lambda x0, s=slope: end(with_slope(s), x0=x0))(1.0) == 1 + slope


def test_closures_over_arrays_on_a_mesh():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("paths",))
    weights = jnp.array([0.3, 0.2])

    def variance(weights, mesh):
        def sigma(t, x):
            return jax.nn.softplus(jnp.where(x > 0, weights[0], weights[1]))

        return end(sigma, BROWNIAN, steps=2, paths=64, mesh=mesh).var()

    placed = jax.device_put(weights, jax.NamedSharding(mesh, jax.P()))
    gradient = jax.jit(jax.grad(variance), static_argnums=1)
    np.testing.assert_allclose(gradient(placed, mesh), gradient(weights, None), rtol=1e-5)
