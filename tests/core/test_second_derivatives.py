"""Every derivative rule, in each of JAX's loops and branches: right to second order, or refused.

A mixed derivative is the hard case, since the first pass goes by a rule that only the second needs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.stats import norm

import jaxlevy as jl
from jaxlevy import finance
from jaxlevy._core.derivatives import add_derivative, first_order, is_differentiated
from jaxlevy._core.special import fast_log
from jaxlevy.finance.pricing import smoothing

KEY, BROWNIAN, ONES = jax.random.key(0), jl.LevyProcess(volatility=1.0), np.ones(2, np.float32)


def in_while_loop(function):
    def step(state):
        return state[0] + 1, function(jnp.asarray(ONES)[state[0]])

    return lax.while_loop(lambda state: state[0] < 2, step, (0, jnp.float32(0)))[1]


# Each calls a function of the number 1, which it hides from JAX.
CONTEXTS = {
    "map": lambda f: lax.map(f, ONES).mean(),
    "scan": lambda f: lax.scan(lambda c, one: (c / 2 + f(one) / 1.5, None), 0.0, ONES)[0],
    "cond": lambda f: lax.map(lambda one: lax.cond(one > 0, f, lambda one: one, one), ONES).mean(),
    "while_loop": in_while_loop,
    "checkpoint": lambda f: lax.map(jax.checkpoint(f), ONES).mean(),
    "vmap": lambda f: jax.vmap(f)(ONES).mean(),
}


def second(context, function, first, then, at=(0.7, 1.3), outer=jax.jacfwd):
    def inside(a, b):
        return CONTEXTS[context](lambda one: function(a * one, b * one))

    inner = jax.jacfwd if context == "while_loop" else jax.grad
    return jax.jit(outer(inner(inside, first), then))(*at)


def kernel(x):
    return (3 - x * x) * norm.pdf(x) / 2


def black_vol(price):
    return 2 * norm.ppf((1 + price) / 2)


def differences(function, x, step=1e-4):
    low, middle, high = function(x + step * np.array([-1, 0, 1]))
    return (high - low) / (2 * step), (high - 2 * middle + low) / step**2


# A function of `b`, with its first and second derivative at 1.3.
RULES = {
    "fast_log": (fast_log, 1 / 1.3, -1 / 1.3**2),
    "step": (lambda b: smoothing.step(b, jnp.float32(1)), kernel(1.3), differences(kernel, 1.3)[0]),
    "hinge": (lambda b: smoothing.hinge(b, b, jnp.float32(1)), 1, kernel(1.3)),
    "add_derivative": (lambda b: add_derivative(b * b, b**3, 2.0), 2.6 + 6 * 1.69, 2 + 12 * 1.3),
    "is_differentiated": (lambda b: jnp.where(is_differentiated(b), b * b, 0), 2.6, 2),
    "implied_vol": (
        lambda b: finance.implied_vol(b / 2, 1, 1, 1, throw=False),
        *differences(lambda b: black_vol(b / 2), 1.3),
    ),
}


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.slow
def test_rules(context):
    for name, (rule, slope, curvature) in RULES.items():
        if name == "implied_vol" and context not in ("map", "vmap"):
            continue
        function = lambda a, b, rule=rule: a * rule(b)  # noqa: E731
        found = [second(context, function, first, 1) for first in (0, 1)]
        np.testing.assert_allclose(found, [slope, 0.7 * curvature], rtol=1e-3, err_msg=name)


@pytest.mark.parametrize("context", CONTEXTS)
def test_refusals(context):
    def once(a, b):
        return a * first_order(b, "only once") ** 2

    np.testing.assert_allclose(second(context, once, 0, 1), 2.6, rtol=1e-5)
    with pytest.raises(NotImplementedError, match="only once"):
        second(context, once, 1, 1)

    def draws(a, b):
        return a * jl.Atoms(b[None], [1.0]).sample_jumps(KEY, 0.0)

    with pytest.raises(NotImplementedError, match="sample_jumps has no derivative"):
        second(context, draws, 0, 1)


def second_moment(sigma, rate):
    sde = jl.SDE(jl.Constant(sigma), jl.LevyProcess(jl.Atoms([0.5], rate[None])))
    return (jl.simulate(sde, 0, 1, steps=1, paths=200_000, key=KEY).final ** 2).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("context", "first", "outer"),
    [
        ("map", 0, jax.jacfwd),
        ("checkpoint", 0, jax.grad),
        ("cond", 1, jax.grad),
        ("while_loop", 0, jax.jacfwd),
    ],
)
def test_a_mixed_derivative_in_sigma_and_a_rate(context, first, outer):
    # The second moment is `sigma**2 rate / 4`. The estimate's standard error is 1.5%.
    found = second(context, second_moment, first, 1 - first, (1.0, 2.0), outer)
    np.testing.assert_allclose(found, 0.5, rtol=0.06)
    with pytest.raises(NotImplementedError, match="Second derivatives in a measure"):
        second(context, second_moment, 1, 1, (1.0, 2.0), outer)


@pytest.mark.slow
def test_gamma_under_map():
    def call(_, spot):
        model = finance.LocalLevy(spot, 0.2, BROWNIAN)
        return finance.price(model, finance.European(100.0, 1.0), paths=100_000, key=KEY).value

    found = second("map", call, 1, 1, (1.0, 100.0), jax.grad)
    np.testing.assert_allclose(found, norm.pdf(0.1) / 20, rtol=0.03)


def test_a_passage_time_is_refused_in_a_second_pass():
    def weighted_time(weight, sigma):
        track = {"time": jl.FirstPassage(0.1)}
        paths = jl.simulate(
            jl.SDE(jl.Constant(sigma), BROWNIAN), 0, 1, steps=4, key=KEY, track=track
        )
        return weight * jnp.minimum(paths.tracked["time"], 1)

    with pytest.raises(Exception, match="FirstPassage has no pathwise derivative"):
        second("map", weighted_time, 0, 1).block_until_ready()
