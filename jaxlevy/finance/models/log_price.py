"""The log of price over forward, as an equation with its solver and its trackers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import cast
from ..._core.user import call_user
from ...integrate.trackers import AbstractTracker
from ...process import AbstractDriver, LevyProcess
from ...solvers.euler import Euler
from ...terms.coefficients import Constant
from ...terms.equation import AbstractEquation
from ...terms.state import Coefficient, like_state

# The least and the greatest sigma at which the price has a mean.
Strip = Float[Array, "2"]


class PriceState(NamedTuple):
    x: Float[Array, ""]
    # The sigma of the last step, and the driver's cumulant there.
    sigma: Float[Array, ""]
    cumulant: Float[Array, ""]
    # Constants that are added to sigma and to the rates. Vega and rho are derivatives in them.
    shift: Float[Array, ""]
    rate_shift: Float[Array, ""]


class LogPrice(AbstractEquation):
    """`dX = sigma dZ - cumulant(sigma) dt`. With sorted `reads`, sigma is held between them."""

    sigma: Coefficient
    driver: LevyProcess
    reads: Float[Array | np.ndarray, " times"] | None

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        return (self.driver,)

    def _sigma_at(self, t: Array, x: Array, shift: Array) -> Array:
        sigma = call_user("sigma", self.sigma, t=t, x=x)
        return like_state("sigma(t, x)", sigma, x, lambda shape: [shape]) + shift

    def start(self, shifts: Float[Array, "2"]) -> tuple[PriceState, Strip]:
        """The state at time 0 with these shifts, and the driver's strip."""
        model, zero = cast(self, shifts.dtype), jnp.zeros((), shifts.dtype)
        sigma = model._sigma_at(zero, zero, shifts[0])
        state = PriceState(zero, sigma, model.driver.unchecked_cumulant(sigma), *shifts)
        return state, lax.stop_gradient(jnp.array(model.driver.strip(), shifts.dtype))

    def read_sigma(self, t: Array, x: PriceState) -> PriceState:
        """The state, with the sigma of the step that starts at `t`."""
        if isinstance(self.sigma, Constant):
            return x  # A cumulant can be a quadrature, which is then needed only once.
        if self.reads is None:
            sigma = self._sigma_at(t, x.x, x.shift)
        else:
            reads = jnp.asarray(self.reads)
            due = reads[jnp.searchsorted(reads[:-1], t, method="scan_unrolled")] == t
            # A held step must not put its own reading in a gradient: it reads where all paths did.
            fresh = self._sigma_at(jnp.where(due, t, 0), jnp.where(due, x.x, 0), x.shift)
            sigma = jnp.where(due, fresh, x.sigma)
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
