"""Every place that takes a user's function sees what that function reads today."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlevy as jl
from jaxlevy import finance

KEY, CLOCK, BROWNIAN = jax.random.key(0), jl.LevyProcess(drift=1.0), jl.LevyProcess(volatility=1.0)
HELD = {}


def held(*_):
    """A number from a global array, by way of a key and of an inner `jit`."""
    return jax.jit(lambda: HELD["array"].sum() + jax.random.key_data(HELD["key"])[1])()


def hold(value):
    HELD.update(array=jnp.stack([value, -1.0]), key=jax.random.key(1))


class Scaled(jl.Maximum):
    def result(self, state):
        return held() * state


class Hasty(jl.Euler):
    def step(self, equation, t, x, dt, noise):
        return super().step(equation, t, x, held() * dt, noise)


class Laplace(jl.AbstractDensity):
    def density(self, z):
        return held() * jnp.exp(-2 * jnp.abs(z))


class Weighted(jl.AbstractMeasure):
    def branches(self):
        return jl.Atoms([1.0], [1.0]).branches()._replace(weight=held()[None])


def end(sde, **options):
    return jl.simulate(sde, 0.0, 1.0, steps=1, key=KEY, **options)


DENSITY = jl.Density(lambda z: held() * jnp.exp(-2 * jnp.abs(z)), resolution=0.05, max_modes=1)
# Each gives the number that is held.
PLACES = {
    "sigma": lambda: end(jl.SDE(held, CLOCK)).final,
    "drift": lambda: end(jl.Drift(held)).final,
    "of": lambda: end(jl.Drift(held), track={"a": jl.Maximum(held)}).tracked["a"],
    "result": lambda: end(jl.SDE(jl.Constant(1), CLOCK), track={"a": Scaled()}).tracked["a"],
    "solver": lambda: end(jl.Drift(jl.Constant(1)), solver=Hasty()).final,
    "euler": lambda: jl.euler(jl.SDE(held, CLOCK), 0.0, [0, 1], [1.0])[1],
    "log_likelihood": lambda: (
        jnp.exp(-jl.log_likelihood(jl.SDE(held, BROWNIAN), [0, 1], [0, 0])) / np.sqrt(2 * np.pi)
    ),
    "Density": lambda: DENSITY.tail_mass(0.0),
    "AbstractDensity": lambda: Laplace(resolution=0.05, max_modes=1).tail_mass(0.0),
    "AbstractMeasure": lambda: (Weighted() + jl.Atoms([2.0], [1.0])).tail_mass(0.0) - 1,
}


def before_and_after(place):
    def both(value):
        hold(value)
        before = place()
        hold(3 * value)
        return jnp.stack([before, place()])

    return [both(1.0), jax.jit(both)(2.0)]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("Density" in n)) for n in PLACES]
)
def test_nothing_is_stale(name):
    np.testing.assert_allclose(before_and_after(PLACES[name]), [[1, 3], [2, 6]], rtol=1e-4)


@pytest.mark.slow
def test_nothing_is_stale_in_an_expectation_or_a_price():
    def estimate(**options):
        sde = jl.SDE(jl.Constant(1), CLOCK)
        return jl.expectation(lambda path: held() * path.final, sde, 0.0, 1.0, key=KEY, **options)

    def price(sigma):
        model = finance.LocalLevy(1, sigma, jl.LevyProcess(volatility=0.1), steps=1)
        return finance.price(model, finance.European(1, 1), paths=64, key=KEY).value

    hold(1.0)
    plan = estimate(rmse=0.1).plan
    found = before_and_after(lambda: estimate(plan=plan).value)
    np.testing.assert_allclose(found, [[1, 3], [2, 6]], rtol=1e-4)
    expected = [[price(1.0), price(3.0)], [price(2.0), price(6.0)]]
    np.testing.assert_allclose(before_and_after(lambda: price(held)), expected, rtol=1e-4)


class Helper(eqx.Module):
    def __call__(self, x):
        return x


@pytest.mark.parametrize(
    ("sde", "options", "message"),
    [
        (jl.SDE(lambda x: x, CLOCK), {}, r"sigma must take \(t, x\), and takes \(x\)"),
        (jl.SDE(Helper(), CLOCK), {}, r"sigma must take \(t, x\)"),
        (jl.SDE(jl.Diagonal(jnp.sin), CLOCK), {}, r"sigma must take \(t, x\)"),
        (jl.Drift(lambda t, x, y: x), {}, r"drift must take \(t, x\)"),
        (jl.SDE(lambda t, x: np.sin(x), CLOCK), {}, "sigma .* Use jax.numpy in place of numpy"),
        (jl.SDE(lambda t, x: float(x), CLOCK), {}, "sigma .* Use jax.numpy"),
        (jl.Drift(lambda t, x: 1.0 if x > 0 else 0.0), {}, "drift .*jnp.where in place of if"),
        (jl.Drift(lambda t, x: x), {"track": {"a": jl.Maximum(lambda x: x)}}, "of must take"),
    ],
)
def test_a_function_that_cannot_be_traced_gets_our_message(sde, options, message):
    with pytest.raises(TypeError, match=message):
        end(sde, **options)


def test_other_places_give_that_message_too():
    with pytest.raises(TypeError, match=r"density .* Use jax\.numpy"):
        jl.Density(lambda z: np.exp(-abs(z))).tail_mass(1.0)
    with pytest.raises(TypeError, match=r"fn .* Use jax\.numpy"):
        jl.expectation(
            lambda path: np.sin(path.final), jl.Drift(jl.Constant(1)), 0, 1, rmse=1, key=KEY
        )
    with pytest.raises(TypeError, match=r"sigma must take \(t, x\)"):
        finance.price(
            finance.LocalLevy(1, lambda x: x, BROWNIAN), finance.European(1, 1), paths=2, key=KEY
        )


def test_a_type_error_inside_the_function_is_left_as_it_is():
    with pytest.raises(TypeError, match="has no len"):
        end(jl.Drift(lambda t, x: len(1)))
