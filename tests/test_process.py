"""Vector states and drivers, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statistics_helpers import assert_mean

import jaxlevy as jl

KEY = jax.random.key(5)


def factors(rate=3.0):
    return jl.Independent(
        jl.LevyProcess(jl.Atoms([0.2], jnp.array([rate]))),
        jl.LevyProcess(volatility=0.3),
        jl.LevyProcess(jl.Atoms([-0.5], [1.0]), volatility=0.1),
    )


def variances(rate=3.0):
    return jnp.array([0.04 * rate, 0.09, 0.26])


SIGMA = np.array([[1.0, 0.5, 0.0], [-0.7, 1.0, 0.8]])
PULL = np.array([[-1.0, 0.5], [0.0, -0.3]])


def products(xs):
    xs = np.asarray(xs, float)
    return xs[:, :, None] * xs[:, None, :]


def euler_covariance(rate, steps):
    step, covariance = np.eye(2) + PULL / steps, jnp.zeros((2, 2))
    for _ in range(steps):
        covariance = step @ covariance @ step.T + SIGMA * variances(rate) @ SIGMA.T / steps
    return covariance


def linear(rate):
    return jl.SDE(jl.Constant(SIGMA), factors(rate), drift=lambda t, x: PULL @ x)


@pytest.mark.slow
def test_cross_covariances_of_a_linear_equation(dtype):
    options = dict(save_at=[0.05, 1], track={"high": jl.Maximum()})
    solution = jl.simulate(linear(3.0), [0, 0], 1, steps=8, paths=100_000, key=KEY, **options)
    assert solution.xs.shape == (100_000, 2, 2) and solution.final.dtype == dtype
    assert (solution.tracked["high"] >= solution.final).all()
    assert_mean(products(solution.final), euler_covariance(3.0, 8))
    assert_mean(products(solution.xs[:, 0]), 0.05 * SIGMA * variances() @ SIGMA.T)


@pytest.mark.slow
def test_gradient_of_a_cross_covariance_in_a_rate():
    def covariance(rate, key):
        return (
            jl.simulate(linear(rate), [0, 0], 1, steps=8, paths=5000, key=key).final.prod(1).mean()
        )

    gradient = jax.jit(jax.grad(covariance))
    exact = jax.grad(lambda rate: euler_covariance(rate, 8)[0, 1])(3.0)
    assert_mean([gradient(3.0, key) for key in jax.random.split(KEY, 40)], exact)


def test_common_factors():
    driver = jl.CommonFactors(SIGMA, factors())
    steps = jl.increments(driver, 2, steps=2, paths=50_000, key=KEY)
    assert steps.shape == (50_000, 2, 2)
    u = np.array([[1.0, 2.0], [3.0, -1.0]])
    assert_mean(np.exp(1j * np.asarray(steps).reshape(-1, 2) @ u.T), np.exp(driver.exponent(u)))
    assert_mean(products(steps[:, 0]), SIGMA * variances() @ SIGMA.T)
    brownian = driver.brownian_approximation().factors.drivers
    np.testing.assert_allclose([d.volatility**2 for d in brownian], variances(), rtol=1e-5)


def test_a_scalar_driver_on_a_vector_state():
    sde = jl.SDE(lambda t, x: jnp.array([1.0, -2.0]), jl.LevyProcess(volatility=1))
    final = jl.simulate(sde, [0, 1], 1, steps=5, paths=100, key=KEY).final
    assert final[:, 0].std() > 0.5
    np.testing.assert_allclose(final[:, 1], 1 - 2 * final[:, 0], atol=1e-5)


def test_many_drivers_of_one_family_compile_once():
    def loops(count):
        driver = jl.Independent(*(jl.LevyProcess(jl.Kou(i, 0.5, 3, 3)) for i in range(count)))
        with jl.backend("xla"):
            draw = jax.jit(lambda d: jl.increments(d, 1, steps=4, paths=8, key=KEY))
            program = draw.lower(driver)
        return program.as_text().count("stablehlo.while")

    assert loops(20) == loops(2) > 0
