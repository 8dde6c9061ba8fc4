"""What a path may ask of the others that run beside it, and of the code around them."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool


def any_path(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any of `flags` holds, on this path or on one that runs beside it.

    Use it to skip work that is masked anyway. A loop or a `cond` on it is a real branch on every
    backend, where a condition of one path's own would run both sides under `vmap`.
    """
    return _any_path_p.bind(jnp.asarray(flags))


def reaches_outside(effects: Iterable[Any]) -> bool:
    """Whether a program names an axis of the user's `vmap`, or has a check for `checkify`.

    Those transformations must see its lines, so it cannot be wrapped in a primitive.
    """
    return any(type(effect).__name__ in ("NamedAxisEffect", "ErrorEffect") for effect in effects)


def _type(flags: Any) -> Any:
    sharding = flags.sharding.update(spec=jax.sharding.PartitionSpec())
    return flags.update(shape=(), sharding=sharding)


_any_path_p = Primitive("any_path")
_any_path_p.def_impl(jnp.any)
_any_path_p.def_abstract_eval(_type)
mlir.register_lowering(_any_path_p, mlir.lower_fun(jnp.any, multiple_results=False))
batching.primitive_batchers[_any_path_p] = lambda flags, _: (any_path(flags[0]), None)
