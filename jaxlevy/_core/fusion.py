"""Keeping the CPU compiler from fusing what is faster apart."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def materialise(value: Array) -> Array:
    """The identity. On a CPU, `value` is written to memory before anything reads it.

    XLA does not vectorise a loop that it has fused with a reshape, and a long fused chain leaves
    the processor waiting. It ignores `optimization_barrier` here, but cannot see through a `cond`.
    """

    def on_cpu(value: Array) -> Array:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, lambda value: value, jnp.zeros_like, value)

    return lax.platform_dependent(value, cpu=on_cpu, default=lambda value: value)
