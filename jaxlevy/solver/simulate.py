"""The entry points: `simulate`, `increments` and `euler`."""

import math
from collections.abc import Hashable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.arrays import Real, as_count, as_float, cast, common_dtype
from .._core.faults import Fault, compiled
from .._core.staging import traced_identity
from ..process import AbstractDriver, as_driver
from ..schemes.base import AbstractScheme
from ..schemes.random import key_words
from ..schemes.small_jumps import GaussianSmallJumps
from ..schemes.vector import prepare
from .checks import one_step, path_checks, start_faults
from .saving import SavedTimes, TimeGrid, saved_times, time_grid
from .scan import Saving, record, solve
from .sde import SDE, as_sde
from .solution import Solution
from .tiling import Layout, check_output_fits, over_paths, plan_layout
from .tracking import AbstractTracker, as_trackers


def simulate(
    sde: SDE,
    x0: Real,
    t1: Real,
    *,
    steps: int,
    key: PRNGKeyArray,
    paths: int | None = None,
    t0: Real = 0.0,
    scheme: AbstractScheme | None = None,
    save_at: Real | Literal["steps"] | None = None,
    track: dict[str, AbstractTracker] | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Simulate `sde` from `x0` with Euler steps: the recursion (5).

    It compiles itself, and works under `jit`, `vmap`, `grad` and `jvp`. Path `i` depends only on
    the key and on `i`, not on `paths`, `save_at`, `track` or `mesh`.

    Args:
        sde: The equation.
        x0: The state at `t0`, which all paths share. Use `jax.vmap` for several.
        t1: The end time.
        steps: The number of equal steps from `t0` to `t1`.
        key: A JAX random key of any kind.
        paths: The number of paths. `None` is one path with no batch axis.
        t0: The start time.
        scheme: How the increments are drawn. The default is `GaussianSmallJumps()`.
        save_at: `None` for the end only, `"steps"` for all `steps + 1` states, or sorted times.
            A time between grid points is hit exactly, by a part of the Euler step.
        track: Statistics to carry along each path, such as `{"high": Maximum()}`.
        mesh: Devices to share the paths among.
        throw: Whether a path that overflows its padding, or stops being finite, raises. If not,
            `Solution.ok` marks it.
        progress: Whether to show a progress bar.
    """
    sde, x0, track = as_sde(sde), as_float(x0, "x0"), as_trackers(track)
    dtype = common_dtype(sde, x0)
    scheme, grid, layout = _plan(
        sde.driver, scheme, t0, t1, steps, paths, x0.size, dtype, mesh, progress
    )
    if isinstance(save_at, str) and save_at != "steps":
        raise ValueError(f'save_at must be None, "steps" or times, got {save_at!r}.')
    if save_at is None or isinstance(save_at, str):
        saving, saved = save_at, 1 if save_at is None else grid.steps + 1
    else:
        saving = saved_times(save_at, t0, t1, layout, dtype)
        saved = len(saving.ts)
    remedy = "Save fewer times with save_at, carry statistics with track, or run fewer paths."
    check_output_fits(layout.paths * (saved + 1) * x0.size * dtype.itemsize, mesh, remedy)
    identity = traced_identity(one_step, sde, x0, track, grid)
    options = dict(layout=layout, batched=paths is not None, throw=throw, _identity=identity)
    return _simulate(sde, x0, grid, key, scheme, saving, track, **options)


def increments(
    driver: AbstractDriver,
    t1: Real,
    *,
    steps: int,
    key: PRNGKeyArray,
    paths: int | None = None,
    scheme: AbstractScheme | None = None,
    mesh: Mesh | None = None,
) -> Float[Array, "..."]:
    """The driver's increments over `steps` equal steps to `t1`: law (4) under the default scheme.

    The shape is `(paths, steps, *driver.shape)`, without the first axis if `paths` is `None`.
    They are the increments that `simulate` uses for the same key.
    """
    dtype = common_dtype(as_driver(driver))
    scheme, grid, layout = _plan(driver, scheme, 0.0, t1, steps, paths, 1, dtype, mesh, False)
    size = layout.paths * grid.steps * math.prod(driver.shape) * dtype.itemsize
    check_output_fits(size, mesh, "Use simulate with save_at or track, which stores no increments.")
    return _increments(driver, grid, key, scheme, layout, paths is not None)


def euler(sde: SDE, x0: Real, ts: Real, increments: Real) -> Float[Array, "times ..."]:
    """The recursion (5) on one path of given noise: the states at the times `ts`.

    `increments[i]` is the driver's change from `ts[i]` to `ts[i + 1]`, and the times may be
    uneven. Use `jax.vmap` for several paths.
    """
    sde, x0 = as_sde(sde), as_float(x0, "x0")
    ts, increments = as_float(ts, "ts"), as_float(increments, "increments")
    if ts.ndim != 1 or increments.shape != (ts.size - 1, *sde.driver.shape):
        raise ValueError(
            f"euler takes one path: times ts of shape (n + 1,) and increments of shape (n,) + "
            f"{sde.driver.shape}. Got {ts.shape} and {increments.shape}. Use jax.vmap for a batch."
        )
    grid = time_grid(0.0, 1.0, 1, common_dtype(sde, x0, increments))
    return _euler(sde, x0, ts, increments, traced_identity(one_step, sde, x0, {}, grid))


def _plan(
    driver: AbstractDriver,
    scheme: Any,
    t0: Any,
    t1: Any,
    steps: Any,
    paths: Any,
    state_size: int,
    dtype: np.dtype,
    mesh: Any,
    progress: bool,
) -> tuple[AbstractScheme, TimeGrid, Layout]:
    scheme = GaussianSmallJumps() if scheme is None else scheme
    if not isinstance(scheme, AbstractScheme):
        raise TypeError(f"scheme must be a scheme such as GaussianSmallJumps(), got {scheme!r}.")
    steps, paths = as_count(steps, "steps"), 1 if paths is None else as_count(paths, "paths")
    grid = time_grid(t0, t1, steps, dtype)
    scheme._check(driver, grid.horizon)
    width = max(state_size, len(driver._components()))
    return (
        scheme,
        grid,
        plan_layout(paths, steps, scheme._block_length(steps), width, mesh, progress),
    )


@compiled
def _simulate(
    sde: SDE,
    x0: Array,
    grid: TimeGrid,
    key: PRNGKeyArray,
    scheme: AbstractScheme,
    saving: Saving,
    track: dict[str, AbstractTracker],
    *,
    layout: Layout,
    batched: bool,
    throw: bool,
    _identity: Hashable,
) -> tuple[Solution, list[Fault]]:
    sde, x0, scheme, track = cast((sde, x0, scheme, track), grid.t0.dtype)
    faults = start_faults(sde, x0, track)
    noise, driver_faults = prepare(scheme, sde.driver, grid.horizon, grid.steps, key_words(key))
    paths, xs = over_paths(solve, layout, sde, x0, grid, noise, saving, track)
    # A state that is not finite stays so, and only one between grid points can differ.
    between = xs if isinstance(saving, SavedTimes) else None
    ok, path_faults = path_checks(paths, scheme._padding(), (paths.x, between))
    if xs is None:
        ts, xs = grid.t1[None], paths.x[:, None]
    elif isinstance(saving, SavedTimes):
        ts = saving.ts
    else:
        ts = grid.time(jnp.arange(grid.steps + 1, dtype=jnp.int32))
    tracked = {name: jax.vmap(track[name].result)(paths.tracked[name]) for name in track}
    final, xs, tracked, ok = jax.tree.map(
        lambda leaf: leaf if batched else leaf[0], (paths.x, xs, tracked, ok)
    )
    return Solution(final, ts, xs, tracked, ok), driver_faults + faults + path_faults * throw


@compiled
def _increments(
    driver: AbstractDriver,
    grid: TimeGrid,
    key: PRNGKeyArray,
    scheme: AbstractScheme,
    layout: Layout,
    batched: bool,
) -> tuple[Array, list[Fault]]:
    driver, scheme = cast((driver, scheme), grid.t0.dtype)
    noise, faults = prepare(scheme, driver, grid.horizon, grid.steps, key_words(key))
    paths, values = over_paths(record, layout, noise)
    faults += path_checks(paths, scheme._padding(), paths.x)[1]
    return values if batched else values[0], faults


@compiled
def _euler(
    sde: SDE, x0: Array, ts: Array, increments: Array, _identity: Hashable
) -> tuple[Array, list[Fault]]:
    sde, x0, ts, increments = cast((sde, x0, ts, increments), common_dtype(sde, x0, increments))

    def step(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, dt, dz = inputs
        x = sde._step(t, x, dt, dz)
        return x, x

    final, xs = lax.scan(step, x0, (ts[:-1], jnp.diff(ts), increments))
    unsorted = "ts must be finite and sorted, got {:.7g} before {:.7g}."
    not_finite = "The state stopped being finite. Check sigma and the drift for NaN or fast growth."
    return jnp.concatenate([x0[None], xs]), [
        *start_faults(sde, x0),
        Fault(~(ts[1:] >= ts[:-1]) | jnp.isinf(jnp.diff(ts)), unsorted, (ts[:-1], ts[1:])),
        Fault(~jnp.isfinite(increments), "increments must be finite, got {:.7g}.", (increments,)),
        Fault(~jnp.isfinite(final), not_finite),
    ]
