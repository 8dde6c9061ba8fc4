"""A user's program, written for 0.1.0. It must go on running as it stands.

It asserts laws and closed forms only, since the numbers that a key gives may change.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxlevy as jl

RATE, MEAN, STD, DRIFT, VOLATILITY = 3.0, -0.1, 0.2, 0.4, 0.3
VARIANCE = VOLATILITY**2 + RATE * (MEAN**2 + STD**2)
SIGMA, X0, STEPS, PATHS = 0.5, 1.0, 4, 8192
# Given its number of jumps, a Merton increment is Gaussian.
JUMPS = np.arange(40)[:, None]


class QuadraticVariation(jl.AbstractTracker):
    def init(self, t, x):
        return x, jnp.zeros_like(x)

    def update(self, state, t, x):
        before, total = state
        return x, total + (x - before) ** 2

    def result(self, state):
        return state[1]


def make_sde():
    driver = jl.LevyProcess(jl.Merton(rate=RATE, mean=MEAN, std=STD), DRIFT, VOLATILITY)
    return jl.SDE(jl.Constant(SIGMA), driver)


def assert_mean(samples, expected):
    samples = np.asarray(samples, np.float64)
    assert abs(samples.mean() - expected) < 5 * stats.sem(samples), (samples.mean(), expected)


def increment_law(t):
    """The weights and the Gaussian components of the law of `Z_t`."""
    means = (DRIFT - RATE * MEAN) * t + JUMPS * MEAN
    deviations = np.sqrt(VOLATILITY**2 * t + JUMPS * STD**2)
    return stats.poisson.pmf(JUMPS, RATE * t), stats.norm(means, deviations)


def simulate_and_track():
    solution = jl.simulate(
        make_sde(),
        x0=X0,
        t1=1.0,
        steps=STEPS,
        paths=PATHS,
        key=jax.random.key(0),
        scheme=jl.GaussianSmallJumps(cutoff=0.01),
        save_at=[0.5, 1.0],
        track={"high": jl.Maximum(), "variation": QuadraticVariation()},
    )
    xs = np.asarray(solution.xs)
    assert xs.shape == (PATHS, 2) and np.all(solution.ok)
    np.testing.assert_allclose(solution.ts, [0.5, 1.0])
    np.testing.assert_allclose(solution.final, xs[:, 1], atol=1e-5)
    for t, x in zip([0.5, 1.0], xs.T, strict=True):
        assert_mean(x, X0 + SIGMA * DRIFT * t)
        assert_mean((x - X0 - SIGMA * DRIFT * t) ** 2, SIGMA**2 * VARIANCE * t)
    assert np.all(np.asarray(solution.tracked["high"]) >= np.maximum(X0, xs.max(axis=1)) - 1e-5)
    assert_mean(solution.tracked["variation"], SIGMA**2 * (VARIANCE + DRIFT**2 / STEPS))


def step_through_increments():
    driver = make_sde().driver
    noise = jl.increments(driver, 1.0, steps=STEPS, paths=PATHS, key=jax.random.key(1))
    assert noise.shape == (PATHS, STEPS)
    noise, (weights, gaussians) = np.asarray(noise), increment_law(1 / STEPS)
    for z in (-0.3, 0.0, 0.3):
        assert_mean(noise.ravel() <= z, np.sum(weights * gaussians.cdf(z)))
    geometric = jl.SDE(lambda t, x: SIGMA * x, driver)
    path = jl.euler(geometric, X0, np.linspace(0, 1, STEPS + 1), noise[0])
    np.testing.assert_allclose(path, np.cumprod([X0, *(1 + SIGMA * noise[0])]), rtol=1e-5)


def differentiate():
    def second_moment(sde, key):
        return jnp.mean(jl.simulate(sde, 0.0, 1.0, steps=STEPS, paths=1024, key=key).final ** 2)

    gradient, sde = eqx.filter_jit(eqx.filter_grad(second_moment)), make_sde()
    # Independent batches give the gradient a standard error.
    batches = [gradient(sde, key) for key in jax.random.split(jax.random.key(2), 32)]
    assert_mean([g.sigma.value for g in batches], 2 * SIGMA * (VARIANCE + DRIFT**2))
    assert_mean([g.driver.measure.rate for g in batches], SIGMA**2 * (MEAN**2 + STD**2))


def estimate_to_an_accuracy():
    rmse = 0.01
    estimate = jl.expectation(
        lambda path: path.final**2, make_sde(), X0, 1.0, rmse=rmse, key=jax.random.key(3)
    )
    assert 0 < estimate.stderr <= rmse
    assert abs(estimate.value - (X0 + SIGMA * DRIFT) ** 2 - SIGMA**2 * VARIANCE) < 5 * rmse


def evaluate_a_likelihood():
    xs = np.array([1.0, 1.1, 0.9, 0.95, 1.2])
    weights, gaussians = increment_law(0.25)
    densities = np.sum(weights * gaussians.pdf(np.diff(xs) / SIGMA), axis=0) / SIGMA
    value = jl.log_likelihood(make_sde(), np.linspace(0, 1, 5), xs)
    np.testing.assert_allclose(value, np.log(densities).sum(), atol=0.01)


def fit_a_volatility():
    def loss(driver, key):
        samples = jl.increments(driver, 1.0, steps=1, paths=4096, key=key)
        return (samples.std() - 0.3) ** 2

    fit = jl.calibrate(
        loss,
        jl.LevyProcess(drift=DRIFT, volatility=0.5),
        key=jax.random.key(4),
        steps=40,
        trainable=lambda driver: driver.volatility,
        progress=False,
    )
    assert fit.stopped is None and fit.losses.shape == (40,)
    assert abs(fit.model.volatility - 0.3) < 0.05
    assert fit.model.drift == np.float32(DRIFT)


def price_a_call():
    spot, strike, rate = 100.0, 105.0, 0.03
    model = jl.finance.LocalLevy(spot, 1.0, make_sde().driver, rates=rate)
    option = jl.finance.European(strike, 1.0)
    price = jl.finance.price(model, option, paths=PATHS, key=jax.random.key(5))
    # Merton's series of Black–Scholes prices.
    growth = MEAN + STD**2 / 2
    forwards = spot * np.exp(rate - RATE * np.expm1(growth) + JUMPS * growth)
    spreads = np.sqrt(VOLATILITY**2 + JUMPS * STD**2)
    d = np.log(forwards / strike) / spreads + spreads / 2
    calls = forwards * stats.norm.cdf(d) - strike * stats.norm.cdf(d - spreads)
    expected = np.exp(-rate) * np.sum(stats.poisson.pmf(JUMPS, RATE) * calls)
    assert 0 < price.stderr < 0.5
    assert abs(price.value - expected) < 5 * price.stderr


PARTS = [
    simulate_and_track,
    step_through_increments,
    differentiate,
    estimate_to_an_accuracy,
    evaluate_a_likelihood,
    fit_a_volatility,
    price_a_call,
]
