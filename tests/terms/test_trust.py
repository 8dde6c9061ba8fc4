"""The default gradient ramps only what it must, and raises where it would be wrong."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_helpers import assert_mean

import jaxlevy as jl

pytestmark = pytest.mark.optimised

KEY = jax.random.key(11)
UNIT = jl.Atoms([1.0], [1.0])
NOISE = jl.SDE(jl.Constant(1.0), jl.LevyProcess(volatility=1.0))


def final(sde, x0=0.0, t1=1.0, steps=8, paths=2**12, **options):
    return jl.simulate(sde, x0, t1, steps=steps, paths=paths, key=KEY, **options).final


def switches(rate):
    """The state is a position and a flag."""
    return jl.Jumps(UNIT, lambda t, x, z: jnp.array([0.0, 1 - 2 * x[1]]), rate)


def by_flag(t, x):
    return 1 + x[1]


def regimes(volatility):
    noise = jl.SDE(lambda t, x: jnp.array([volatility * x[1], 0.0]), jl.LevyProcess(volatility=1.0))
    return noise + switches(by_flag), [0.0, 0.0]


FLAG = np.array([0.0, 1.0], np.float32)
STILL_RATES = {
    "a regime's volatility": regimes,
    "a speed": lambda p: (jl.Drift(lambda t, x: p * x[1] * (1 - FLAG)) + switches(by_flag), FLAG),
    "a start beside a flag": lambda p: (switches(lambda t, x: 1.0 + (x[1] > 0)), jnp.array([p, 0])),
    "one leaf of a state": lambda p: (
        jl.Jumps(UNIT, lambda t, x, z: {"n": z, "y": p * x["y"]}, lambda t, x: 1 + x["n"]),
        {"n": 0.0, "y": p},
    ),
    "one of two drivers": lambda p: (
        jl.SDE(
            jl.Diagonal(lambda t, x: jnp.ones(2)),
            jl.Independent(jl.LevyProcess(volatility=p), jl.LevyProcess(volatility=0.5)),
        )
        + jl.Jumps(UNIT, lambda t, x, z: z * FLAG, lambda t, x: jnp.exp(-x[1])),
        FLAG,
    ),
    "Merton's sizes": lambda p: (jl.Jumps(jl.Merton(2.0, p - 0.6, p), rate=lambda t, x: 1 + t), 0),
    "Kou's sizes": lambda p: (jl.Jumps(jl.Kou(2.0, 1.0, p, 1.0)), 0.0),
    "a driver's sizes": lambda p: (jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.Merton(2, 0, p))), 0),
}


@pytest.mark.parametrize("name", STILL_RATES)
def test_a_derivative_that_moves_no_rate_follows_the_plain_paths(name):
    def paths(p):
        return jax.flatten_util.ravel_pytree(final(*STILL_RATES[name](p)))[0]

    value, slope = jax.jvp(paths, (jnp.float32(0.7),), (jnp.float32(1),))
    np.testing.assert_allclose(value, paths(jnp.float32(0.7)), rtol=1e-5, atol=1e-5)
    assert np.any(slope)


def test_only_the_term_whose_rate_moves_is_ramped():
    def paths(rate):
        gains = jl.Jumps(jl.Atoms([1.0], rate[None]), lambda t, x, z: jnp.array([z * x[1], 0.0]))
        return final(gains + switches(by_flag), [0.0, 1.0], paths=2**17)

    value, slope = jax.jvp(paths, (jnp.float32(2),), (jnp.float32(1),))
    assert set(np.unique(value[:, 1])) == {0, 1}
    assert_mean(slope[:, 0], 1 / 3 + 2 / 9 * (1 - np.exp(-3)))


@pytest.mark.parametrize("as_term", [True, False], ids=["Jumps", "summed"])
def test_sizes_that_change_their_side_keep_their_derivative(as_term, dtype):
    def truth(mean, std):
        return np.exp(1.5 * (np.exp(2j * mean - 2 * std**2) - 1) + 1j).real

    def wave(p):
        measure = jl.Merton(1.5, *p)
        driver = jl.LevyProcess(measure, drift=1.5 * p[0])
        sde = jl.Jumps(measure) if as_term else jl.SDE(jl.Constant(1.0), driver)
        return jnp.cos(2 * final(sde, paths=2**18) + 1)

    h = 1e-5
    expected = truth(0.1 + h, 0.3) - truth(0.1 - h, 0.3), truth(0.1, 0.3 + h) - truth(0.1, 0.3 - h)
    assert_mean(jax.jacfwd(wave)(jnp.array([0.1, 0.3], dtype)), np.array(expected) / (2 * h))


def test_a_size_with_a_step_at_zero_sees_the_sides_trade_jumps():
    def signs(mean):
        return final(jl.Jumps(jl.Merton(2.0, mean, 0.5), lambda t, x, z: jnp.sign(z)), paths=2**17)

    assert_mean(jax.jacfwd(signs)(0.1), 4 * stats.norm.pdf(0.1, scale=0.5))


def neuron(current, kept=0.0):
    spikes = jl.Jumps(UNIT, lambda t, x, z: (kept - 1) * x, lambda t, x: jnp.exp(4 * x - 2))
    return jl.Drift(lambda t, x: current - x) + spikes


REFUSED = {
    "a rate with a step": (
        lambda p: jl.Jumps(UNIT, rate=lambda t, x: jnp.where(x < 1.5, p, 3.0)),
        "a step within a jump",
    ),
    "a drift with a step": (
        lambda p: jl.Jumps(jl.Atoms([1.0], p[None])) + jl.Drift(lambda t, x: 1.0 * (x > 1.5)),
        "a step within a jump",
    ),
    "a size with steps": (
        lambda p: jl.Jumps(jl.Kou(2.0, 1.0, p, 1.0), lambda t, x, z: jnp.floor(z)),
        "across a step",
    ),
    "a reset": (neuron, "reset or flip"),
    "a flip": (
        lambda p: jl.Jumps(UNIT, lambda t, x, z: 1 - 2 * x, jl.Constant(p)),
        "reset or flip",
    ),
    "heavy tails": (lambda p: neuron(p, kept=0.5), "A few paths would carry"),
    "a rate at 0": (lambda p: jl.Jumps(UNIT, rate=lambda t, x: p - 2), r"rate\(t, x\) is 0"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_ramp_that_cannot_be_trusted_raises(name):
    model, message = REFUSED[name]

    def mean(p):
        return final(model(p), t1=3.0, steps=64).mean()

    assert np.isfinite(mean(jnp.float32(2)))
    with pytest.raises(ValueError, match=message + '.*gradient="score"'):
        jax.grad(mean)(jnp.float32(2))


@pytest.mark.parametrize("gradient", ["pathwise", "score"])
@pytest.mark.parametrize(
    "model",
    [
        lambda p: NOISE + jl.Jumps(UNIT, rate=lambda t, x: 1.0 * (x > p)),
        lambda p: jl.Drift(lambda t, x: 3 * p) + jl.Jumps(UNIT, rate=lambda t, x: 1.0 * (x > 1)),
        lambda p: jl.Jumps(UNIT, lambda t, x, z, marks: 1.0 * (marks[0] < p), marks=1),
    ],
    ids=["a threshold", "a drift past one", "a chance"],
)
def test_a_step_that_moves_raises_under_either_estimator(model, gradient):
    def mean(p):
        paths = jl.simulate(model(p), 0.0, 1.0, steps=32, paths=4096, key=KEY, gradient=gradient)
        return jnp.mean(paths.weights * paths.final)

    with pytest.raises(Exception, match=r"across a step.*smooth it"):
        jax.jit(jax.grad(mean))(jnp.float32(0.7)).block_until_ready()


def test_steps_are_found_between_the_times_of_the_grid():
    def passed(p):
        jumps = jl.Jumps(UNIT, rate=lambda t, x: p * jnp.where(x < 100, 1.0, 3.0))
        return final(jumps, t1=140.0, steps=1, paths=2**15).mean()

    def early(p):
        jumps = jl.Jumps(UNIT, rate=lambda t, x: jnp.where(t < p, 2.0, 1.0))
        return final(jumps, t1=100.0, steps=400).mean()

    with pytest.raises(ValueError, match="a step within a jump"):
        jax.grad(passed)(1.0)
    with pytest.raises(ValueError, match="across a step"):
        jax.grad(early)(10.0)


def test_a_rate_may_start_on_its_kink():
    def counts(level):
        jumps = jl.Jumps(UNIT, lambda t, x, z: z * FLAG, lambda t, x: jnp.maximum(x[0] - level, 0))
        return final(jl.Drift(lambda t, x: 1 - FLAG) + jumps, 1 - FLAG, 3.0, 100, 2**16)[:, 1]

    assert_mean(jax.jacfwd(counts)(1.0), -3, slack=0.03)


def test_a_rate_with_a_rule_for_reverse_mode_alone():
    link = jax.custom_vjp(jnp.exp)
    link.defvjp(lambda u: (jnp.exp(u), jnp.exp(u)), lambda slope, cotangent: (slope * cotangent,))

    def mean(p):
        return final(jl.Jumps(UNIT, rate=lambda t, x: link(p)), t1=5.0, paths=2**16).mean()

    # One path's derivative has a deviation of 5.2.
    assert jax.grad(mean)(0.0) == pytest.approx(5, abs=4.5 * 5.2 / 2**8)


def test_a_weight_of_zero_has_no_derivative():
    with pytest.raises(ValueError, match=r"Kou.p_up is 1, at the end of its domain.*hold it fixed"):
        jax.grad(lambda p: final(jl.Jumps(jl.Kou(1.0, p, 1.0, 1.0))).mean())(1.0)


def test_a_kink_is_no_step():
    def counts(p):
        def rate(t, x):
            return p * jnp.where(x[0] > 0, x[0], 0) + jnp.interp(x[0], FLAG, FLAG + 1)

        noise = jl.SDE(lambda t, x: p * (1 - FLAG), jl.LevyProcess(volatility=1.0))
        return final(noise + jl.Jumps(UNIT, lambda t, x, z: z * FLAG, rate), 0 * FLAG, paths=2**17)

    def truth(p):
        spread = p * np.sqrt(np.arange(1, 8) / 8)
        beyond = spread * stats.norm.pdf(1 / spread) - stats.norm.sf(1 / spread)
        return np.sum((p + 1) * spread * stats.norm.pdf(0) - beyond) / 8

    slopes = jax.jacfwd(counts)(jnp.float32(1.5))[:, 1]
    assert_mean(slopes, (truth(1.501) - truth(1.499)) / 0.002)


def test_a_whole_model_of_counts_has_a_score():
    """Its sizes move too, but no count is near enough to a step to cross it."""
    queue = jl.Jumps(UNIT) + jl.Jumps(jl.Atoms([-1.0], [2.0]), rate=lambda t, x: 1.0 * (x > 0.5))

    def empty(sde):
        options = {"steps": 1, "paths": 2**16, "key": KEY, "gradient": "score"}
        return jl.estimate(
            lambda path: path.final < 0.5, jl.simulate(sde, 0.0, 20.0, **options)
        ).value

    # In the long run, the queue is empty for the share 1 - arrival / service of the time.
    arrivals, services = eqx.filter_grad(empty)(queue).parts
    assert arrivals.measure.rates[0] == pytest.approx(-1 / 2, abs=0.05)
    assert services.measure.rates[0] == pytest.approx(1 / 4, abs=0.03)


def test_an_expectation_is_tried_too():
    def value(p, **options):
        return jl.expectation(lambda path: path.final, neuron(p), 0.0, 1.0, key=KEY, **options)

    plan = value(2.0, rmse=0.02).plan
    with pytest.raises(ValueError, match="reset or flip"):
        jax.grad(lambda p: value(p, plan=plan).value)(2.0)
