"""Square-root diffusions, by the quadratic-exponential step of Andersen (2008).

Over a step, the new value has a known mean `m` and variance `s²`. The step draws it from a law on
`[0, inf)` with those two moments: a squared normal where `ψ = s² / m²` is small, and otherwise an
exponential with an atom at 0. The formulas are arranged to hold at a volatility or a step of 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import Real
from .._core.parameters import NONNEGATIVE, Domain, parameter
from .._core.paths import any_path
from .._core.special import exprel, fast_log, normal_tail, safe_sqrt
from ..process import AbstractDriver, standard_brownian
from .equation import AbstractEquation
from .state import State

_CORRELATION = Domain("between -1 and 1", -1.0, 1.0, includes_low=True, includes_high=True)
# The ψ above which the exponential is used. Both laws exist between 1 and 2.
_SWITCH = 1.5


class _Step(NamedTuple):
    """The law of the new value `V`, in terms of its surprise `(V - mean) / volatility`."""

    mean: Array
    volatility: Array
    dt: Array
    exponential: Bool[Array, "..."]
    # The squared normal: the surprise is `linear * dW + square * (dW² - dt)`.
    linear: Array
    square: Array
    # The exponential: the chance that `V` is not 0.
    positive: Array

    def surprise(self, dw: Array) -> Array:
        squared_normal = self.linear * dw + self.square * (dw * dw - self.dt)

        def either() -> Array:
            tail = normal_tail(dw * lax.rsqrt(jnp.where(self.dt > 0, self.dt, 1)))
            over_mean = jnp.maximum(fast_log(self.positive / tail), 0) / self.positive
            return jnp.where(self.exponential, self._unit * (over_mean - 1), squared_normal)

        return lax.cond(any_path(self.exponential), either, lambda: squared_normal)

    def value(self, surprise: Array) -> Array:
        value = self.mean + self.volatility * surprise
        # Rounding must leave the atom at 0, and nothing below it.
        at_zero = self.exponential & (surprise <= -self._unit)
        return jnp.where(at_zero | ((value < 0) & (self.linear > 0)), 0, value)

    def cumulant(self, s: Array) -> Array:
        """`log E exp(s * surprise)`, or NaN if that is infinite."""
        bend, tilt = s * self.square * self.dt, s * self._unit
        room = jnp.where(self.exponential, 1 - tilt / self.positive, 1 - 2 * bend)
        inverse = 1 / room
        log = fast_log(jnp.where(self.exponential, 1 + tilt * inverse, room))
        squared_normal = (s * self.linear) ** 2 * self.dt * inverse / 2 - log / 2 - bend
        return jnp.where(room > 0, jnp.where(self.exponential, log - tilt, squared_normal), jnp.nan)

    @property
    def _unit(self) -> Array:
        return self.mean / jnp.where(self.exponential, self.volatility, 1)


def _step(speed: Array, level: Array, volatility: Array, x: Array, dt: Array) -> _Step:
    damping = exprel(-speed * dt)
    pull = speed * dt * damping  # 1 - exp(-speed dt)
    mean = x + (level - x) * pull
    # s² / (volatility² dt). Where another term has pushed `x` below 0, only the pull acts.
    spread = damping * (x * (1 - pull) + level * pull / 2)
    noisy = (x >= 0) & (mean > 1e-15)
    spread, inverse_mean = jnp.where(noisy, spread, 0), 1 / jnp.where(noisy, mean, 1)
    relative = volatility * spread * inverse_mean
    psi = relative * (volatility * dt * inverse_mean)
    exponential = psi > _SWITCH
    # The share of the mean that the squared normal has at its centre.
    centre = jnp.sqrt(1 - jnp.where(exponential, 0, psi) / 2)
    linear, square = safe_sqrt(2 * spread * centre / (1 + centre)), relative / (2 + 2 * centre)
    return _Step(mean, volatility, dt, exponential, linear, square, 2 / (1 + psi))


class CIR(AbstractEquation):
    r"""The square-root diffusion of Cox, Ingersoll and Ross, which is never negative.

    $$dX_t = \kappa (\theta - X_t) dt + \xi \sqrt{X_t} dW_t$$

    Each step has the exact mean and variance, and a usable derivative where paths reach 0.

    The parameters are scalars for a scalar state. For a vector, give them an entry for each of
    its entries, which then have independent noise. An entry whose `speed` and `volatility` are 0
    is left to the other terms, and may be negative.

    Args:
        speed: $\kappa \ge 0$, the rate at which the state returns to its mean.
        mean: $\theta \ge 0$, the long-run mean.
        volatility: $\xi \ge 0$.
    """

    speed: Real = parameter(NONNEGATIVE, ndim=None)
    mean: Real = parameter(NONNEGATIVE, ndim=None)
    volatility: Real = parameter(NONNEGATIVE, ndim=None)

    @property
    def _shape(self) -> tuple[int, ...]:
        shapes = [np.shape(value) for value in (self.speed, self.mean, self.volatility)]
        if len(set(shapes) - {()}) > 1 or max(map(len, shapes)) > 1:
            raise ValueError(
                "CIR's speed, mean and volatility must be scalars, or vectors of one length, got "
                f"shapes {shapes}. Use jax.vmap over a batch of models."
            )
        return max(shapes)

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        return (standard_brownian(self._shape, self.speed.dtype),)

    @property
    def is_linear_in_noise(self) -> bool:
        return False

    def lowest(self, x: State) -> State:
        self._check(x)
        return jnp.broadcast_to(jnp.where(self.volatility > 0, 0, -jnp.inf), x.shape).astype(
            x.dtype
        )

    def _check(self, x: State) -> None:
        if not hasattr(x, "shape") or (x.shape != self._shape and (x.size, self._shape) != (1, ())):
            raise ValueError(
                f"CIR's parameters have shape {self._shape}, so the state must be one array of "
                f"that shape, got {jax.tree.map(np.shape, x)}. Give the parameters an entry for "
                "each of the state's, with speed and volatility 0 for those to leave alone."
            )

    def change(
        self, t: Float[Array, ""], x: State, dt: Float[Array, ""], noise: Sequence[Array]
    ) -> State:
        self._check(x)
        speed, mean, volatility, dw, x = jnp.broadcast_arrays(
            self.speed, self.mean, self.volatility, noise[0], x
        )
        step = _step(speed, mean, volatility, x, dt)
        return step.value(step.surprise(dw)) - x


class Heston(AbstractEquation):
    r"""Heston's model, on the array `(log price, variance)`. Any further entries are left alone.

    $$dX_t = -\frac{V_t}{2} dt + \sqrt{V_t} dB_t, \qquad
    dV_t = \kappa (\theta - V_t) dt + \xi \sqrt{V_t} dW_t$$

    At any step size, `exp(log price)` is a martingale: add a `Drift` for interest. Only a very long
    step with a high positive correlation has no mean price, and that raises.

    Args:
        speed: $\kappa \ge 0$, the rate at which the variance returns to its mean.
        mean: $\theta \ge 0$, the long-run variance.
        volatility: $\xi \ge 0$, the volatility of the variance.
        correlation: That of $B$ with $W$, from -1 to 1.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxlevy as jl

        heston = jl.Heston(speed=2.0, mean=0.04, volatility=0.3, correlation=-0.7)
        paths = jl.simulate(heston, [0.0, 0.04], 1.0, steps=16, paths=10_000, key=jax.random.key(0))
        print(jnp.exp(paths.final[:, 0]).mean())  # about 1
        ```
    """

    speed: Real = parameter(NONNEGATIVE)
    mean: Real = parameter(NONNEGATIVE)
    volatility: Real = parameter(NONNEGATIVE)
    correlation: Real = parameter(_CORRELATION)

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        """The variance's Brownian motion, and the part of `B` that is independent of it."""
        return (standard_brownian((2,), self.speed.dtype),)

    @property
    def is_linear_in_noise(self) -> bool:
        return False

    def lowest(self, x: State) -> State:
        self._check(x)
        return np.where(np.arange(x.size) == 1, 0, -np.inf).astype(x.dtype)

    def _check(self, x: State) -> None:
        if not hasattr(x, "shape") or x.ndim != 1 or x.size < 2:
            raise ValueError(
                "Heston's state is the array (log price, variance), got a state of shape "
                f"{jax.tree.map(np.shape, x)}. Start it at jnp.array([log(spot), variance])."
            )

    def change(
        self, t: Float[Array, ""], x: State, dt: Float[Array, ""], noise: Sequence[Array]
    ) -> State:
        self._check(x)
        [(dw, own_dw)], speed, rho, old = noise, self.speed, self.correlation, x[1]
        step = _step(speed, self.mean, self.volatility, old, dt)
        surprise = step.surprise(dw)
        new = step.value(surprise)
        # The variance's average over the step. This weight on its two ends makes the mean exact.
        damping = exprel(-speed * dt)
        weight = damping / (2 - speed * dt * damping)
        average = jnp.maximum(weight * (old + new) + (1 - 2 * weight) * self.mean, 0)
        # The variance's own equation gives the integral of sqrt(V) dW from the surprise.
        loading = rho * (1 + speed * weight * dt) - rho**2 * weight * dt * self.volatility / 2
        shared = loading * surprise - step.cumulant(loading)
        own = jnp.sqrt(1 - rho**2) * safe_sqrt(average) * own_dw - (1 - rho**2) * average * dt / 2
        return jnp.stack([shared + own, new - old, *[jnp.zeros_like(old)] * (len(x) - 2)])
