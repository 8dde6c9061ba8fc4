"""Pathwise derivatives against closed forms and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import CASES
from jax.flatten_util import ravel_pytree
from statistics_helpers import assert_mean

import jaxlevy as jl
from jaxlevy.grid import equal_spacing
from jaxlevy.noise.splitting import split

KEY = jax.random.key(4)
BATCHES = 32


def merton(rate=5.0):
    return jl.LevyProcess(jl.Merton(rate, -0.1, 0.15), drift=0.1, volatility=0.2)


def over_keys(function, *args):
    """One row of flattened results for each independent batch."""
    compiled = jax.jit(lambda key, *args: ravel_pytree(function(*args, key))[0])
    return np.array([compiled(key, *args) for key in jax.random.split(KEY, BATCHES)], float)


@pytest.mark.slow
def test_linear_equation_to_second_order(dtype):
    def second_moment(theta, key):
        s, rate, x0 = theta
        sde = jl.SDE(jl.Affine(0, s), merton(), drift=jl.Affine(0, rate))
        return jnp.mean(jl.simulate(sde, x0, 1, steps=4, paths=4000, key=key).final ** 2)

    def exact(theta):
        s, rate, x0 = theta
        return x0**2 * ((1 + (rate + 0.1 * s) / 4) ** 2 + s**2 * 0.2025 / 4) ** 4

    def derivatives(function):
        # Forward over reverse, so both modes are used.
        return lambda *args: jax.jacfwd(lambda *a: (jax.grad(function)(*a),) * 2, has_aux=True)(
            *args
        )

    theta = jnp.array([0.7, -0.2, 1.5])
    assert_mean(
        over_keys(derivatives(second_moment), theta), ravel_pytree(derivatives(exact)(theta))[0]
    )


@pytest.mark.slow
def test_neural_sigma_against_finite_differences(float64):
    weights, rest = eqx.partition(jl.Neural(4, 1, key=KEY), eqx.is_array)
    flat, unflatten = ravel_pytree(weights)

    def loss(flat):
        sde = jl.SDE(eqx.combine(unflatten(flat), rest), merton())
        track = {"mean": jl.Average(), "hit": jl.FirstPassage(0.5)}
        solution = jl.simulate(
            sde, 0.3, 1, steps=300, paths=20, key=KEY, track=track, save_at=[0.123]
        )
        return jnp.mean(jnp.sin(solution.final) + solution.tracked["mean"] + solution.xs[:, 0] ** 2)

    both = jax.jit(jax.value_and_grad(loss))
    differences = [(both(flat + h)[0] - both(flat - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(flat))]
    np.testing.assert_allclose(both(flat)[1], differences, rtol=1e-5, atol=1e-9)


def wave(z):
    return jnp.cos(2 * z) + jnp.sin(2 * z)


def exact_wave(driver, t1):
    characteristic = jnp.exp(t1 * driver.exponent(2))
    return characteristic.real + characteristic.imag


def driver_gradients(names, scheme):
    def simulated(driver, t1, key):
        sde = jl.SDE(jl.Constant(1), driver)
        return wave(
            jl.simulate(sde, 0, t1, steps=2, paths=12_500, key=key, scheme=scheme).final
        ).mean()

    gradient = jax.jit(lambda *args: ravel_pytree(jax.grad(simulated, (0, 1))(*args))[0])
    for name in names:
        driver = jl.LevyProcess(CASES[name].build(), drift=0.1, volatility=0.2)
        exact, _ = ravel_pytree(jax.grad(exact_wave, (0, 1))(driver, 1.0))
        estimates = np.array([gradient(driver, 1.0, key) for key in jax.random.split(KEY, BATCHES)])
        yield name, estimates, np.asarray(exact)


FAMILIES = [
    ("merton", "merton-narrow"),
    ("atoms",),
    ("cgmy", "cgmy-Y=0", "cgmy-Y=1", "cgmy-Y=-1.5"),
    *(
        (name,)
        for name in ("kou", "tempered", "truncated", "variance-gamma", "nig", "meixner", "sum")
    ),
]


# The precisions alternate, so that each family meets both schemes and both precisions.
@pytest.mark.parametrize(
    ("names", "scheme", "x64"),
    [
        pytest.param(
            names,
            scheme,
            (row + column) % 2 == 1,
            id=f"{names[0]}-{scheme}",
            marks=pytest.mark.optimised if row + column else (),
        )
        for row, names in enumerate(FAMILIES)
        for column, scheme in enumerate(("default", "cutoff"))
    ],
)
def test_every_driver_parameter_and_the_horizon(names, scheme, x64):
    with jax.enable_x64(x64):
        scheme = None if scheme == "default" else jl.GaussianSmallJumps(0.02, max_jumps=2000)
        for name, estimates, exact in driver_gradients(names, scheme):
            assert_mean(estimates, exact, sigmas=5)
            # The batches hold 400,000 paths in all.
            stderr = estimates.std(axis=0, ddof=1) / np.sqrt(BATCHES)
            usable = 0.1 * np.abs(exact) + 0.003
            if name == "merton-narrow":
                # In `std`, any pathwise estimate has a standard error of 2 * sqrt(rate / paths).
                usable[2] = 1.5 * 2 * np.sqrt(2 / 400_000)
            assert np.all(stderr < usable), name


@pytest.mark.optimised
def test_driver_gradient_with_a_state_dependent_sigma_under_vmap():
    def second_moment(driver, key):
        sde = jl.SDE(lambda t, x: x, driver)
        run = jax.vmap(lambda key: jl.simulate(sde, 1, 1, steps=3, key=key).final)
        return jnp.mean(run(jax.random.split(key, 10_000)) ** 2)

    def exact(driver):
        jumps = driver.measure
        variance = driver.volatility**2 + jumps.rate * (jumps.mean**2 + jumps.std**2)
        return ((1 + driver.drift / 3) ** 2 + variance / 3) ** 3

    gradient = jax.jit(lambda *args: ravel_pytree(jax.grad(second_moment)(*args))[0])
    # Most slots are masked at these rates, and at a rate of 0 all are.
    for rate in (5.0, 0.0):
        estimates = [gradient(merton(rate), key) for key in jax.random.split(KEY, BATCHES)]
        assert_mean(estimates, ravel_pytree(jax.grad(exact)(merton(rate)))[0])


@pytest.mark.slow
def test_forward_mode_through_dropped_jumps_and_saved_times():
    # Without its small jumps, the variance is 2 c (1 - eps**(2 - alpha)) / (2 - alpha).
    def variance(theta, key):
        sde = jl.SDE(
            jl.Constant(1), jl.LevyProcess(jl.TruncatedStable(theta[0], theta[1], theta[1], 1))
        )
        scheme = jl.DropSmallJumps(theta[2], max_jumps=100)
        solution = jl.simulate(
            sde, 0, 1, steps=2, paths=20_000, key=key, scheme=scheme, save_at=[0.7]
        )
        return jnp.mean(solution.xs**2)

    def exact(theta):
        return 0.7 * 2 * theta[1] * (1 - theta[2] ** (2 - theta[0])) / (2 - theta[0])

    theta = jnp.array([1.5, 0.5, 0.3])
    assert_mean(over_keys(jax.jacfwd(variance), theta), jax.grad(exact)(theta))


@pytest.mark.slow
def test_derivatives_that_are_not_pathwise_raise():
    def run(driver, t1=1.0, **options):
        return jl.simulate(
            jl.SDE(jl.Constant(1), driver), 0, t1, steps=2, paths=50, key=KEY, **options
        )

    def passage(volatility):
        hit = run(jl.LevyProcess(None, 0, volatility), track={"hit": jl.FirstPassage(0.1)})
        return jnp.minimum(hit.tracked["hit"], 1).mean()

    with pytest.raises(NotImplementedError, match="Second derivatives"):
        jax.eval_shape(jax.hessian(lambda rate: run(merton(rate)).final.var()), 5.0)
    with pytest.raises(NotImplementedError, match=r"Second derivatives|nextafter"):
        in_a_loop = jax.hessian(
            lambda rates: jax.lax.map(lambda r: run(merton(r)).final.var(), rates).sum()
        )
        jax.eval_shape(in_a_loop, jnp.ones(2))
    with pytest.raises(NotImplementedError, match='save_at="steps"'):
        jax.grad(lambda t1: run(merton(), t1, save_at=[0.3]).xs.var())(1.0)
    with pytest.raises(NotImplementedError, match="sample_jumps"):
        jax.eval_shape(jax.grad(lambda r: jl.Kou(1, r, 2, 3).sample_jumps(KEY, 0.1)), 0.5)
    with pytest.raises(Exception, match="SmoothPassage"):
        jax.grad(passage)(1.0).block_until_ready()
    with pytest.raises(Exception, match="t0 == t1"):
        jax.grad(lambda t1: run(jl.LevyProcess(None, 0, 1), t1).final.var())(0.0)


def test_smooth_passage_has_the_derivative_of_the_passage_time():
    def times(drift, key):
        sde = jl.SDE(jl.Constant(1), jl.LevyProcess(None, drift, 0.3))
        track = {"smooth": jl.SmoothPassage(1.0, 0.02), "hit": jl.FirstPassage(1.0)}
        return jl.simulate(sde, 0, 4, steps=200, paths=500, key=key, track=track).tracked

    # By Wald's identity the mean time is (level + overshoot) / drift.
    overshoot = 0.5826 * 0.3 * np.sqrt(0.02)
    slopes = over_keys(jax.grad(lambda *args: times(*args)["smooth"].mean()), 1.0)
    assert_mean(slopes, -(1 + overshoot), slack=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"), [("merton", 2e-8), ("merton-narrow", 6e-4), ("atoms", 4e-4)]
)
def test_the_bias_of_the_ramp_by_quadrature(name, bound, float64):
    def from_the_sampler(driver):
        parts = split(driver, equal_spacing(jnp.array(1.0), 1), None)
        jumps, shares = parts.jumps, (np.arange(20_000) + 0.5) / 20_000
        # The ranks are constants, as they are in a simulation.
        start, reach = jax.lax.stop_gradient((jumps.ramp_start, jumps.reach))
        lows, lengths = jnp.stack([0 * start, start]), jnp.stack([start, reach - start])
        sizes = jumps.size(jnp.arange(2)[:, None], lows[..., None] + lengths[..., None] * shares**2)
        means = jnp.mean(2 * shares * jnp.expm1(2j * sizes), axis=-1)
        exponent = jnp.sum(lengths * means) - 2j * parts.compensator
        return jnp.exp(exponent).real + jnp.exp(exponent).imag

    driver = jl.LevyProcess(CASES[name].build())
    ramped = ravel_pytree(jax.jit(jax.grad(from_the_sampler))(driver).measure)[0]
    exact = ravel_pytree(jax.grad(exact_wave)(driver, 1.0).measure)[0]
    np.testing.assert_allclose(ramped, exact, rtol=0, atol=bound)


@pytest.mark.optimised
def test_with_ramp_a_value_and_a_jacobian_may_come_from_two_passes():
    def draw(rate):
        driver = jl.LevyProcess(jl.Atoms([0.5], rate[None]))
        scheme = jl.GaussianSmallJumps(ramp=True)
        return jl.increments(driver, 1.0, steps=1, paths=2_000_000, key=KEY, scheme=scheme)

    for rate in (jnp.float32(2), jnp.float32(0)):
        together, slopes = jax.jvp(draw, (rate,), (jnp.float32(1),))
        np.testing.assert_allclose(draw(rate), together, atol=1e-5)
        if rate:
            # The second moment is `rate / 4`. Without the ramp this is 0.227.
            samples = np.asarray(2 * draw(rate) * slopes, float)
            assert abs(samples.mean() - 0.25) < 4 * samples.std() / len(samples) ** 0.5 < 0.015
