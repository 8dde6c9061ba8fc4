"""The equation, and one Euler step of it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.parameters import Checked
from ..process import AbstractDriver, as_driver

Coefficient = Callable[[Float[Array, ""], Float[Array, "..."]], Any]


class SDE(Checked):
    """`dX = drift(t, X) dt + sigma(t, X-) dZ`: (2) in the paper.

    Args:
        sigma: Any callable of `(t, x)`, for the state `x` of one path. With a scalar driver it
            returns the state's shape. With a driver of shape `(m,)` and a state of shape `(d,)`,
            it returns `(d, m)`.
        driver: The process `Z`.
        drift: A callable of `(t, x)` that returns the state's shape, or `None`.
    """

    sigma: Coefficient
    driver: AbstractDriver
    drift: Coefficient | None = None

    def __check_init__(self) -> None:
        as_driver(self.driver)
        for name, value in (("sigma", self.sigma), ("drift", self.drift)):
            if not callable(value) and (name == "sigma" or value is not None):
                raise TypeError(
                    f"{name} must be a callable of (t, x), got {value!r}. For a constant, use "
                    "Constant(value)."
                )

    def _step(
        self, t: Float[Array, ""], x: Float[Array, "..."], dt: Array, dz: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """The recursion (5)."""
        sigma = evaluate_coefficient("sigma", self.sigma, t, x, [x.shape + self.driver.shape])
        noise = sigma * jnp.broadcast_to(dz, sigma.shape)
        change = noise.sum(axis=-1) if self.driver.shape else noise
        if self.drift is not None:
            change += evaluate_coefficient("drift", self.drift, t, x, [x.shape, ()]) * dt
        return x + change


def evaluate_coefficient(
    name: str, function: Coefficient, t: Array, x: Array, shapes: list[Any]
) -> Array:
    result = function(t, x)
    if result is None or jnp.iscomplexobj(value := jnp.asarray(result)):
        raise TypeError(f"{name}(t, x) must return a real array, got {result!r}.")
    if value.shape not in shapes:
        raise ValueError(
            f"{name}(t, x) returned shape {value.shape} for a state of shape {x.shape}, and must "
            f"return {shapes[0]}. It is called on the state of one path."
        )
    return value.astype(x.dtype)


def as_sde(sde: Any) -> SDE:
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE(sigma, driver), got {type(sde).__name__}.")
    return sde
