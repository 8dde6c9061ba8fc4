"""The equation that a Lévy process drives, and the forms that its sigma takes."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.parameters import Checked
from .._core.user import call_user
from ..process import AbstractDriver, as_driver
from .equation import AbstractEquation, drift_change, require_callable
from .state import Coefficient, State, like_state, state_size


class Diagonal(Checked):
    """A sigma for a vector driver, under which each entry of the state has its own component.

    No matrix is formed. The entries of a pytree take the components in the order of
    `jax.tree.leaves`, which sorts a dictionary by its keys.

    Args:
        fn: A callable of `(t, x)` that returns the diagonal, with the state's structure and shape.
    """

    fn: Coefficient

    def __check_init__(self) -> None:
        require_callable("Diagonal.fn", self.fn)

    def __call__(self, t: Float[Array, ""], x: State) -> State:
        """The diagonal."""
        return call_user("sigma", self.fn, t=t, x=x)


def _diagonal_times(diagonal: State, x: State, dz: Float[Array, "..."]) -> State:
    if dz.shape != (state_size(x),):
        raise ValueError(
            f"Diagonal needs a driver with one component for each of the state's {state_size(x)} "
            f"entries, got one of shape {dz.shape}. Use Independent(...) of that many, or a sigma "
            "that returns a matrix."
        )
    leaves, structure = jax.tree.flatten(x)
    products, first = [], 0
    for leaf, factor in zip(leaves, jax.tree.leaves(diagonal), strict=True):
        size = math.prod(leaf.shape)
        products.append(factor * dz[first : first + size].reshape(leaf.shape))
        first += size
    return jax.tree.unflatten(structure, products)


def _matrix_times(sigma: Float[Array, "..."], dz: Float[Array, "..."]) -> Array:
    product = sigma * jnp.broadcast_to(dz, sigma.shape)
    return product.sum(axis=-1) if dz.ndim else product


class SDE(AbstractEquation):
    r"""The equation that a Lévy process drives.

    $$dX_t = \mu(t, X_t) dt + \sigma(t, X_{t-}) dZ_t$$

    Args:
        sigma: Any callable of `(t, x)`, for the state `x` of one path. With a scalar driver it
            returns the state's shape. With a driver of shape `(m,)` and a state of shape `(d,)`,
            it returns `(d, m)`, or is a `Diagonal`. For a pytree, that holds leaf by leaf.
        driver: The process $Z$: a `LevyProcess`, `Independent` or `CommonFactors`.
        drift: $\mu$, a callable of `(t, x)` that returns the state's shape; or `None`.

    Example:
        ```python
        import jaxlevy as jl

        # A state that returns to 1, and whose shocks grow with it.
        driver = jl.LevyProcess(jl.NIG(alpha=15.0, beta=-5.0, delta=0.5))
        sde = jl.SDE(lambda t, x: 0.5 * x, driver, drift=lambda t, x: 2 * (1 - x))
        ```
    """

    sigma: Coefficient
    driver: AbstractDriver
    drift: Coefficient | None = None

    def __check_init__(self) -> None:
        as_driver(self.driver)
        require_callable("sigma", self.sigma)
        if self.drift is not None:
            require_callable("drift", self.drift)

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        return (self.driver,)

    def change(
        self, t: Float[Array, ""], x: State, dt: Float[Array, ""], noise: Sequence[Array]
    ) -> State:
        [dz], name, sigma = noise, "sigma(t, x)", call_user("sigma", self.sigma, t=t, x=x)
        if isinstance(self.sigma, Diagonal):
            change = _diagonal_times(like_state(name, sigma, x, lambda shape: [shape, ()]), x, dz)
        else:
            sigma = like_state(name, sigma, x, lambda shape: [shape + dz.shape])
            change = jax.tree.map(lambda leaf: _matrix_times(leaf, dz), sigma)
        if self.drift is None:
            return change
        return jax.tree.map(jnp.add, change, drift_change(self.drift, t, x, dt))


def as_sde(sde: object) -> SDE:
    """For what is about the paper's equation alone."""
    if not isinstance(sde, SDE):
        raise TypeError(
            f"sde must be one SDE(sigma, driver, drift), got {type(sde).__name__}. For several "
            "drivers, use Independent and a sigma that returns a matrix."
        )
    return sde
