"""The entry point `expectation`."""

import math
from collections.abc import Callable, Iterable
from typing import Literal

from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from .._backend import devices_of
from .._core.arrays import Real, as_count, as_scalar, cast, common_dtype
from .._core.faults import raise_known
from .._core.sharding import noting_mesh
from ..integrate.checks import check_floor, check_start
from ..integrate.simulate import as_start
from ..integrate.solution import Solution
from ..integrate.trackers import AbstractTracker, as_trackers
from ..noise.base import AbstractScheme
from ..noise.drivers import Gradient, as_scheme
from ..solvers.euler import AbstractSolver, as_solver
from ..terms.equation import AbstractEquation, as_equation
from ..terms.state import PerPath, State, one_start
from .adaptive import AccuracyError, Refinement
from .cutoffs import SEGMENT_STEPS
from .estimate import Estimate
from .hierarchy import Hierarchy, refuse_traced
from .levels import Plan
from .planned import run_plan
from .scan import missing_times
from .timeline import as_timeline

__all__ = ["AccuracyError", "expectation"]

# The paths in a set. Larger ones gain more by Sobol points, but raise the least work of a call.
_CPU_SET, _ACCELERATOR_SET = 2**10, 2**15


@noting_mesh
def expectation(
    fn: Callable[[Solution], ArrayLike],
    sde: AbstractEquation,
    x0: State | PerPath,
    t1: Real,
    *,
    rmse: float | None = None,
    key: PRNGKeyArray,
    track: dict[str, AbstractTracker] | None = None,
    t0: Real = 0.0,
    grid: Real | None = None,
    save_at: Real | Literal["steps"] | None = None,
    scheme: AbstractScheme | None = None,
    solver: AbstractSolver | None = None,
    plan: Plan | None = None,
    gradient: Gradient = "pathwise",
    budget: float = 1e10,
    min_steps: int = SEGMENT_STEPS,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The expectation of `fn` under `sde` in continuous time, by multilevel Monte Carlo.

    With `rmse` it chooses its own levels and sample sizes. With `plan` it repeats an earlier
    choice, and works under `grad`, `jit` and `vmap`.

    Args:
        fn: Maps the `Solution` of one path to a real number, or to an array of them.
        sde: The equation.
        x0: The state at `t0`, which all paths share; or `PerPath(starts)`, from which each path
            draws its start uniformly.
        t1: The end time.
        rmse: The root mean squared error to reach, bias included, in every entry.
        key: A JAX random key of any kind.
        track: Statistics of the path that `fn` reads from `Solution.tracked`.
        t0: The start time.
        grid: Increasing times from `t0` to `t1`, both included, at which steps end on every level.
        save_at: Sorted times at which `fn` reads `Solution.xs`, or `"steps"` for those of `grid`.
            Steps end at them too. `None` is the end only.
        scheme: How the increments are drawn. The default lowers its cutoff from level to level.
            With an explicit cutoff, the expectation is that under the scheme's driver.
        solver: How a step is taken: `Euler()`, which is the default, or `JumpAdapted()`.
        plan: The `plan` of an earlier `Estimate`, in place of `rmse`.
        gradient: `"pathwise"` or `"score"`, as for `simulate`. The weights are applied here.
        budget: The most path-steps to spend on `rmse`: paths times fine steps, over all levels.
        min_steps: The fewest steps of the coarsest level, rounded up to a multiple of 16. Raise it
            if Euler's scheme is unstable there.
        mesh: Devices to share the paths among. They do not change the result.
        progress: Whether to show a progress bar. `None` shows one on a terminal or in a notebook.

    Returns:
        The value, its standard error and its estimated bias, each with the shape that `fn`
        returns; the table of levels; and the plan.

    Raises:
        AccuracyError: If `rmse` is out of reach within `budget`, a path or `fn` is not finite, or
            the variance does not settle. It carries the partial estimate.

    Example:
        ```python
        import jax
        import jaxlevy as jl

        sde = jl.SDE(lambda t, x: x, jl.LevyProcess(drift=1.0, volatility=0.2))
        key = jax.random.key(0)
        print(jl.expectation(lambda path: path.final, sde, 1.0, 1.0, rmse=0.01, key=key))  # e
        ```
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one path's Solution, got {fn!r}.")
    if (rmse is None) == (plan is None):
        raise TypeError("Pass either rmse, the accuracy to reach, or the plan of an earlier call.")
    if not isinstance(plan, Plan | None):
        raise TypeError(f"plan must be the plan of an Estimate, got {type(plan).__name__}.")
    sde, solver, track = as_equation(sde), as_solver(solver), as_trackers(track)
    x0, scheme = as_start(x0, None)[0], as_scheme(scheme, gradient)
    dtype, on_cpu = common_dtype(sde, x0), devices_of(mesh)[0].platform == "cpu"
    x0, size = cast(x0, dtype), _CPU_SET if on_cpu else _ACCELERATOR_SET
    if plan:
        steps, size = plan.steps[0], plan._set_size
    else:
        refuse_traced((t0, t1, grid, save_at, rmse, budget))
        steps = math.ceil(as_count(min_steps, "min_steps") / SEGMENT_STEPS) * SEGMENT_STEPS

    def through(found: Iterable[float]) -> Hierarchy:
        timeline = as_timeline(t0, t1, grid, save_at, steps, plan, dtype, tuple(sorted(found)))
        return Hierarchy(fn, sde, x0, timeline, key, scheme, solver, track, mesh, size, plan)

    hierarchy = through(plan._found_times if plan else ())
    starts = x0.starts if isinstance(x0, PerPath) else x0
    checks = check_start((sde, solver, track), starts), check_floor(sde, one_start(x0), starts)
    hierarchy.checks += raise_known(*checks)
    if plan:
        return run_plan(hierarchy, plan)

    rmse, budget = _positive(rmse, "rmse"), _positive(budget, "budget")
    usual_step = float(hierarchy.timeline.grid.spacing.horizon) / hierarchy.steps(0)
    # What one scan finds can take the paths to new states, at which a second finds more.
    for _ in range(2):
        if not (missing := missing_times(hierarchy, usual_step)):
            break
        hierarchy = through(missing.union(hierarchy.timeline.found))
    hidden = None if progress is None else not progress
    with tqdm(desc="expectation", unit=" path-steps", unit_scale=True, disable=hidden) as bar:
        return Refinement(hierarchy, rmse, budget, bar).run()


def _positive(value: Real, name: str) -> float:
    as_scalar(value, name)
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return float(value)
