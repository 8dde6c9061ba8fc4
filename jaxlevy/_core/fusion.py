"""Keeping the CPU compiler from fusing what is faster apart."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def materialise(value: Array) -> Array:
    """The identity. On a CPU, `value` is written to memory before anything reads it.

    XLA does not vectorise a loop that it has fused with a reshape, and a long fused chain leaves
    the processor waiting. It ignores `optimization_barrier` here, but cannot see through a `cond`.
    """

    def never(value: Array) -> Array:
        # Newer XLA compiles a whole loop for one thread unless it holds something like a sort.
        return jnp.full_like(value, jnp.sort(lax.stop_gradient(value).ravel()[:2])[0])

    def on_cpu(value: Array) -> Array:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, lambda value: value, never, value)

    return lax.platform_dependent(value, cpu=on_cpu, default=lambda value: value)
