"""The user's function of one path, staged."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._core.staging import Staged, stage
from .._core.user import call_user
from ..solver.solution import Solution
from .paths import Problem


def _one_value(fn: Callable[[Solution], ArrayLike], path: Solution) -> Float[Array, ""]:
    result = call_user("fn", fn, path=path)
    is_number = eqx.is_array_like(result) and not jnp.iscomplexobj(result)
    if not is_number or jnp.shape(result) != ():
        got = f"{result.dtype} of shape {result.shape}" if eqx.is_array(result) else repr(result)
        raise ValueError(
            f"fn must return one real number for one path's Solution, got {got}. Estimate "
            "several quantities with one call each."
        )
    return jnp.asarray(result).astype(path.ts.dtype)


def stage_functional(
    fn: Callable[[Solution], ArrayLike], problem: Problem, mesh: Mesh | None
) -> Staged:
    """The user's function of one path. `mesh` is given if it will be called on the devices."""

    def at_one_time(shape: tuple[int, ...]) -> Any:
        return jax.ShapeDtypeStruct((1, *shape), problem.grid.dtype)

    xs, ok = jax.tree.map(lambda leaf: at_one_time(leaf.shape), problem.x0), np.zeros((), bool)
    path = Solution(problem.x0, at_one_time(()), xs, problem.motion.tracked_types, ok)  # pyright: ignore[reportArgumentType]
    return stage(_one_value, fn, path, mesh=mesh)


def evaluate(fn: Staged, paths: Solution) -> Float[Array, "..."]:
    """`fn` on each of the paths, which have any number of leading axes."""
    batched: Any = fn.__call__
    for _ in range(paths.ok.ndim):
        batched = jax.vmap(batched)
    return batched(paths)
