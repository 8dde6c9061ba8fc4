"""The log of price over forward, as an equation with its solver and its trackers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import cast
from .._core.user import call_user
from ..process import AbstractDriver, LevyProcess
from ..solver.coefficients import Constant
from ..solver.equation import AbstractEquation
from ..solver.euler import Euler
from ..solver.state import Coefficient, like_state
from ..solver.tracking import AbstractTracker


class PriceState(NamedTuple):
    x: Float[Array, ""]
    # The sigma of the last step, and the driver's cumulant there.
    sigma: Float[Array, ""]
    cumulant: Float[Array, ""]
    # A constant that is added to sigma, so that vega is a derivative in the start.
    shift: Float[Array, ""]
    # The same for the rates and rho, where a tracker needs it.
    rate_shift: Any = None


class LogPrice(AbstractEquation):
    """`dX = sigma dZ - cumulant(sigma) dt`. A step that starts at one of `holds` keeps sigma.

    If jumps cut the steps, `reads` are the only times at which sigma is not kept.
    """

    sigma: Coefficient
    driver: LevyProcess
    holds: Float[Array, " times"]
    reads: Float[Array, " times"] | None = None

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        return (self.driver,)

    def _sigma_at(self, t: Array, x: Array, shift: Array) -> Array:
        sigma = call_user("sigma", self.sigma, t=t, x=x)
        return like_state("sigma(t, x)", sigma, x, lambda shape: [shape]) + shift

    def start(self, shift: Float[Array, ""]) -> PriceState:
        model, zero = cast(self, shift.dtype), jnp.zeros_like(shift)
        sigma = model._sigma_at(zero, zero, shift)
        return PriceState(zero, sigma, model.driver.unchecked_cumulant(sigma), shift)

    def read_sigma(self, t: Array, x: PriceState) -> PriceState:
        """The state, with the sigma of the step that starts at `t`."""
        if isinstance(self.sigma, Constant):
            return x  # A cumulant can be a quadrature, which is then needed only once.
        if len(self.holds) or self.reads is not None:
            # A held step must not put its own reading in a gradient: it reads where all paths did.
            keep = jnp.any(self.holds == t) if self.reads is None else jnp.all(self.reads != t)
            fresh = self._sigma_at(jnp.where(keep, 0, t), jnp.where(keep, 0, x.x), x.shift)
            sigma = jnp.where(keep, x.sigma, fresh)
        else:
            sigma = self._sigma_at(t, x.x, x.shift)
        return x._replace(sigma=sigma, cumulant=self.driver.unchecked_cumulant(sigma))

    def change(self, t: Array, x: PriceState, dt: Array, noise: Sequence[Array]) -> PriceState:
        return jax.tree.map(jnp.zeros_like, x)._replace(x=x.sigma * noise[0] - x.cumulant * dt)


class ReadingEuler(Euler):
    """Euler's step, after sigma is read."""

    continuous: bool = eqx.field(static=True, default=False)

    @property
    def follows_jumps(self) -> bool:
        return self.continuous

    def step(
        self, equation: Any, t: Array, x: PriceState, dt: Array, noise: Sequence[Array]
    ) -> PriceState:
        return super().step(equation, t, equation.read_sigma(t, x), dt, noise)


class SigmaRange(AbstractTracker):
    """The least and the greatest sigma, up to where a path stops being finite."""

    def init(self, t: Array, x: PriceState) -> tuple[Array, Array]:
        return lax.stop_gradient((x.sigma, x.sigma))

    def update(self, state: tuple[Array, Array], t: Array, x: PriceState) -> tuple[Array, Array]:
        sigma = lax.stop_gradient(x.sigma)
        return jnp.fmin(state[0], sigma), jnp.fmax(state[1], sigma)


class OverSpot(eqx.Module):
    """The log of price over spot, for a tracker to watch. `growth` is that of the forward."""

    growth: Callable[[Array], Array]

    def __call__(self, t: Array, x: PriceState) -> Array:
        return x.x + self.growth(t) + x.rate_shift * t
