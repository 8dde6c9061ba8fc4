"""The user's function of one path. It is compiled apart from the paths, so a new one is cheap."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from .._core.sharding import WHOLE, plain_jit
from .._core.staging import Staged, stage
from .._core.user import call_user
from ..integrate.simulation import Ends
from ..integrate.solution import Solution


class Functional(eqx.Module):
    """`fn`, with the trackers' `result` that comes before it, and the times that it sees."""

    fn: Staged
    result: Staged | None
    ts: Float[Array, " times"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fn.result_types.shape


def _value(fn: Callable[[Solution], ArrayLike], path: Solution) -> Float[Array, "..."]:
    result = call_user("fn", fn, path=path)
    if not eqx.is_array_like(result) or jnp.iscomplexobj(result) or not jnp.size(result):
        got = f"{result.dtype} of shape {result.shape}" if eqx.is_array(result) else repr(result)
        raise ValueError(
            "fn must return one real number, or an array of one or more, for one path's Solution, "
            f"got {got}. Join several quantities with jnp.stack."
        )
    return jnp.asarray(result).astype(path.ts.dtype)


def stage_functional(fn: Callable[[Solution], ArrayLike], simulation: Any, x: PyTree) -> Functional:
    """For the paths of a `Simulation`, whose states have the shapes of `x`."""
    trackers, saving = simulation.model.trackers, simulation.saving
    ts = saving.ts if saving else simulation.grid.t1[None]
    xs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((len(ts), *leaf.shape), ts.dtype), x)
    path = Solution(x, ts, xs, trackers.result_types if trackers else {}, np.zeros((), bool))  # pyright: ignore[reportArgumentType]
    return Functional(stage(_value, fn, path), trackers and trackers.result, ts)


@plain_jit
def evaluate(
    functional: Functional, ends: Ends, mesh: Mesh | None
) -> tuple[Float[Array, "paths entries"], Bool[Array, " paths"]]:
    """The values of `fn`, and which paths are ok."""

    def on_path(ends: Ends) -> Array:
        tracked = functional.result(ends.tracked) if functional.result else ends.tracked
        return functional.fn(Solution(ends.final, functional.ts, ends.xs, tracked, ends.ok)).ravel()

    results = jax.vmap(on_path)(ends), ends.ok
    if mesh is None:
        return results
    # Every process has to see every path, so that all of them take the same decisions.
    whole = NamedSharding(Mesh(mesh.devices, mesh.axis_names), WHOLE)
    return lax.with_sharding_constraint(results, whole)
