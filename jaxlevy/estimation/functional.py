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

from .._core.arrays import common_dtype
from .._core.raising import throwing
from .._core.sharding import WHOLE, plain_jit
from .._core.staging import Staged, stage
from .._core.user import call_user
from ..integrate.simulation import Ends
from ..integrate.solution import Solution
from .events import Values, event_size
from .levels import PILOT_PATHS

OfPath = Callable[[Solution], ArrayLike]
# The fields of a `Solution` that differ between paths: `final`, `xs`, `tracked` and `ok`.
Paths = tuple[PyTree, PyTree, PyTree, Bool[Array, " paths"]]


def checked_value(fn: OfPath, path: Solution) -> Array:
    result = call_user("fn", fn, path=path)
    if not eqx.is_array_like(result) or jnp.iscomplexobj(result) or not jnp.size(result):
        got = f"{result.dtype} of shape {result.shape}" if eqx.is_array(result) else repr(result)
        raise ValueError(
            "fn must return one real number, or an array of one or more, for one path's Solution, "
            f"got {got}. Join several quantities with jnp.stack."
        )
    return jnp.asarray(result)


def over_batch(fn: Callable[[Solution], Array], ts: Array, paths: Paths) -> Array:
    return jax.vmap(lambda final, *others: fn(Solution(final, ts, *others)))(*paths)


def path_event_size(
    fn: Callable[[Solution], Array], ts: Array, t0: Any, paths: Paths, values: Array, **options: Any
) -> Array:
    """`event_size` for a function of a `Solution`. No event can change a state saved at `t0`."""
    dtype = common_dtype(ts)

    def held_at_start(probed: Array, xs: Array) -> Array:
        return jnp.where((ts == t0).reshape(1, -1, *[1] * (xs.ndim - 2)), _first(xs), probed)

    def on_probes(probes: PyTree) -> Values:
        final, xs, tracked = probes
        ok = jnp.ones(len(jax.tree.leaves(xs)[0]), bool)
        xs = jax.tree.map(held_at_start, xs, paths[1])
        # Made-up paths may be outside what `fn` accepts, which is no fault of the user's.
        with throwing(False), jax.debug_nans(False), jax.debug_infs(False):
            return over_batch(fn, ts, (final, xs, tracked, ok)).astype(dtype)

    size = event_size(on_probes, paths[:3], values.astype(dtype), **options)
    return jnp.ones_like(size) if values.dtype == bool else size


_first = plain_jit(lambda xs: xs[:1])


class Functional(eqx.Module):
    """`fn`, with the trackers' `result` that comes before it, and the times that it sees."""

    fn: Staged
    # The same, but it gives NaN where a function of this library would raise.
    lenient_fn: Staged
    result: Staged | None
    ts: Float[Array, " times"]
    t0: Float[Array, ""]
    # Whether the equation has any noise, and whether it has jumps.
    noisy: Bool[Array, ""]
    has_jumps: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fn.result_types.shape

    def paths(self, ends: Ends) -> Paths:
        tracked = jax.vmap(self.result)(ends.tracked) if self.result else ends.tracked
        return ends.final, ends.xs, tracked, ends.ok


def stage_functional(fn: OfPath, simulation: Any, x: PyTree, drivers: Any) -> Functional:
    """For the paths of a `Simulation`, whose states have the shapes of `x`."""
    model, grid, trackers = simulation.model, simulation.grid, simulation.model.trackers
    ts = simulation.saving.ts if simulation.saving else grid.t1[None]
    xs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((len(ts), *leaf.shape), ts.dtype), x)
    path = Solution(x, ts, xs, trackers.result_types if trackers else {}, np.zeros((), bool))  # pyright: ignore[reportArgumentType]
    processes = [process for driver in drivers for process in driver.components()]
    has_jumps = model.rates is not None or any(p.measure is not None for p in processes)
    noisy = (grid.t1 > grid.t0) & (has_jumps or sum(p.volatility for p in processes) > 0)
    staged, result = stage(checked_value, fn, path), trackers and trackers.result
    with throwing(False):
        lenient = stage(checked_value, fn, path)
    return Functional(staged, lenient, result, ts, grid.t0, jnp.asarray(noisy), has_jumps)


def _on_every_device(results: PyTree, mesh: Mesh | None) -> PyTree:
    """Every process has to see every path, so that all of them take the same decisions."""
    if mesh is None:
        return results
    whole = NamedSharding(Mesh(mesh.devices, mesh.axis_names), WHOLE)
    return lax.with_sharding_constraint(results, whole)


@plain_jit
def evaluate(
    functional: Functional, ends: Ends, mesh: Mesh | None
) -> tuple[Float[Array, "paths entries"], Bool[Array, " paths"]]:
    """The values of `fn`, and which paths are ok."""
    values = over_batch(functional.fn, functional.ts, functional.paths(ends))
    values = values.astype(functional.ts.dtype).reshape(len(values), -1)
    return _on_every_device((values, ends.ok), mesh)


@plain_jit
def level_event_size(
    functional: Functional, ends: Ends, coupled: bool, mesh: Mesh | None
) -> Float[Array, " entries"]:
    """From a level's first paths. An outlier of a continuous `fn` cancels in a coupled pair."""
    paths = functional.paths(jax.tree.map(lambda leaf: leaf[:PILOT_PATHS], ends))
    fn, ts, options = functional.lenient_fn, functional.ts, {"may_jump": functional.has_jumps}
    values = over_batch(fn, ts, paths)
    size = path_event_size(fn, ts, functional.t0, paths, values, outliers=not coupled, **options)
    return _on_every_device(jnp.where(functional.noisy, size, 0).ravel(), mesh)
