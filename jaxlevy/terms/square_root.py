"""Square-root diffusions, by the quadratic-exponential step of Andersen (2008).

Over a step, the new value has a known mean `m` and variance `s²`. The step draws it from a law on
`[0, inf)` with those two moments: a squared normal where `ψ = s² / m²` is small, and otherwise an
exponential with an atom at 0. The formulas are arranged to hold at a volatility or a step of 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import Real, choose
from .._core.parameters import NONNEGATIVE, Domain, parameter
from .._core.paths import any_path
from .._core.special import exprel, fast_log, horner, normal_tail, safe_sqrt
from ..process import AbstractDriver, standard_brownian
from .equation import AbstractEquation
from .state import State

_CORRELATION = Domain("between -1 and 1", -1.0, 1.0, includes_low=True, includes_high=True)
# The ψ above which the exponential is used. Both laws exist between 1 and 2.
_SWITCH = 1.5
# The `speed * dt` from which the price gets its skew within a step, and fully from twice that.
_LONG_STEP = 0.25


class _Step(NamedTuple):
    """The law of the new value `V`, in terms of its surprise `(V - mean) / volatility`."""

    mean: Array
    volatility: Array
    dt: Array
    # s² / (volatility² dt).
    spread: Array
    exponential: Bool[Array, "..."]
    # The squared normal: the surprise is `linear * dW + square * (dW² - dt)`.
    linear: Array
    square: Array
    psi: Array

    def surprise(self, dw: Array) -> Array:
        squared_normal = self.linear * dw + self.square * (dw * dw - self.dt)

        def either() -> Array:
            tail = normal_tail(dw * lax.rsqrt(jnp.where(self.dt > 0, self.dt, 1)))
            over_mean = jnp.maximum(fast_log(self._positive / tail), 0) / self._positive
            return jnp.where(self.exponential, self._unit * (over_mean - 1), squared_normal)

        return lax.cond(any_path(self.exponential), either, lambda: squared_normal)

    def value(self, surprise: Array) -> Array:
        value = self.mean + self.volatility * surprise
        # Rounding must leave the atom at 0, and nothing below it.
        at_zero = self.exponential & (surprise <= -self._unit)
        return jnp.where(at_zero | ((value < 0) & (self.linear > 0)), 0, value)

    def cumulant(self, s: Array) -> Array:
        """`log E exp(s * surprise)`, or NaN if that is infinite."""
        bend = jnp.where(self.exponential, 0, s * self.square * self.dt)
        room = 1 - 2 * bend
        squared_normal = ((s * self.linear) ** 2 * self.dt / room - fast_log(room)) / 2 - bend

        def either() -> tuple[Array, Array]:
            tilt = jnp.where(self.exponential, s * self._unit, 0)
            own_room = 1 - tilt / self._positive
            exponential = fast_log(1 + tilt / own_room) - tilt
            return choose(self.exponential, (exponential, own_room), (squared_normal, room))

        found, finite = lax.cond(any_path(self.exponential), either, lambda: (squared_normal, room))
        return jnp.where(finite > 0, found, jnp.nan)

    @property
    def _positive(self) -> Array:
        """The exponential's chance that `V` is not 0."""
        return 2 / (1 + self.psi)

    @property
    def _unit(self) -> Array:
        return self.mean / jnp.where(self.exponential, self.volatility, 1)


def _step(speed: Array, level: Array, volatility: Array, x: Array, dt: Array) -> _Step:
    damping = exprel(-speed * dt)
    pull = speed * dt * damping  # 1 - exp(-speed dt)
    mean = x + (level - x) * pull
    # Where another term has pushed `x` below 0, only the pull acts.
    spread = damping * (x * (1 - pull) + level * pull / 2)
    noisy = (x >= 0) & (mean > 1e-15)
    spread, inverse_mean = jnp.where(noisy, spread, 0), 1 / jnp.where(noisy, mean, 1)
    relative = volatility * spread * inverse_mean
    psi = relative * (volatility * dt * inverse_mean)
    exponential = psi > _SWITCH
    # The share of the mean that the squared normal has at its centre.
    centre = jnp.sqrt(1 - jnp.where(exponential, 0, psi) / 2)
    inverse = 1 / (1 + centre)
    linear, square = safe_sqrt(2 * spread * centre * inverse), relative * inverse / 2
    return _Step(mean, volatility, dt, spread, exponential, linear, square, psi)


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


def _average_given_end(
    u: Array, level: Array, x: Array, spread: Array
) -> tuple[Array, Array, Array]:
    """The variance's average `A` over a step, by regression on its end. `u` is `speed * dt`.

    Returns the mean of `A`, its slope in the end, and the variance that is left, over
    `volatility² dt` times the mean. All follow from the exact second moments of the two.
    """
    small = u < 0.5
    near, far = jnp.where(small, -u, 0), jnp.where(small, 1, u)
    decay = jnp.exp(-far)

    def over_cube(value: Array, times_factorial: Callable[[int], int]) -> Array:
        """`value / u³`, by its series in `-u` where it would cancel."""
        series = [times_factorial(n) / math.factorial(n + 3) for n in range(8)]
        return jnp.where(small, horner(series, near), value / far**3)

    lag = over_cube(far * (far - 1 + decay), lambda n: n + 3)
    of_start = over_cube(1 - decay**2 - 2 * far * decay, lambda n: 2 ** (n + 3) - 2 * (n + 3))
    of_both = over_cube(far - (1 - decay) * (3 - decay) / 2, lambda n: 2 ** (n + 2) - 2)
    mean = x + (level - x) * (u * lag)
    covariance = x * (jnp.exp(-u) * lag) + level * (u * of_start / 2)
    variance = x * of_start + level * (of_both - of_start)
    noisy = spread > 1e-15
    slope = jnp.where(noisy, covariance / jnp.where(noisy, spread, 1), 0)
    left = (variance - slope * covariance) / jnp.where(noisy, mean, 1)
    return mean, slope, jnp.where(noisy & (left > 0), left, 0)


def _shaped(z: Array, deviation: Array, skew: Array, tails: Array) -> Array:
    """A `Y` with `E exp(Y) = 1` and this deviation, from a standard normal `z`.

    It is `z + a z² + b z abs(z)`, scaled and shifted. While they are small, it has the `skew`
    `6 a`, and the excess kurtosis that this brings, plus the `tails` `8 sqrt(2 / pi) b`.
    """
    root = math.sqrt(2 / math.pi)
    a, b = skew * lax.rsqrt(36 + skew**2), tails / (8 * root + tails)
    # With more curvature, exp(Y) would have no mean.
    limit = 1 / jnp.maximum(4 * deviation * (jnp.maximum(a, 0) + b), 1)
    a, b = a * limit, b * limit
    scale = deviation * lax.rsqrt(1 + 2 * a**2 + 4 * root * b + 3 * b**2)

    def log_half(side: int) -> Array:
        width = lax.rsqrt(1 - 2 * scale * (a + side * b))
        return (scale * width) ** 2 / 2 + jnp.log(width * normal_tail(-side * scale * width))

    return scale * z * (1 + a * z + b * abs(z)) - jnp.logaddexp(log_half(1), log_half(-1))


class Heston(AbstractEquation):
    r"""Heston's model, on the array `(log price, variance)`. Any further entries are left alone.

    $$dX_t = -\frac{V_t}{2} dt + \sqrt{V_t} dB_t, \qquad
    dV_t = \kappa (\theta - V_t) dt + \xi \sqrt{V_t} dW_t$$

    At any step size, `exp(log price)` is a martingale: add a `Drift` for interest. A step may be
    far longer than `1 / speed`. Only a very long one with a high positive correlation has no mean
    price, and that raises.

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
        expected, weight, unexplained = _average_given_end(speed * dt, self.mean, old, step.spread)
        average = jnp.maximum(expected + weight * self.volatility * surprise, 0)
        # The variance's own equation turns its integral `I` into that of sqrt(V) dW. So the price
        # shares the surprise, and by `leverage` also the part of `I` that the two ends leave open.
        leverage = (rho * speed - self.volatility / 2) * dt
        own_share = 1 - rho**2 + leverage**2 * unexplained
        loading = rho + weight * dt * (rho * speed - (1 - own_share) * self.volatility / 2)
        shared = loading * surprise - step.cumulant(loading)
        variance = own_share * average
        gaussian = safe_sqrt(variance) * own_dw - variance * dt / 2

        # Over a long step that open part also gives the price a skew, and heavy tails.
        def either() -> Array:
            long = (speed * dt > _LONG_STEP) & (variance > 1e-12) & (average > 1e-12)
            time, mean, spread = (jnp.where(long, v, 1) for v in (dt, average, variance))
            fade, deviation = jnp.clip(speed * dt / _LONG_STEP - 1, 0, 1), jnp.sqrt(spread * time)
            # The third cumulant is `3 rho Cov(sqrt(V) dW, I)`, of which the surprise has a part.
            gain = 1 + speed * time * weight
            usual, end = (jnp.where(long & (v > 1e-12), v, 1) for v in (expected, step.mean))
            exact = gain * weight * step.spread / usual + speed * time * unexplained
            given = gain**3 * step.spread**2 / (2 * usual * end)
            missing = rho * ((1 - own_share) * exact - rho**2 * given) * mean / spread
            skew = 3 * self.volatility * time * (leverage * unexplained + missing) / deviation
            tails = 3 * self.volatility**2 * time * unexplained / mean
            shaped = _shaped(own_dw * lax.rsqrt(time), deviation, fade * skew, fade * tails)
            return jnp.where(long, shaped, gaussian)

        own = lax.cond(any_path(speed * dt > _LONG_STEP), either, lambda: gaussian)
        return jnp.stack([shared + own, new - old, *[jnp.zeros_like(old)] * (len(x) - 2)])
