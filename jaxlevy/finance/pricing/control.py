"""Means of payoffs, with the price's own martingale as a control variate."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def misses_mean(control: Float[Array, " paths"]) -> Bool[Array, ""]:
    """Whether samples of a martingale's gain are far from 0: its mean lies in paths not drawn."""
    rounding = 100 * jnp.finfo(control.dtype).eps
    return ~(jnp.abs(control.mean()) <= 6 * control.std() / len(control) ** 0.5 + rounding)


def _slope(values: Float[Array, "... paths"], control: Float[Array, " paths"]) -> Array:
    """That of the regression on `control`, or 0 if `control` varies by no more than rounding."""
    values, control = lax.stop_gradient((values, control))
    centred = control - control.mean()
    variance = jnp.mean(centred**2)
    covariance = jnp.mean((values - values.mean(-1, keepdims=True)) * centred, axis=-1)
    varies = variance > (100 * jnp.finfo(control.dtype).eps * control.mean()) ** 2
    return jnp.where(varies, covariance / variance, 0)


def controlled(samples: Float[Array, "... paths"], control: Float[Array, " paths"]) -> Array:
    """`samples` less their regression on `control`, whose mean is 0, if the sample shows that."""
    slope = jnp.where(misses_mean(control), 0, _slope(samples, control))
    return samples - slope[..., None] * control


def time_values(
    xs: Float[Array, "dates paths"], date: Array, log_strikes: Float[Array, " quotes"]
) -> tuple[Float[Array, " quotes"], Float[Array, " quotes"]]:
    """Out-of-the-money prices over `min(forward, strike)`, and how many paths pay."""
    gains = jnp.expm1(xs)
    control = lax.stop_gradient(gains)
    centred = control - control.mean(axis=1, keepdims=True)
    variance, missed = jnp.mean(centred**2, axis=1), jax.vmap(misses_mean)(control)
    mean_gain = gains.mean(axis=1)

    def value(quote: tuple[Array, Array]) -> tuple[Array, Array]:
        date, log_strike = quote
        call = log_strike >= 0
        gap = jnp.where(call, 1, -1) * (gains[date] - jnp.expm1(log_strike))
        payoff = jnp.where(gap > 0, gap, 0)
        slope = lax.stop_gradient(
            jnp.mean((payoff - payoff.mean()) * centred[date]) / variance[date]
        )
        # A slope of 1 prices a call by parity from the put, which is bounded.
        slope = jnp.where(missed[date], call, slope)
        price = payoff.mean() - slope * mean_gain[date]
        paying = jnp.sum(gap > 0, dtype=gap.dtype) + missed[date]
        return price * jnp.exp(-jnp.where(call, 0, log_strike)), paying

    return lax.map(jax.checkpoint(value, prevent_cse=False), (date, log_strikes))
