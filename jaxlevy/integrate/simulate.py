"""The entry points: `simulate` and `increments`."""

import dataclasses
import functools
import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._backend import check_output_fits, over_paths
from .._core.arrays import Real, as_count, cast, common_dtype
from .._core.faults import Check, enforce, raise_known
from .._core.raising import throwing
from .._core.sharding import noting_mesh, plain_jit
from ..grid import TimeGrid, as_grid
from ..noise.base import AbstractScheme
from ..noise.blocks import Blocks
from ..noise.drivers import Gradient, Noise, as_scheme, prepare_noise
from ..noise.random.sobol import Sobol, as_points, copies_of
from ..process import AbstractDriver, CommonFactors, as_driver
from ..solvers.euler import AbstractSolver, as_solver
from ..terms.equation import AbstractEquation, as_equation
from ..terms.state import PerPath, State, as_state, is_finite, one_start, state_size
from .batch import Batch, run
from .checks import (
    check_counts,
    check_floor,
    check_overshoots,
    check_start,
    check_status,
    constant_if_bad,
    nan_below_floor,
)
from .model import stage_model
from .prepare import prepare
from .saving import SavedTimes, Saving, as_saving
from .simulation import join_blocks, scan_blocks
from .solution import Solution, SolutionAtExactTimes
from .status import Cause, Status
from .times import exact_labels, from_start, is_late, without_passages
from .trackers import AbstractTracker, as_trackers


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
    gradient: Gradient = "pathwise",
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
        gradient: How the large jumps get a derivative. With `"score"` it holds them, and
            `Solution.weights` carries their part: use that for counts, flags and resets.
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
    (x0, paths), scheme = as_start(x0, paths), as_scheme(scheme, gradient)
    dtype, batch = common_dtype(sde, x0), Batch(paths or 1, mesh, bool(progress))
    x0, one, points = cast(x0, dtype), one_start(x0), as_points(source, batch.paths)
    with throwing(throw):
        time_grid = as_grid(t0, t1, steps, grid, dtype)
        saving = as_saving(save_at, t0, t1, grid, time_grid.steps, dtype)
    ts = _saved_times(saving, time_grid)
    remedy = "Save fewer times with save_at, carry statistics with track, or run fewer paths."
    check_output_fits(batch.paths * (len(ts) + 1) * state_size(one) * dtype.itemsize, mesh, remedy)

    # Without `throw`, a start that is not finite or is below its floor fails as its own path.
    x0 = x0 if throw else nan_below_floor(sde, x0)
    options = {"scheme": scheme, "solver": solver, "track": track, "mesh": mesh, "throw": throw}
    # From a late start, time is counted from 0 if none of the user's code reads it.
    shifted = is_late(time_grid)
    if shifted:
        with throwing(throw):
            watching = stage_model(sde, solver, without_passages(track), one, dtype, mesh)
        shifted = not watching.reads_time
    own_grid = time_grid.from_zero() if shifted else time_grid
    simulation, noise_checks = prepare(
        sde, x0, own_grid, key, saving=saving, points=points, paths=batch.paths, **options
    )
    starts = x0.starts if isinstance(x0, PerPath) else x0
    start_check = check_start((sde, solver, track), starts if throw else ())
    floor_check = check_floor(sde, one, starts) if throw else []
    with throwing(throw):
        checks: list[Check] = [*raise_known(*noise_checks, start_check, floor_check)]

    ends = run(simulation, batch, starts if isinstance(x0, PerPath) else None, throw)
    if throw:
        checks.append(check_status(ends.status, scheme.jump_limit))
    if throw and ends.blurred is not None:
        checks.append(check_counts(ends.blurred))
    if ends.overshot is not None:
        checks.append(check_overshoots(ends.overshot, ends.ok))
    kept = ends.final, ends.xs, ends.tracked, ends.ok, ends.score
    final, xs, tracked, ok, score = _unless_one(kept, paths)
    solution = Solution(final, ts, xs, tracked, ok, copies_of(points), score)
    with throwing(throw):
        solution = enforce(solution, *checks)
    if shifted:
        tracked = from_start(solution.tracked, track, t0, time_grid, solver.follows_jumps)
        solution = dataclasses.replace(solution, tracked=tracked)
    exact = exact_labels(save_at, t0, t1, grid, time_grid)
    return solution if exact is None else SolutionAtExactTimes.of(solution, exact)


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
        throw: Whether a fault raises. If not, a path that fails is NaN throughout.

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
    count, scheme = 1 if paths is None else as_count(paths, "paths"), as_scheme(scheme)
    points = as_points(source, count)
    size = count * time_grid.steps * math.prod(driver.shape) * dtype.itemsize
    check_output_fits(size, mesh, "Use simulate with save_at or track, which stores no increments.")
    noise, noise_check = prepare_noise(scheme, (driver,), time_grid.spacing)
    checks = raise_known(noise_check) if throw else [noise_check]
    blocks = Blocks(time_grid.steps, time_grid.spacing.relative, points is not None)
    loadings = cast(driver.loadings, dtype) if isinstance(driver, CommonFactors) else None
    shared = noise.with_key(key).with_points(points), blocks, loadings, driver.shape, bool(throw)
    values, status = over_paths(_increments, count, None, *shared, mesh=mesh)
    with throwing(throw):
        late = check_status(status, scheme.jump_limit) if throw else []
        return enforce(_unless_one(values, paths), *checks, late)


def _increments(
    number: Array,
    _: None,
    noise: Noise,
    blocks: Blocks,
    loadings: Array | None,
    shape: tuple[int, ...],
    throw: bool,
) -> tuple[Array, Status]:
    path = number.astype(jnp.int32)
    _, (values, counts) = scan_blocks(
        lambda _, block: (None, noise.draw(block)), None, path, blocks
    )
    values = join_blocks(values, blocks.steps)
    if loadings is not None:
        values = jnp.matmul(values, loadings.T, precision="highest")
    status = Status.at_start(values.dtype)
    if noise.max_jumps is not None:
        status = status.failing(counts.sum() > noise.max_jumps, Cause.TOO_MANY_JUMPS)
    # The end of the driver's own path shows whether every increment was finite.
    status = status.failing(~is_finite(values.sum(axis=0)), Cause.NOT_FINITE)
    values = values.reshape(blocks.steps, *shape)
    return values if throw else jnp.where(status.ok, values, jnp.nan), status


def as_start(x0: PyTree, paths: int | None) -> tuple[State | PerPath, int | None]:
    """The start, and the number of paths."""
    paths = None if paths is None else as_count(paths, "paths")
    if not isinstance(x0, PerPath):
        return as_state(x0, "x0"), paths
    if paths not in (None, x0.count()):
        raise ValueError(
            f"x0 holds {x0.count()} starts, and paths={paths}. Give PerPath one start for each "
            "path on its leading axis, or leave out paths."
        )
    return x0, x0.count()


_first_row = plain_jit(functools.partial(jax.tree.map, lambda leaf: leaf[0]))


def _unless_one(results: PyTree, paths: int | None) -> PyTree:
    """With `paths=None`, results lose their first axis."""
    return _first_row(results) if paths is None else results


def _saved_times(saving: Saving, grid: TimeGrid) -> Float[Array, " times"]:
    if isinstance(saving, str):
        return eqx.filter_jit(TimeGrid.all_times)(grid)
    ts = saving.ts if isinstance(saving, SavedTimes) else grid.t1[None]
    return jax.device_put(ts) if isinstance(ts, np.ndarray) else ts
