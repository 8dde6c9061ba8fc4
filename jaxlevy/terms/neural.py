"""A neural network as a coefficient."""

import dataclasses
import math
import pkgutil
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.arrays import Real, as_count


def _unchanged(x: Array) -> Array:
    """Equinox's own last activation is a `lambda`, which cannot be pickled."""
    return x


@dataclasses.dataclass(frozen=True)
class _Name:
    """Pickled, it comes back as the object of this name."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


def _by_name_if_from_jax(leaf: Any) -> Any:
    """Most of JAX's activations cannot be pickled as they are."""
    name = getattr(leaf, "__name__", "")
    homes = [home for home in (jnp, jax.nn, jax.lax) if vars(home).get(name) is leaf]
    return _Name(f"{homes[0].__name__}:{name}") if homes else leaf


class Neural(eqx.Module):
    """A multilayer perceptron of `(t, x)`, held in `mlp`.

    Args:
        width: Units in each hidden layer.
        depth: Hidden layers.
        key: For the initial weights.
        state_shape: The shape of `x`.
        out_shape: The shape of the result. The default is `state_shape`.
        positive: Whether a softplus ends the network. Turn it off for a drift.
        time_dependent: Whether `t` is an input.
        activation: Between the layers.
    """

    mlp: eqx.nn.MLP
    state_shape: tuple[int, ...] = eqx.field(static=True)
    out_shape: tuple[int, ...] = eqx.field(static=True)
    positive: bool = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)

    def __init__(
        self,
        width: int = 16,
        depth: int = 2,
        *,
        key: PRNGKeyArray,
        state_shape: tuple[int, ...] = (),
        out_shape: tuple[int, ...] | None = None,
        positive: bool = True,
        time_dependent: bool = True,
        activation: Callable[[Array], Array] = jnp.tanh,
    ):
        self.state_shape = tuple(state_shape)
        self.out_shape = self.state_shape if out_shape is None else tuple(out_shape)
        self.positive, self.time_dependent = positive, time_dependent
        inputs, outputs = math.prod(self.state_shape) + time_dependent, math.prod(self.out_shape)
        width, depth = as_count(width, "width"), as_count(depth, "depth", 0)
        self.mlp = eqx.nn.MLP(inputs, outputs, width, depth, activation, _unchanged, key=key)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"mlp": jax.tree.map(_by_name_if_from_jax, self.mlp)}

    def __call__(self, t: Real, x: Real) -> Float[Array, "..."]:
        if jnp.shape(x) != self.state_shape:
            raise ValueError(
                f"This Neural takes a state of shape {self.state_shape}, got {jnp.shape(x)}. Set "
                "state_shape, or use jax.vmap for many states."
            )
        inputs = jnp.ravel(x)
        # An accelerator's default would round the products to three digits.
        with jax.default_matmul_precision("highest"):
            outputs = self.mlp(jnp.append(inputs, t) if self.time_dependent else inputs)
        return (jax.nn.softplus(outputs) if self.positive else outputs).reshape(self.out_shape)
