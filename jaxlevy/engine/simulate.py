"""The entry points: `simulate` and `increments`."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.arrays import Real, as_count, cast, common_dtype, is_traced
from .._core.faults import Check, enforce, raise_known
from .._core.raising import throwing
from .._core.sharding import noting_mesh
from ..grid import TimeGrid, as_grid
from ..process import AbstractDriver, as_driver, count_components
from ..schemes.base import AbstractScheme
from ..schemes.noise import as_scheme, prepare_noise
from ..schemes.ordered import prepare_ordered_noise
from ..solver.equation import AbstractEquation, as_equation
from ..solver.euler import AbstractSolver, as_solver
from ..solver.solution import Solution
from ..solver.state import PerPath, State, as_state, state_size
from ..solver.tracking import AbstractTracker, as_trackers
from ..sources.sobol import Sobol, as_points, copies_of
from .batch import Batch, over_paths
from .checks import (
    check_floor,
    check_overshoots,
    check_paths,
    check_start,
    check_stops,
    constant_if_bad,
    nan_below_floor,
)
from .event_motion import EventMotion, has_events, stage_event_motion
from .failures import solve_checking_rates, solve_past_failures
from .layout import check_output_fits, plan_layout
from .motion import stage_motion
from .rates import jump_terms, ramped_where_needed
from .saving import SavedTimes, Saving, as_saving
from .scan import Ends, record, solve


@noting_mesh
def simulate(
    sde: AbstractEquation,
    x0: State | PerPath,
    t1: Real,
    *,
    steps: int | None = None,
    grid: Real | None = None,
    key: PRNGKeyArray,
    paths: int | None = None,
    t0: Real = 0.0,
    scheme: AbstractScheme | None = None,
    solver: AbstractSolver | None = None,
    source: Sobol | None = None,
    save_at: Real | Literal["steps"] | None = None,
    track: dict[str, AbstractTracker] | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Simulate `sde` from `x0`, by default with Euler steps.

    It compiles itself, and works under `jit`, `vmap`, `grad` and `jvp`. Path `i` depends only on
    the key and on `i`, not on `paths`, `save_at`, `track` or `mesh`.

    Args:
        sde: The equation: an `SDE`, a term such as `Drift`, `Jumps` or `Heston`, or a sum.
        x0: The state at `t0`: a number, an array or a pytree of them, which all paths share; or
            `PerPath(starts)`. A plain list or tuple that has an array's form is one array.
        t1: The end time.
        steps: The number of equal steps from `t0` to `t1`.
        grid: Increasing times from `t0` to `t1`, both included, in place of `steps`.
        key: A JAX random key of any kind.
        paths: The number of paths. `None` is one path with no batch axis, or with `PerPath` one
            for each start.
        t0: The start time.
        scheme: How the increments are drawn. The default is `GaussianSmallJumps()`.
        solver: How a step is taken: `Euler()`, which is the default, or `JumpAdapted()`.
        source: `Sobol()` for a more accurate mean from as many paths, which then depend on each
            other. `estimate` gives its standard error. The default is pseudo-random numbers.
        save_at: `None` for the end only, `"steps"` for every state on the grid, or sorted times.
            A time between grid points is hit exactly, by a part of the step.
        track: Statistics to carry along each path, such as `{"high": Maximum()}`.
        mesh: Devices to share the paths among.
        throw: Whether a fault raises. If not, `Solution.ok` marks a path that stops being finite
            or passes `max_jumps`, bad parameters give NaN, and compiled code never calls Python.
        progress: Whether to show a progress bar.

    Returns:
        The paths' ends, of shape `(paths, *state)`, their saved states and the trackers' results.

    Example:
        ```python
        import jax
        import jaxlevy as jl

        driver = jl.LevyProcess(jl.Merton(rate=2.0, mean=-0.1, std=0.1), volatility=0.2)
        sde = jl.SDE(lambda t, x: x, driver)
        paths = jl.simulate(sde, 1.0, 1.0, steps=50, paths=1000, key=jax.random.key(0))
        print(paths.final.shape, paths.final.mean())  # (1000,) and about 1
        ```
    """
    sde, solver, track = as_equation(sde), as_solver(solver), as_trackers(track)
    sde, solver, track = (sde, solver, track) if throw else constant_if_bad((sde, solver, track))
    shared, own, paths = _starts(x0, paths)
    dtype = common_dtype(sde, shared, own)
    shared, own = cast((shared, own), dtype)
    one = shared if own is None else jax.tree.map(_one_row, own)
    events = has_events(sde, solver)
    width = max(state_size(one), count_components(sde.drivers))
    with throwing(throw):
        time_grid = as_grid(t0, t1, steps, grid, dtype)
        batch = _batch(paths, time_grid, width, mesh, progress, events)
        saving = as_saving(save_at, t0, t1, grid, batch.layout, dtype)
    ts, points = _saved_times(saving, time_grid), as_points(source, batch.count)
    remedy = "Save fewer times with save_at, carry statistics with track, or run fewer paths."
    check_output_fits(batch.count * (len(ts) + 1) * state_size(one) * dtype.itemsize, mesh, remedy)

    scheme = as_scheme(scheme)
    if events:
        with throwing(throw):
            motion = stage_event_motion(sde, solver, track, one, dtype, mesh)
            terms = jump_terms(sde, motion, time_grid.t0, shared, own)
        noise, driver_check = prepare_ordered_noise(
            scheme, sde.drivers, terms, motion.motions, time_grid.spacing, key
        )
        noise = ramped_where_needed(noise, motion, shared, own, time_grid)
    else:
        # The tables are computed while the user's code is traced.
        noise, driver_check = prepare_noise(scheme, sde.drivers, time_grid.spacing, key)
        with throwing(throw):
            motion = stage_motion(sde, solver, track, one, dtype, mesh)

    # Without `throw`, a start that is not finite or is below its floor fails as its own path.
    starts = () if not throw else shared if own is None else own
    start_check = check_start((sde, solver, track), starts)
    floor_check = check_floor(sde, one, starts) if throw else []
    if not throw:
        shared, own = (nan_below_floor(sde, one, x) for x in (shared, own))
    with throwing(throw):
        checks: list[Check] = [*raise_known(driver_check, start_check, floor_check)]

    inputs = motion, noise.with_points(points), time_grid, shared, saving
    ends, later_checks = _run(batch, own, inputs, scheme.jump_limit, throw)
    solution = Solution(ends.final, ts, ends.xs, ends.tracked, ends.ok, copies_of(points))
    with throwing(throw):
        return enforce(solution, *checks, *later_checks)


def _run(
    batch: Batch, own: State | None, inputs: tuple, max_jumps: int | None, throw: bool
) -> tuple[Ends, list[Check]]:
    """The ends of all paths, and their faults. `inputs` are the arguments of `solve`."""
    motion, noise, *_ = inputs
    has_rate = isinstance(motion, EventMotion) and any(motion.follows_state)
    run = solve_past_failures if not throw and is_traced((own, inputs)) else solve
    if has_rate:
        ends = over_paths(solve_checking_rates, batch, own, run, *inputs)
    else:
        ends = over_paths(run, batch, own, *inputs)
    checks = []
    if throw and ends.stop is not None:
        checks.append(check_stops(ends.stop, max_jumps))
    if has_rate:
        checks.append(check_overshoots(ends.overshot, ends.ok))
    if throw:
        checks.append(check_paths(ends.not_finite, ends.too_many_jumps, noise.jump_limit))
    return ends, checks


def increments(
    driver: AbstractDriver,
    t1: Real,
    *,
    steps: int | None = None,
    grid: Real | None = None,
    key: PRNGKeyArray,
    paths: int | None = None,
    scheme: AbstractScheme | None = None,
    source: Sobol | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Float[Array, "..."]:
    """The driver's increments over the steps from 0 to `t1`.

    They are those that `simulate` uses for the same key.

    Args:
        driver: A `LevyProcess`, `Independent` or `CommonFactors`.
        t1: The end time.
        steps: The number of equal steps.
        grid: Increasing times from 0 to `t1`, both included, in place of `steps`.
        key: A JAX random key of any kind.
        paths: The number of paths. `None` is one path with no batch axis.
        scheme: How they are drawn. The default is `GaussianSmallJumps()`.
        source: `Sobol()`, or by default pseudo-random numbers.
        mesh: Devices to share the paths among.
        throw: Whether a fault raises. If not, a path that is not sound is NaN throughout.

    Returns:
        An array of shape `(paths, steps, *driver.shape)`.

    Example:
        ```python
        import jax
        import jaxlevy as jl

        driver = jl.LevyProcess(jl.Atoms(sizes=[1.0], rates=[3.0]), drift=3.0)
        moves = jl.increments(driver, 1.0, steps=4, paths=1000, key=jax.random.key(0))
        print(moves.sum(axis=1).var())  # about 3: these are Poisson counts
        ```
    """
    dtype = common_dtype(as_driver(driver))
    driver = driver if throw else constant_if_bad(driver)
    with throwing(throw):
        time_grid = as_grid(0.0, t1, steps, grid, dtype)
    batch = _batch(paths, time_grid, count_components([driver]), mesh, False)
    points = as_points(source, batch.count)
    size = batch.count * time_grid.steps * math.prod(driver.shape) * dtype.itemsize
    check_output_fits(size, mesh, "Use simulate with save_at or track, which stores no increments.")
    noise, driver_check = prepare_noise(as_scheme(scheme), (driver,), time_grid.spacing, key)
    checks = raise_known(driver_check) if throw else [driver_check]
    values, not_finite, too_many_jumps = over_paths(record, batch, None, noise.with_points(points))
    if throw:
        return enforce(values, *checks, check_paths(not_finite, too_many_jumps, noise.jump_limit))
    failed = jnp.expand_dims(not_finite | too_many_jumps, range(not_finite.ndim, values.ndim))
    with throwing(False):
        return enforce(jnp.where(failed, jnp.nan, values), *checks)


def _starts(x0: PyTree, paths: int | None) -> tuple[State | None, State | None, int | None]:
    """The start that all paths share or else those of each, and the number of paths."""
    if not isinstance(x0, PerPath):
        return as_state(x0, "x0"), None, paths
    if paths is not None and as_count(paths, "paths") != x0.count():
        raise ValueError(
            f"x0 holds {x0.count()} starts, and paths={paths}. Give PerPath one start for each "
            "path on its leading axis, or leave out paths."
        )
    return None, x0.starts, x0.count()


def _one_row(leaf: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _batch(
    paths: int | None,
    grid: TimeGrid,
    width: int,
    mesh: Mesh | None,
    progress: bool,
    events: bool = False,
) -> Batch:
    paths = None if paths is None else as_count(paths, "paths")
    layout = plan_layout(paths or 1, grid.steps, width, mesh, events=events)
    return Batch(paths, layout, mesh, bool(progress))


def _saved_times(saving: Saving, grid: TimeGrid) -> Float[Array, " times"]:
    if isinstance(saving, str):
        return eqx.filter_jit(TimeGrid.all_times)(grid)
    ts = saving.ts if isinstance(saving, SavedTimes) else grid.t1[None]
    return jax.device_put(ts) if isinstance(ts, np.ndarray) else ts
