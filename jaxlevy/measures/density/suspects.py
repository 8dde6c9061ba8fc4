"""The numbers in a user's formula, as the places to look for a narrow peak.

No scan of affordable length sees a peak of width 0.001 at a size of 50, and a measure that lacks it
is wrong with no error. But its position is nearly always written in the formula, or held in one of
its arrays. So the formula is traced, and the scan also tries every number in that program.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .ends import Function

# A larger array is a table or a network's weights.
_MOST_ENTRIES = 64


def _constants(program: Any) -> Iterator[ArrayLike]:
    """Those of a jaxpr, closed or not, and of the programs that it calls."""
    yield from getattr(program, "consts", ())
    for line in program.eqns:
        yield from (operand.val for operand in line.invars if isinstance(operand, Literal))
        for setting in jax.tree.leaves(list(line.params.values())):
            if hasattr(setting, "eqns"):
                yield from _constants(setting)


def numbers_in(density: Function, dtype: np.dtype) -> list[Float[Array, " entries"]]:
    """The real numbers that `density` reads."""
    # A new lambda, because JAX caches traces by a function's identity.
    program = jax.make_jaxpr(lambda z: density(z))(np.ones((), dtype))
    return [
        lax.stop_gradient(jnp.asarray(value, dtype).ravel())
        for value in _constants(program)
        if np.size(value) <= _MOST_ENTRIES
        if jnp.issubdtype(jnp.result_type(value), jnp.number) and not jnp.iscomplexobj(value)
    ]
